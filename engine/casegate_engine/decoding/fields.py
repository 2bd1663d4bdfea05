"""A batch of raw events, as a sparse table of fields."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from casegate_engine.decoding.batch import Packed
from casegate_engine.decoding.json_object import by_key, loads, unwrap_union
from casegate_engine.decoding.scanner import IS_KEY, NONE, PADDING, PARENT, scan
from casegate_engine.values.arrays import Cells, Flags, Floats, Integers, compiled
from casegate_engine.values.spelling import LONGEST_TEXT, column_key

_INVALID = object()
# The place of an item in a list, as in `items.0.amount`.
_ITEM = re.compile(r"\.[0-9](?=\.|$)")
# Every feature's name is asked about in every batch.
_names_an_item = lru_cache(maxsize=4096)(_ITEM.search)


class Fields:
    """The fields of many events, read by column. A nested field is named by its dotted path.

    Where an event spells one name in several ways, the first spelling in the alphabet counts.
    """

    def __init__(self, events: Sequence[bytes]) -> None:
        packed = Packed.of(events)
        data = b"".join([packed.data, bytes(PADDING)])
        valid, fields, numbers, tokens = scan(data, packed.ends)
        #: Which events are JSON objects within the limits.
        self.valid: Flags = valid
        self._values = _parse_tokens([data[start:end] for start, end in tokens[:, :2].tolist()])
        #: For each token that is a value, the token of its key.
        self._owners = np.where(tokens[:, IS_KEY], NONE, tokens[:, PARENT])
        # A plain number has the token NONE, which is -1, so it looks up the extra last entry.
        invalid = np.array([value is _INVALID for value in self._values] + [False])
        if invalid.any():
            self.valid[fields[0, invalid[fields[1]] | invalid[fields[2]]]] = False
            kept = self.valid[fields[0]]
            fields, numbers = fields[:, kept], numbers[kept]
        paths = self._path_of = self._paths(tokens)
        self._keys = {token: column_key(path) for token, path in paths.items()}
        self._spellings: dict[str, list[int]] = {}
        for token, key in self._keys.items():
            self._spellings.setdefault(key, []).append(token)
        if len(self._spellings) < len(self._keys):
            # Later fields overwrite earlier ones, so the spelling that counts is moved last.
            ranks = np.zeros(len(tokens), np.int32)
            rank_of = {p: rank for rank, p in enumerate(sorted(set(paths.values()), reverse=True))}
            ranks[list(paths)] = [rank_of[path] for path in paths.values()]
            order = np.argsort(ranks[fields[1]], kind="stable")
            fields, numbers = fields[:, order], numbers[order]
        self._rows, self._names, self._tokens = map(np.ascontiguousarray, fields)
        self._numbers = numbers
        self._columns: dict[str, Cells] = {}
        #: By encoder, what it made of each token. A batch may be scored in several parts.
        self._encoded: dict[object, Floats] = {}

    def _paths(self, tokens: Integers) -> dict[int, str]:
        """The dotted path of each key's token. A parent always has a lower number."""
        paths: dict[int, str] = {}
        keys = np.flatnonzero(tokens[:, IS_KEY])
        for token, parent in zip(keys.tolist(), tokens[keys, PARENT].tolist(), strict=True):
            name = str(self._values[token])
            paths[token] = name if parent == NONE else f"{paths[parent][:LONGEST_TEXT]}.{name}"
        return paths

    def __len__(self) -> int:
        return len(self.valid)

    def has(self, name: str) -> bool:
        """Whether any event may have this field."""
        return column_key(name) in self._spellings

    def column(self, name: str) -> Cells:
        """Each event's value under any spelling of `name`: floats, if all are plain numbers."""
        key = column_key(name)
        if key not in self._columns:
            cells = self._column(self._spellings.get(key, []))
            self._columns[key] = self._with_items(key, cells) if _names_an_item(key) else cells
        return self._columns[key]

    def _with_items(self, key: str, cells: Cells) -> Cells:
        """The scanner leaves a list whole. It is opened only for a name that reaches into it."""
        outers = (key[: found.start()] for found in _ITEM.finditer(key))
        tokens = [token for outer in outers for token in self._spellings.get(outer, [])]
        for token in sorted(tokens, key=self._path_of.__getitem__, reverse=True):
            outer, lists = self._keys[token], self._column([token])
            for row, value in enumerate(lists.tolist() if lists.dtype == object else ()):
                if type(value) is list:
                    cells = cells if cells.dtype == object else _as_objects(cells)
                    cells[row] = by_key({outer: value}).get(key, cells[row])
        return cells

    def _column(self, spellings: list[int]) -> Cells:
        cells: Cells = np.full(len(self), np.nan)
        if not spellings:
            return cells
        named = self._names == spellings[0]
        for token in spellings[1:]:
            named |= self._names == token
        at = np.flatnonzero(named)
        found, tokens = self._numbers[at], self._tokens[at]
        if len(others := np.flatnonzero(tokens != NONE)):
            cells, found = np.full(len(self), None), found.astype(object)
            values = map(self._values.__getitem__, tokens[others].tolist())
            found[others] = np.fromiter(values, object, len(others))
        cells[self._rows[at]] = found
        return cells

    def matrix(
        self,
        rows: Integers,
        places: Mapping[str, int],
        categorical: Flags,
        encode: Callable[[int, Any], float],
    ) -> tuple[Floats, list[tuple[int, Any, int]]]:
        """Return a (features, rows) matrix, with NaN where an event has no such field.

        Also return each feature and value that `encode` made NaN of, with its number of rows.

        `places` gives each key's feature. `encode` turns a feature's value into a number. Plain
        numbers are copied without calling it, unless their feature is `categorical`.
        """
        feature_of = np.full(len(self._values), NONE)
        in_lists = {key: place for key, place in places.items() if _names_an_item(key)}
        feature_of[list(self._keys)] = [
            NONE if key in in_lists else places.get(key, NONE) for key in self._keys.values()
        ]
        place_of = np.full(len(self.valid), NONE)
        place_of[rows] = np.arange(len(rows))
        # A key's token has the owner NONE, which is -1, so it looks up the extra last entry.
        features = np.append(feature_of, NONE)[self._owners]
        if (encoded := self._encoded.get(encode)) is None:
            wanted = np.flatnonzero(features != NONE)
            values = map(self._values.__getitem__, wanted.tolist())
            encoded = self._encoded[encode] = np.full(len(self._values), np.nan)
            encoded[wanted] = list(map(encode, features[wanted].tolist(), values))
        matrix = np.full((len(categorical), len(rows)), np.nan)
        sparse = self._rows, self._names, self._tokens, self._numbers
        uses, is_number = _fill(matrix, *sparse, place_of, feature_of, encoded, categorical)
        for feature in np.flatnonzero(is_number.any(axis=1)).tolist():
            numbers, which = np.unique(matrix[feature, is_number[feature]], return_inverse=True)
            codes = np.array([encode(feature, number) for number in numbers.tolist()])
            matrix[feature, is_number[feature]] = codes[which]
        failed = np.flatnonzero(np.isnan(encoded) & (uses > 0)).tolist()
        failures = [(int(features[t]), self._values[t], int(uses[t])) for t in failed]
        for key, feature in in_lists.items():
            items = as_values(self.column(key)[rows])
            matrix[feature] = [encode(feature, each) for each in items]
            failures += [
                (feature, items[at], 1) for at in np.flatnonzero(np.isnan(matrix[feature]))
            ]
        return matrix, failures


