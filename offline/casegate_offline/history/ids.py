"""Rows are matched by 63-bit hashes of their ids, as the profiles match them.

Among 40 million ids, the chance that any two share a hash is about 1 in 10,000. The later row
would then be listed as a repeat, and left out.
"""

from collections.abc import Sequence

import numpy as np

from casegate_engine.model.profiles.keys import EMPTY, Hashes, hash_texts
from casegate_engine.values.arrays import Integers
from casegate_engine.values.spelling import read_id
from casegate_offline.history.files.pieces import Stored, by_pieces


def hash_ids(ids: Sequence[str | None]) -> Hashes:
    """None, which is no id, becomes `EMPTY`."""
    hashes = hash_texts([each or "" for each in ids])
    return hashes if all(ids) else np.where(list(map(bool, ids)), hashes, np.uint64(EMPTY))


def read_ids(cells: Stored) -> Hashes:
    """The hashes of a column of ids. The column is rewritten in the ids' own spelling."""

    def read(span: slice) -> Hashes:
        written = cells[span].tolist()
        # An unusable one stays, to be shown.
        if (ids := list(map(read_id, written))) != written and cells.dtype == object:
            cells[span] = [id_ or text for id_, text in zip(ids, written, strict=True)]
        return hash_ids(ids)

    return by_pieces(read, len(cells))


class IdIndex:
    """Finds ids among some rows. Of rows that share an id, it finds the first."""

    def __init__(self, hashes: Hashes) -> None:
        self._rows = np.argsort(hashes, kind="stable").astype(np.int32)
        self._sorted = hashes[self._rows]

    def find(self, hashes: Hashes) -> Integers:
        """The row of each, or -1."""
        if not len(self._rows):
            return np.full(len(hashes), -1, np.int32)
        return by_pieces(lambda span: self._find(hashes[span]), len(hashes))

    def _find(self, hashes: Hashes) -> Integers:
        order, places = np.argsort(hashes), np.empty(len(hashes), np.intp)
        places[order] = np.searchsorted(self._sorted[:-1], hashes[order])  # In order is quicker.
        is_found = (self._sorted[places] == hashes) & (hashes != EMPTY)
        return np.where(is_found, self._rows[places], -1)


def repeats_in(hashes: Hashes) -> tuple[Integers, Integers]:
    """The rows whose id an earlier row has, and the first row with each of those ids."""
    ordered = np.sort(hashes)
    rows = np.flatnonzero(IdIndex(ordered[1:][ordered[1:] == ordered[:-1]]).find(hashes) >= 0)
    firsts = rows[IdIndex(hashes[rows]).find(hashes[rows])]
    return rows[rows != firsts], firsts[rows != firsts]
