"""A batch of raw events, as a sparse table of fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from casegate_engine.arrays import Flags, Floats
from casegate_engine.decoding.json_object import loads
from casegate_engine.decoding.scanner import NONE, scan
from casegate_engine.spelling import column_key

_INVALID = object()


class Fields:
    """The fields of many events, read by column.

    Where an event spells one name in several ways, the first spelling in the alphabet counts.
    """

    def __init__(self, events: Sequence[bytes]) -> None:
        data = b"".join(events)
        ends = np.fromiter(map(len, events), np.int64, len(events)).cumsum()
        valid, fields, numbers, tokens = scan(np.frombuffer(data, np.uint8), ends)
        #: Which events are JSON objects within the limits.
        self.valid: Flags = valid
        self._values = _parse_tokens([data[start:end] for start, end in tokens[:, :2].tolist()])
        self._owners: list[int] = tokens[:, 2].tolist()
        # A plain number has the token NONE, which is -1, so it looks up the extra last entry.
        invalid = np.array([value is _INVALID for value in self._values] + [False])
        if invalid.any():
            self.valid[fields[0, invalid[fields[1]] | invalid[fields[2]]]] = False
            kept = self.valid[fields[0]]
            fields, numbers = fields[:, kept], numbers[kept]
        names = np.flatnonzero((tokens[:, 2] == NONE) & ~invalid[:-1]).tolist()
        self._keys = {token: column_key(self._values[token]) for token in names}
        if len(set(self._keys.values())) < len(self._keys):
            # Later fields overwrite earlier ones, so the spelling that counts is moved last.
            ranks = np.zeros(len(tokens), np.int32)
            spellings = sorted({self._values[token] for token in names}, reverse=True)
            rank_of = {spelling: rank for rank, spelling in enumerate(spellings)}
            ranks[names] = [rank_of[self._values[token]] for token in names]
            order = np.argsort(ranks[fields[1]], kind="stable")
            fields, numbers = fields[:, order], numbers[order]
        self._rows, self._names, self._tokens = fields.astype(np.intp)
        self._numbers = numbers

    def column(self, name: str) -> list[Any]:
        """Each event's value under any spelling of `name`, or None."""
        key, values = column_key(name), np.full(len(self.valid), None)
        spellings = [token for token, each in self._keys.items() if each == key]
        if spellings:
            named = self._names == spellings[0]
            for other in spellings[1:]:
                named |= self._names == other
            at = np.flatnonzero(named)
            found = self._numbers[at].astype(object)
            for place in np.flatnonzero(self._tokens[at] != NONE).tolist():
                found[place] = self._values[self._tokens.item(at.item(place))]
            values[self._rows[at]] = found
        listed: list[Any] = values.tolist()
        return listed

    def matrix(
        self,
        rows: Sequence[int],
        places: Mapping[str, int],
        categorical: Flags,
        encode: Callable[[int, Any], float],
    ) -> Floats:
        """Return a (features, rows) matrix, with NaN where an event has no such field.

        `places` gives each key's feature. `encode` turns a feature's value into a number. Plain
        numbers are copied without calling it, unless their feature is `categorical`.
        """
        width = len(categorical)
        # Fields that are no feature, and events that are not in `rows`, are written to a spare
        # last row and column, which are cut off at the end.
        feature_of = np.full(len(self._values), width)
        feature_of[list(self._keys)] = [places.get(key, width) for key in self._keys.values()]
        place_of = np.full(len(self.valid), len(rows))
        place_of[rows] = np.arange(len(rows))
        owners = feature_of.tolist()
        encoded = [
            np.nan if owner == NONE or owners[owner] == width else encode(owners[owner], value)
            for owner, value in zip(self._owners, self._values, strict=True)
        ]
        features, plain = feature_of[self._names], self._tokens == NONE
        values = np.where(plain, self._numbers, np.array([*encoded, np.nan])[self._tokens])
        for at in np.flatnonzero(plain & np.append(categorical, False)[features]).tolist():
            values[at] = encode(features[at], values.item(at))
        matrix = np.full((width + 1, len(rows) + 1), np.nan)
        matrix.ravel()[features * (len(rows) + 1) + place_of[self._rows]] = values
        return matrix[:-1, :-1].copy()


def _parse_tokens(tokens: list[bytes]) -> list[Any]:
    """Parse them as one JSON array, or one by one if that fails.

    A token's brackets are balanced and it has no comma outside them, so two cannot merge.
    """
    try:
        values: list[Any] = msgspec.json.decode(b"[" + b",".join(tokens) + b"]")
    except ValueError:
        values = list(map(_parse_token, tokens))
    return values


def _parse_token(token: bytes) -> Any:
    try:
        return loads(token)
    except ValueError:
        return _INVALID
