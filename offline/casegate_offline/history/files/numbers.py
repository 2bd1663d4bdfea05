"""Whether a column of text holds numbers, with which decimal mark, and what they are."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from casegate_engine.values.spelling import MISSING, DecimalMark, currency_of, read_spelled_number

_MAX_JUNK_SHARE = 0.05
# A column is looked at no further once this many values, and most of them, are not numbers.
_SURELY_TEXT = 50_000
_THOUSANDS_OR_DECIMAL = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_PLAIN_WITH_COMMA = r"^[+-]?[0-9]+,[0-9]+$"
_MARKS: tuple[DecimalMark, ...] = (".", ",")


@dataclass
class Survey:
    """What one column's values turned out to be, over all chunks of a file."""

    values: int = 0
    junk: int = 0
    #: How many values can be read with only this decimal mark.
    votes: Counter[DecimalMark] = field(default_factory=Counter)
    #: A value such as `1,234`, whose meaning depends on the mark. One with a comma, if any.
    doubtful: str | None = None
    currencies: set[str] = field(default_factory=set)
    #: Whether every value is a plain number that a float holds exactly.
    exact: bool = True
    #: Whether any number holds a comma.
    has_commas: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.junk <= _MAX_JUNK_SHARE * self.values

    def add(self, column: pl.Series) -> None:
        if self.junk > max(_SURELY_TEXT, self.values / 2):
            return
        column = column.drop_nulls()
        self.values += len(column)
        numbers = column.cast(pl.Float64, strict=False)
        plain = numbers.is_not_null()
        self.exact &= bool(plain.all()) and not (numbers.abs() >= 2**53).any()
        if column.dtype != pl.String:
            return
        self._vote(column.filter(plain & column.str.contains(".", literal=True)), ".")
        if plain.all():
            return
        rest = column.filter(~plain)
        self.has_commas |= bool(rest.str.contains("[0-9],[0-9]").any())
        with_comma = rest.str.contains(_PLAIN_WITH_COMMA)
        self._vote(rest.filter(with_comma), ",")
        for text, count in rest.filter(~with_comma).value_counts().iter_rows():
            self._add_spelled(text, count)

    def _vote(self, values: pl.Series, mark: DecimalMark) -> None:
        doubtful = values.filter(values.str.contains(_THOUSANDS_OR_DECIMAL))
        if len(doubtful) < len(values):
            self.votes[mark] += len(values) - len(doubtful)
        if len(doubtful):
            self._doubt(doubtful[0])

    def _add_spelled(self, text: str, count: int) -> None:
        point, comma = (read_spelled_number(text.strip(), mark) for mark in _MARKS)
        if (point, comma) != (None, None) and (currency := currency_of(text)):
            self.currencies.add(currency)
        if text.strip().casefold() in MISSING:
            self.values -= count
        elif point is None and comma is None:
            self.junk += count
        elif point is None or comma is None:
            self.votes["," if point is None else "."] += count
        elif point != comma:
            self._doubt(text)

    def _doubt(self, text: str) -> None:
        if "," not in (self.doubtful or ""):
            self.doubtful = text

    def mark(
        self, votes_of_file: Counter[DecimalMark], separator: str, *, vital: bool
    ) -> DecimalMark | None:
        """The decimal mark that the column shows, or else the file. None if it would be a guess.

        A `vital` column, such as the amount, needs stronger evidence than a feature does.
        """
        if self.votes:
            return max(_MARKS, key=self.votes.__getitem__)
        if self.doubtful is None:
            return "."  # No value depends on the mark.
        # A file that is not comma-separated may well use decimal commas. Points in its other
        # columns prove little, since they may be those of version numbers.
        distrust_points = vital and separator not in (",", "")
        if len(votes_of_file) == 1 and not (distrust_points and "." in votes_of_file):
            return next(iter(votes_of_file))
        hints_at_commas = bool(votes_of_file) or separator == ";" or "," in self.doubtful
        return None if distrust_points or hints_at_commas else "."


def read_numbers(column: pl.Series, mark: DecimalMark) -> tuple[pl.Series, list[int]]:
    """Return the numbers, and the places of values that are neither a number nor missing."""
    if column.dtype != pl.String:
        return column.cast(pl.Float64), []
    swapped = column if mark == "." else column.str.replace_many([".", ","], ["?", "."])
    numbers = swapped.cast(pl.Float64, strict=False)
    if numbers.null_count() == column.null_count():
        return numbers, []
    places = (numbers.is_null() & column.is_not_null()).arg_true()
    texts = column.gather(places).str.strip_chars().to_list()
    readings = {text: read_spelled_number(text, mark) for text in set(texts)}
    numbers = numbers.scatter(
        places, pl.Series([readings[text] for text in texts], dtype=pl.Float64)
    )
    junk = {text for text, found in readings.items() if found is None}
    junk -= {text for text in junk if text.casefold() in MISSING}
    return numbers, [place for place, text in zip(places, texts, strict=True) if text in junk]
