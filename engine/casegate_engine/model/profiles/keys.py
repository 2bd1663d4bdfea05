"""Turns the values that name an entity into a 64-bit hash, so that no value is stored.

A value hashes the same however it is spelled: 7, 7.0, "7" and "007" are one key. These hashes are
in stored state, so the way they are made must never change.
"""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casegate_engine.schema.settings import ProfileSettings
from casegate_engine.values.arrays import Cells, Floats, Table, inlined
from casegate_engine.values.daytime import DAY, local_times
from casegate_engine.values.spelling import LONGEST_TEXT, canonical, read_finite

Hashes = NDArray[np.uint64]

#: The hash of an empty value, and of a key that has one. Every other hash is odd.
EMPTY = 0
_TEXT_OR_NONE = {str, type(None)}
_BLANK_HASHER = blake2b(digest_size=8)


def entity_keys(
    table: Table,
    times: Floats,
    settings: ProfileSettings,
    zone: str,
    hashed: dict[str, Hashes] | None = None,
) -> Hashes:
    """The key of each row's entity. It is `EMPTY` if any part of it is missing.

    `hashed` keeps the table's columns from one call to the next, since profiles often share one.
    """
    *columns, age = settings.identity
    hashed = {} if hashed is None else hashed
    hashed |= {name: hash_cells(table.column(name)) for name in columns if name not in hashed}
    parts = [hashed[name] for name in columns]
    if age:
        days = table.column(age)
        if days.dtype == object:
            days = np.array(list(map(read_finite, days)), float)
        parts.append(hash_cells(local_times(times, zone) // DAY - np.floor(days)))
    keys = parts[0]
    for part in parts[1:]:
        keys = np.where((keys == EMPTY) | (part == EMPTY), np.uint64(EMPTY), mix(keys, part))
    return keys


def hash_texts(texts: Sequence[str]) -> Hashes:
    """Hash texts exactly as they are."""
    return np.asarray(np.frombuffer(b"".join(map(digest, texts)), "<u8") | np.uint64(1), np.uint64)


@inlined
def mix(first: Any, second: Any) -> Any:
    """One hash from two, by the finaliser of SplitMix64. It takes arrays of them too."""
    mixed = first * np.uint64(0x9E3779B97F4A7C15) + second
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return mixed ^ mixed >> np.uint64(31) | np.uint64(1)


def hash_cells(cells: Cells) -> Hashes:
    if cells.dtype == object:
        values = cells.tolist()
        # Among texts, equal values hash alike. 1 and true are equal too, and do not.
        if set(map(type, values)) <= _TEXT_OR_NONE:
            hashes = {value: _hash_cell(value) for value in set(values)}
            return np.fromiter(map(hashes.__getitem__, values), np.uint64, len(values))
        return np.array(list(map(_hash_cell, values)), np.uint64)
    distinct, places = np.unique(cells, return_inverse=True)
    return np.array(list(map(_hash_again, distinct.tolist())), np.uint64)[places]


def _hash_cell(value: object) -> int:
    is_short = type(value) in (float, int) or (type(value) is str and len(value) <= LONGEST_TEXT)
    return _hash_again(value) if is_short else _hash_value(value)


def _hash_value(value: object) -> int:
    return int.from_bytes(digest(text), "little") | 1 if (text := canonical(value)) else EMPTY


# The same cards and merchants come again and again.
_hash_again = lru_cache(maxsize=1 << 15, typed=True)(_hash_value)


def digest(text: str) -> bytes:
    hasher = _BLANK_HASHER.copy()  # That takes half as long as making one.
    hasher.update(text.encode("utf-8", "surrogatepass"))
    return hasher.digest()
