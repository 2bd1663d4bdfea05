"""A history's transactions and labels, in the order in which a live desk would have met them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_offline.history.files.pieces import spans
from casegate_offline.history.history import History


class Events(NamedTuple):
    """Consecutive events, with an entry for each in every array."""

    #: The row of the whole file that each is about.
    rows: Integers
    is_label: Flags
    times: Floats


def timeline(history: History, start: int = 0) -> Iterator[Events]:
    """All that happened from this row of the whole file up to the history's last, in pieces.

    A label comes after the transactions of the same moment, so that none can see its own.
    """
    whole = history.whole
    assert whole is not None
    count = int(history.places_in_whole.max(initial=-1)) + 1
    if count <= start:
        return
    labelled_at = whole.labelled_at[:count]
    by_time = np.argsort(labelled_at, kind="stable")
    edges = [*(start + each.start for each in spans(count - start)), count]
    moments = whole.times[np.minimum(edges, count - 1)]
    label_edges = np.searchsorted(labelled_at, moments, sorter=by_time)
    for piece in range(len(edges) - 1):
        payments = np.arange(edges[piece], edges[piece + 1])
        labelled = by_time[label_edges[piece] : label_edges[piece + 1]]
        times = np.append(whole.times[payments], labelled_at[labelled])
        order = np.argsort(times, kind="stable")
        yield Events(np.append(payments, labelled)[order], order >= len(payments), times[order])
