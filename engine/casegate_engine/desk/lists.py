"""The values that a team has listed, such as stolen cards. They act at once, with no training.

1. A list belongs to one column. It keeps a hash of each value, and never the value itself.
2. A listing applies to transactions whose own time is before its `until`.
3. If several apply to a transaction, `approve` wins, and then `decline`.
4. The lists are bounded. When they are full, listings that have expired make room.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, get_args

import numpy as np
from msgspec import Struct
from sortedcontainers import SortedDict, SortedList

from casegate_engine.model.profiles.keys import Hashes, hash_cells, hash_texts, mix
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.arrays import Cells, Floats, Table
from casegate_engine.values.spelling import column_key

MAX_LISTINGS, MAX_LISTS = 200_000, 32

#: The strongest comes first.
ListAction = Literal["approve", "decline", "review"]
LIST_ACTIONS: tuple[ListAction, ...] = get_args(ListAction)


class Listing(Struct, frozen=True, gc=False, array_like=True):
    """What is to happen to transactions that have one value, and who said so when."""

    #: The list's name, which is its column.
    name: str
    action: ListAction
    time: float
    until: float = math.inf
    by: str | None = None


class ListChange(Struct):
    """Put a value on its column's list or, with no listing, take it off."""

    key: int
    listing: Listing | None


def list_key(column: str, value: object) -> int:
    """The same however the column and the value are spelled."""
    return int(_keys(column, np.fromiter([value], object, 1))[0])


def _keys(column: str, cells: Cells) -> Hashes:
    keys: Hashes = mix(hash_texts([column_key(column)]), hash_cells(cells))
    return keys


class Lists:
    def __init__(self, listings: Mapping[int, Listing] | None = None) -> None:
        self.by_key = SortedDict(listings or {})
        #: What has changed since the changelog last asked. None where a value was taken off.
        #: One that came and left in between is not here, so it is bounded even if nobody asks.
        self.changes: dict[int, Listing | None] = {}
        self._unsaved: set[int] = set()
        self._sizes = Counter(column_key(each.name) for each in self.by_key.values())
        self._by_expiry = SortedList((each.until, key) for key, each in self.by_key.items())

    def change(self, change: ListChange) -> ValidationError | None:
        key, listing = change.key, change.listing
        if listing and key not in self.by_key:
            while self._is_full_for(listing) and self._by_expiry[0][0] <= listing.time:
                self._remove(self._by_expiry[0][1])
            if self._is_full_for(listing):
                return ValidationError(
                    "lists_full",
                    f"a desk lists up to {MAX_LISTINGS:,} values, in up to {MAX_LISTS} columns; "
                    "take some off, and give new ones an `until`",
                )
        if key in self.by_key:
            self._remove(key)
        if listing:
            if key not in self.changes:
                self._unsaved.add(key)
            self.by_key[key] = self.changes[key] = listing
            self._sizes[column_key(listing.name)] += 1
            self._by_expiry.add((listing.until, key))
        return None

    def matches(self, table: Table, times: Floats | Sequence[float]) -> dict[int, Listing]:
        """By row, the listing that applies to it."""
        found: dict[int, Listing] = {}
        for column in sorted(self._sizes):
            keys = _keys(column, table.column(column)).tolist()
            for row, listing in enumerate(map(self.by_key.get, keys)):
                if listing and times[row] < listing.until:
                    found[row] = min(found.get(row, listing), listing, key=_rank)
        return found

    def take_changes(self) -> dict[int, Listing | None]:
        changes, self.changes, self._unsaved = self.changes, {}, set()
        return changes

    def keys_from(self, key: int) -> Iterator[int]:
        yield from self.by_key.irange(key)

    def _is_full_for(self, listing: Listing) -> bool:
        is_new_list = column_key(listing.name) not in self._sizes
        return len(self.by_key) >= MAX_LISTINGS or (is_new_list and len(self._sizes) >= MAX_LISTS)

    def _remove(self, key: int) -> None:
        listing, self.changes[key] = self.by_key.pop(key), None
        if key in self._unsaved:
            self._unsaved.remove(key)
            del self.changes[key]
        self._sizes -= Counter([column_key(listing.name)])
        self._by_expiry.remove((listing.until, key))


def _rank(listing: Listing) -> int:
    return LIST_ACTIONS.index(listing.action)
