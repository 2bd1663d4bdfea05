"""Guesses which columns hold the time, the amount, the label and the id, each by `choose`."""

from collections.abc import Iterable, Iterator

import numpy as np

from casegate_engine.values.arrays import Cells, Flags, Floats
from casegate_engine.values.spelling import read_id
from casegate_offline.history.files.table import RawTable
from casegate_offline.history.labels.cells import read_labels
from casegate_offline.history.starter import names
from casegate_offline.history.starter.candidates import Candidate, Guess, choose
from casegate_offline.history.starter.label_columns import LabelWords, label_candidates
from casegate_offline.history.starter.sample import Sample, is_present, present
from casegate_offline.history.starter.time_columns import TimeColumns
from casegate_offline.history.suspects import holds_card_numbers

# A column that ties chargebacks to their payments is the id, whatever the others are called.
_LINKING_POINTS = 10


class Roles:
    """The guesses for one file."""

    def __init__(self, table: RawTable[Cells]) -> None:
        self.table, self._sample = table, Sample(table)
        self.guesses: dict[str, Guess] = {}
        times = TimeColumns(self._sample)
        self.dates = times.dates
        self._guess("amount", self._amounts())
        self._guess("time", times.candidates())
        self.time_unit = times.counted_unit(self.guesses["time"].keys)
        self._guess("label", label_candidates(self._sample))
        cells = self.column("label")
        self.label_words = None if cells is None else LabelWords(cells)
        self._guess("id", self._ids())
        for guess in self.guesses.values():
            guess.others = [each for each in guess.others if not self.taken >= set(each.keys)]

    @property
    def taken(self) -> set[str]:
        return {key for guess in self.guesses.values() for key in guess.keys}

    def column(self, role: str) -> Cells | None:
        keys = self.guesses[role].keys
        return self.table.columns[keys[0]] if keys else None

    @property
    def labels(self) -> Floats:
        if (cells := self.column("label")) is None or not (words := self.label_words):
            return np.full(len(self.table), np.nan)
        texts = np.array([None if each is None else str(each) for each in cells.tolist()], object)
        labels = read_labels(texts, words.fraud_values, words.unknown_values)
        return np.where(labels < 0, np.nan, labels)

    @property
    def has_amount(self) -> Flags:
        """An order's further items have none."""
        amounts = self.column("amount")
        return np.ones(len(self.table), bool) if amounts is None else is_present(amounts)

    @property
    def probability(self) -> str | None:
        """The column that seems to hold the user's own probabilities, if any does."""
        sample = self._sample
        shares = (
            k for k in sample.numeric if 0 <= min(sample.values[k]) <= max(sample.values[k]) <= 1
        )
        named = (Candidate.named("probability", key) for key in shares if key not in self.taken)
        return next(iter(choose(each for each in named if each.points).keys), None)

    def _guess(self, role: str, candidates: Iterable[Candidate]) -> None:
        """In a nested file, a role's column is likely to lie beside the amount."""
        taken, amount = self.taken, self.guesses.get("amount", Guess()).keys
        free = [each for each in candidates if taken.isdisjoint(each.keys)]
        for each in free if amount else ():
            each.favoured(2 * (each.keys[0].rpartition(".")[0] == amount[0].rpartition(".")[0]))
        self.guesses[role] = choose(free)

    def _amounts(self) -> list[Candidate]:
        sample = self._sample
        found = {
            key: Candidate.named("amount", key)
            .doubted(not names.hint_strength("amount", key), "is not named like an amount")
            .doubted(np.mean(sample.values[key] == 0) > 0.5, "is mostly zero")
            .doubted(np.isin(sample.values[key], range(13)).all(), "looks like a count")
            .doubted(sample.filled_share(key) < 0.2, "is mostly empty")
            for key in sample.numeric
            if not holds_card_numbers(sample.values[key])
        }
        sound = [sample.rows[key] for key, each in found.items() if not each.doubts]
        for key, each in found.items():
            is_part = any(_is_part(sample.rows[key], other) for other in sound)
            each.doubted(is_part and not names.is_plain("amount", key), "is a part of a larger sum")
        return list(found.values())

    def _ids(self) -> Iterator[Candidate]:
        """Of equal candidates, any would do for training, so the first in the file is favoured."""
        is_fraud = self.labels == 1
        for place, (key, values) in enumerate(self._sample.values.items()):
            cells = self.table.columns[key]
            if key in self.dates or not _may_be_ids(key, values):
                continue
            candidate = Candidate.named("id", key).favoured(-place / 10_000)
            if self._links_reports(cells, is_fraud):
                yield candidate.favoured(_LINKING_POINTS)
            elif self._is_unique(cells) and (
                names.hint_strength("id", key) or cells.dtype == object or _counts_up(cells)
            ):
                yield candidate

    def _links_reports(self, cells: Cells, is_fraud: Flags) -> bool:
        """Whether most rows of fraud are later rows of a payment that has one of its own."""
        if (amounts := self.column("amount")) is None or not is_fraud.any():
            return False
        paid = dict(zip(cells[~is_fraud].tolist(), abs(amounts[~is_fraud]).tolist(), strict=True))
        reports = zip(cells[is_fraud].tolist(), abs(amounts[is_fraud]).tolist(), strict=True)
        is_unique = len(paid) >= 0.995 * np.sum(~is_fraud)
        are_linked = [key in paid and (is_unique or paid[key] == sum_) for key, sum_ in reports]
        return len(paid) > 0.3 * len(cells) and 2 * sum(map(bool, are_linked)) > len(are_linked)

    def _is_unique(self, cells: Cells) -> bool:
        """Whether every payment has its own value, apart from a few flaws and duplicated rows."""
        rows = self.has_amount
        others = [self.table.columns[each][rows].tolist() for each in self.taken]
        others = [[value if value == value else None for value in each] for each in others]
        payments = (
            len(set(zip(cells[rows].tolist(), *others, strict=True))) if others else len(cells)
        )
        distinct = len(set(present(cells[rows]).tolist()))
        return bool(distinct >= 0.995 * payments and distinct >= 0.4 * rows.sum())


def _is_part(amounts: Cells, others: Cells) -> bool:
    """Whether they are always well under the others, and not just the same in a larger unit."""
    both = (amounts > 0) & (others > 0)
    shares = amounts[both] / others[both]
    return bool(both.any() and np.mean(shares < 0.9) > 0.9 and not np.allclose(shares, 0.01))


def _may_be_ids(key: str, values: Cells) -> bool:
    if len(set(values.tolist())) < 0.25 * len(values):
        return False
    if holds_card_numbers(values) and names.hint_strength("id", key) < len(names.HINTS["id"]):
        return False
    return bool(np.mean([read_id(each) is not None for each in values.tolist()]) >= 0.95)


def _counts_up(cells: Cells) -> bool:
    """Whether the numbers lie about as close together as serial numbers do."""
    return bool(np.nanmax(cells) - np.nanmin(cells) < 3 * len(cells))
