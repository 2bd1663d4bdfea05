"""What each row of a history saw of its entities, by the kernel that the live desk runs."""

from collections.abc import Iterator

import numpy as np

from casegate_engine.model.profiles import kernel
from casegate_engine.model.profiles.statistics import STATISTICS
from casegate_engine.model.profiles.store import ProfileStore
from casegate_engine.model.scoring.features import Statistics
from casegate_engine.schema.config import Config
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_offline.history.files.pieces import spans
from casegate_offline.history.history import History
from casegate_offline.history.timeline import timeline
from casegate_offline.progress import Progress, silent


def profiled_pieces(history: History, config: Config) -> Iterator[tuple[slice, Statistics]]:
    """Consecutive rows of the history, and their statistics.

    The profiles also take every row of the file that the history leaves out, up to its last.
    """
    if not config.profiles:
        yield from ((span, {}) for span in spans(len(history)))
        return
    whole, profile_store, done = history.whole, ProfileStore(), 0
    assert whole is not None
    profile_store.adopt(config, clock=0.0)
    is_wanted = np.zeros(len(whole), bool)
    is_wanted[history.places_in_whole] = True
    # A label takes the keys that its payment had.
    keys = {number: np.empty(len(whole), np.uint64) for number in profile_store.profiles}
    for rows, is_label, times in timeline(history):
        payments = whole.take(rows[~is_label])
        for number, found in profile_store.keys_of(payments, payments.times).items():
            keys[number][rows[~is_label]] = found
        scored = is_wanted[rows] & ~is_label
        events = profile_events(whole.take(rows), is_label, times, scored)
        statistics = profile_store.advance({n: each[rows] for n, each in keys.items()}, events)
        if count := int(scored.sum()):
            yield slice(done, done := done + count), statistics


def profile_statistics(history: History, config: Config, progress: Progress = silent) -> Statistics:
    shape = len(history), len(STATISTICS)
    statistics = {each.name: np.empty(shape, np.float32) for each in config.profiles}
    for span, found in profiled_pieces(history, config) if config.profiles else ():
        progress("Passing the rows through the profiles", span.stop / len(history))
        for name, matrix in found.items():
            statistics[name][span] = matrix
    return statistics


def profile_events(rows: History, is_label: Flags, times: Floats, scored: Flags) -> kernel.Events:
    """Each row as a payment or as its label. The `scored` ones ask for their statistics."""
    labels = np.where(rows.labels == 1, kernel.FRAUD_LABEL, kernel.CLEAN_LABEL)
    return kernel.Events(
        kinds=np.where(is_label, labels, kernel.PAYMENT).astype(np.int8),
        ids=rows.id_hashes,
        paid_at=rows.times,
        times=times,
        amounts=rows.amounts,
        past=np.zeros(len(rows), bool),
        rows=np.where(scored, scored.cumsum() - 1, -1),
    )


def rows_of(statistics: Statistics, rows: Integers | slice) -> Statistics:
    return {name: matrix[rows] for name, matrix in statistics.items()}