@compiled()
def _fill(
    matrix: Floats,
    rows: Integers,
    names: Integers,
    tokens: Integers,
    numbers: Floats,
    place_of: Integers,
    feature_of: Integers,
    encoded: Floats,
    categorical: Flags,
) -> tuple[Integers, Flags]:
    """Write each field that is a feature into its cell.

    Return how often each token was written, and which cells of categories hold a plain number.
    """
    uses, is_number = np.zeros(len(encoded), np.int64), np.zeros(matrix.shape, np.bool_)
    for at in range(len(rows)):
        feature, place = feature_of[np.uint32(names[at])], place_of[np.uint32(rows[at])]
        if feature == NONE or place == NONE:
            continue
        cell, token = (np.uint64(feature), np.uint64(place)), tokens[at]
        matrix[cell] = numbers[at] if token == NONE else encoded[token]
        if token != NONE:
            uses[token] += 1
        if categorical[feature]:
            is_number[cell] = token == NONE
    return uses, is_number


def as_values(cells: Cells) -> list[Any]:
    """A column as a list, with None where there is no value."""
    if cells.dtype != object and np.isnan(cells).all():
        return [None] * len(cells)
    values: list[Any] = (cells if cells.dtype == object else _as_objects(cells)).tolist()
    return values


def _as_objects(numbers: Floats) -> Cells:
    cells = numbers.astype(object)
    cells[np.isnan(numbers)] = None
    return cells


@dataclass(frozen=True)
class Rows:
    """Some of the events, as a table of transactions. Those in `wrapped` have theirs inside."""

    fields: Fields
    places: Integers
    wrapped: Flags

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: Flags) -> "Rows":
        return Rows(self.fields, self.places[rows], self.wrapped[rows])

    def column(self, name: str) -> Cells:
        outer = self.fields.column(name)[self.places]
        if not self.wrapped.any():
            return outer
        inner = self.fields.column(f"transaction.{name}")[self.places]
        if outer.dtype != inner.dtype:
            outer, inner = (c if c.dtype == object else _as_objects(c) for c in (outer, inner))
        return np.where(self.wrapped, inner, outer)


def _parse_tokens(tokens: list[bytes]) -> list[Any]:
    """Parse them as one JSON array, or one by one if that fails.

    A token's brackets are balanced and it has no comma outside them, so two cannot merge.
    A nested object, whose fields are read in their own right, is parsed as an empty one.
    """
    tokens = [b"{}" if token == b"{" else token for token in tokens]
    try:
        values: list[Any] = msgspec.json.decode(b"[" + b",".join(tokens) + b"]")
    except ValueError:
        values = list(map(_parse_token, tokens))
    return [unwrap_union(each) if type(each) is dict else each for each in values]


def _parse_token(token: bytes) -> Any:
    try:
        return loads(token)
    except ValueError:
        return _INVALID
