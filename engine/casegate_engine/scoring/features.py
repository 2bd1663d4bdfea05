"""Named values -> the matrix that the classifier reads. Training and serving both come here."""

from collections.abc import Sequence
from math import nan
from typing import Any, Protocol

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from casegate_engine.arrays import Floats
from casegate_engine.decoding.fields import Fields
from casegate_engine.spelling import read_category, read_number

#: The code of a category that training did not keep. Like NaN, it goes right at every split.
UNSEEN = -1.0


class Feature(Struct, frozen=True):
    """One input of the classifier."""

    #: The `column_key` of its name.
    key: str
    #: None for a number.
    categories: tuple[str, ...] | None = None


class Table(Protocol):
    def __len__(self) -> int: ...

    def column(self, name: str, /) -> NDArray[Any]:
        """Floats with NaN where there is no value, or objects with None."""


class Encoder:
    """Makes (features, rows) matrices, with NaN for what is missing or unusable."""

    def __init__(self, features: Sequence[Feature]) -> None:
        self.features = features
        self.categorical = np.array([each.categories is not None for each in features], bool)
        self._places = {each.key: place for place, each in enumerate(features)}
        self._codes = [
            {name: float(code) for code, name in enumerate(each.categories or ())}
            for each in features
        ]

    def encode_value(self, place: int, value: object) -> float:
        codes = self._codes[place]
        if not codes:
            number = read_number(value)
            return nan if number is None else number
        if type(value) is str and value in codes:
            return codes[value]
        name = read_category(value)
        return nan if name is None else codes.get(name, UNSEEN)

    def encode_events(self, fields: Fields, rows: Sequence[int]) -> Floats:
        return fields.matrix(rows, self._places, self.categorical, self.encode_value)

    def encode_table(self, table: Table) -> Floats:
        matrix = np.empty((len(self.features), len(table)))
        for place, feature in enumerate(self.features):
            cells = table.column(feature.key)
            if cells.dtype != object and feature.categories is None:
                matrix[place] = cells
                continue
            # NaN differs from itself, so it cannot be looked up in a dictionary.
            values = [each if each == each else None for each in cells.tolist()]
            encoded = {value: self.encode_value(place, value) for value in set(values)}
            matrix[place] = np.fromiter(map(encoded.__getitem__, values), float, len(values))
        return matrix
