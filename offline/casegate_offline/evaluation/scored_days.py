"""Scored days, as every policy meets them, and the tally of what a policy reviewed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casegate_engine.arrays import Flags, Floats, Integers
from casegate_engine.config import Config
from casegate_engine.daytime import DAY, MINUTE, local_times
from casegate_engine.desk.state import drawn_length
from casegate_offline.evaluation.uptime import Uptime, find_uptime
from casegate_offline.reading.history import History
from casegate_offline.solver.simulation import Arrivals


@dataclass(frozen=True)
class Tally:
    """By day: completed reviews, their prices, and the amounts that really were fraud."""

    reviews: Floats
    expected: Floats
    labelled: Floats


class ScoredDays:
    """A history with its probabilities, and the arrivals among its rows."""

    def __init__(self, history: History, probabilities: Floats, config: Config) -> None:
        self.history, self.probabilities, self.config = history, probabilities, config
        self.auto: Flags = probabilities >= config.desk.auto_review
        #: The rows that could take an analyst. They are the arrivals of every stream.
        self.eligible: Flags = ~self.auto & (probabilities * history.amounts > 0)
        self.arrivals = history.take(self.eligible)
        self.scores = probabilities[self.eligible]
        self.prices = self.scores * self.arrivals.amounts
        self.class_indexes: Integers = np.searchsorted(
            config.bounds, self.arrivals.amounts, side="right"
        )
        self.days, numbers = np.unique(
            history.local_days(config.desk.timezone), return_inverse=True
        )
        self.day_numbers = numbers[self.eligible]
        self._streams: dict[int, Arrivals] = {}

    @cached_property
    def uptime(self) -> Uptime:
        return find_uptime(self.history.times, self.config.desk.timezone)

    @cached_property
    def coverage(self) -> Floats:
        """By day, the share of a usual day's rows within its uptime. From 95% it counts as 1."""
        seconds = self.uptime.seconds
        usual = self.uptime.count(self.history.times).sum(0) / seconds.sum(0).clip(MINUTE)
        shares = seconds @ usual / (usual.mean() * DAY)
        return np.where(shares < 0.95, shares, 1.0)

    @cached_property
    def whole_days(self) -> float:
        """What a total is divided by to give a figure a day. A part day counts as its share."""
        return max(1.0, float(self.coverage.sum()))

    @cached_property
    def mean_seconds(self) -> Floats:
        """The mean review time of each arrival."""
        return np.array(self.config.review_seconds)[self.class_indexes]

    def stream(self, seed: int) -> Arrivals:
        """The arrivals, with the review times that a desk with this seed would draw."""
        if seed not in self._streams:
            times = self.arrivals.times
            seconds_of_period = local_times(times, self.config.desk.timezone) % DAY
            lengths = np.array([drawn_length(seed, each) for each in self.arrivals.ids])
            head_counts = np.array(self.config.roster())[(seconds_of_period // MINUTE).astype(int)]
            seconds = lengths * self.mean_seconds
            self._streams[seed] = Arrivals(
                times, seconds_of_period, self.class_indexes, self.prices, seconds, head_counts
            )
        return self._streams[seed]

    def completed(self, seed: int, opened: Floats) -> Flags:
        """Which reviews count. `opened` is when each arrival's case opened, or NaN."""
        stream = self.stream(seed)
        if self.config.desk.horizon == "day":
            seconds_of_period = (stream.seconds_of_period + opened - stream.times) % DAY
            return np.asarray(seconds_of_period + stream.review_seconds <= DAY)
        return np.asarray(opened + stream.review_seconds <= self.history.times[-1])

    def tally(self, seed: int, opened: Floats) -> Tally:
        done = self.completed(seed, opened)
        fraud = self.arrivals.amounts[done] * (self.arrivals.labels[done] == 1)
        days, count = self.day_numbers[done], len(self.days)
        sums = (np.bincount(days, each, count) for each in (None, self.prices[done], fraud))
        return Tally(*(each.astype(float) for each in sums))

    def expected(self, seed: int, opened: Floats) -> float:
        """The expected value reviewed in a day."""
        return float(self.prices[self.completed(seed, opened)].sum()) / self.whole_days
