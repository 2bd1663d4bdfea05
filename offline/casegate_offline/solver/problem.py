"""The problem: analysts, classes of arrivals with prices and review times, and a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casegate_engine.model.bundle.table import ThresholdTable, state_count
from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import Horizon
from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.daytime import BINS_A_DAY, DAY, HOUR, MINUTES_A_DAY
from casegate_offline.solver.prices import Prices, Samples, mean_price
from casegate_offline.solver.rates import Rates, Steps, step_at, step_breaks

# A desk plans for its best arrivals, up to so many times the work that its largest team can do.
_WORK_WITHIN_REACH = 20


@dataclass(frozen=True)
class ReviewClass:
    """A class as the solver sees it: how often it arrives, its prices, and its review time."""

    name: str
    mean_review_seconds: float
    prices: Prices
    rates: Rates


@dataclass(frozen=True)
class Problem:
    """What the solver is given."""

    classes: tuple[ReviewClass, ...]
    #: The head count in each of as many equal parts of the period.
    head_counts: tuple[int, ...]
    horizon: Horizon
    period_seconds: float
    #: How many days the period has. With the horizon "day", each of them starts idle.
    days: int = 1

    @property
    def day_seconds(self) -> float:
        return self.period_seconds / self.days

    def end_of_day(self, times: Floats) -> Floats:
        """Midnight counts as the end of the day before it."""
        return np.maximum(np.ceil(times / self.day_seconds - 1e-12), 1) * self.day_seconds

    def starts_idle(self, time: float) -> bool:
        """Whether the desk forgets its cases at this time, within the period."""
        days = time / self.day_seconds
        return self.horizon == "day" and round(days) > 0 and abs(days - round(days)) < 1e-9

    @property
    def slots(self) -> int:
        """A week has a slot for every half hour, which keeps its table small."""
        return BINS_A_DAY if self.days == 1 else self.days * BINS_A_DAY // 3

    @property
    def analysts(self) -> int:
        return max(self.head_counts)

    @property
    def states(self) -> int:
        return state_count(self.analysts, len(self.classes))

    def open_states(self, head_count: int | None = None) -> int:
        """How many states leave an analyst free. They are the first ones."""
        present = self.analysts if head_count is None else int(head_count)
        return state_count(present - 1, len(self.classes))

    @property
    def review_rates(self) -> Floats:
        return np.array([1 / each.mean_review_seconds for each in self.classes])

    @property
    def offered_value(self) -> float:
        """The value of all that arrives in a period."""
        return self.period_seconds * sum(
            c.rates.average() * mean_price(c.prices) for c in self.classes
        )

    def rates_at(self, times: Floats) -> Floats:
        """(..., classes) arrivals a second."""
        return np.stack(
            [each.rates.at(times / self.period_seconds) for each in self.classes], axis=-1
        )

    def head_counts_at(self, times: Floats) -> Integers:
        return step_at(self.head_counts, times / self.period_seconds).astype(np.int64)

    def finishing_at(self, times: Floats, day_ends: Floats | None = None) -> Floats:
        """(..., classes) the chance that a review begun then will count."""
        ends = self.end_of_day(times) if day_ends is None else day_ends
        left = np.maximum(ends - times, 0) if self.horizon == "day" else times + np.inf
        return np.asarray(-np.expm1(-left[..., None] * self.review_rates))

    def breaks(self) -> Floats:
        """The times at which a rate or the head count jumps."""
        shares = [step_breaks(self.head_counts), *(each.rates.breaks() for each in self.classes)]
        return np.concatenate(shares) * self.period_seconds

    def slot_starts(self) -> Floats:
        """Equal slots, cut again where the head count changes."""
        return merge_times(
            np.arange(self.slots) * self.period_seconds / self.slots,
            step_breaks(self.head_counts) * self.period_seconds,
        )

    def slot_middles(self, starts: Floats) -> Floats:
        return starts + np.diff(starts, append=self.period_seconds) / 2


def merge_times(*times: Floats) -> Floats:
    """Sort times, and take those that differ only by rounding as one."""
    return np.unique(np.concatenate(times).round(6))


def desk_problem(config: Config, rates: Floats, prices: Sequence[Floats]) -> Problem:
    """The problem that a desk faces, given its arrivals over a day or over a week."""
    rates, prices = _within_reach(config, rates, prices)
    classes = tuple(
        ReviewClass(
            each.name,
            each.mean_review_seconds,
            Samples(sample.tolist()),
            Steps(tuple((rate * HOUR).tolist())),
        )
        for each, rate, sample in zip(config.classes, rates, prices, strict=True)
    )
    days, roster = rates.shape[1] // BINS_A_DAY, config.roster()
    head_counts = roster * (days * MINUTES_A_DAY // len(roster))
    return Problem(classes, head_counts, config.desk.horizon, float(days * DAY), days)


def _within_reach(
    config: Config, rates: Floats, prices: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """Leave out the arrivals whose price for a second of review is too low ever to be taken.

    Solving costs in proportion to the arrivals, so this makes it follow the team's size instead.
    """
    seconds, sizes = np.array(config.review_seconds), np.array(list(map(len, prices)))
    per_second = np.concatenate([each / mean for each, mean in zip(prices, seconds, strict=True)])
    classes = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(-per_second, kind="stable")]
    analysts_needed = (rates.mean(axis=1) * seconds / sizes)[classes].cumsum()
    within = classes[analysts_needed <= _WORK_WITHIN_REACH * max(1, *config.roster())]
    counts = np.bincount(within, minlength=len(sizes)).clip(1)
    kept = [np.sort(each)[-count:] for each, count in zip(prices, counts, strict=True)]
    return rates * (counts / sizes)[:, None], kept


def flat_table(thresholds: Floats) -> ThresholdTable:
    """One threshold for each class, whatever the time and the load."""
    return ThresholdTable(np.zeros(1), np.asarray(thresholds, np.float32).reshape(1, 1, -1))
