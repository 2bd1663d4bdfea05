"""Scored days, as every policy meets them, and the tally of what a policy reviewed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casegate_engine.desk.state import drawn_length, is_drawn_for_spot_check
from casegate_engine.schema.config import Config
from casegate_engine.schema.costs import Costs
from casegate_engine.schema.rules import NO_RULE, has_action
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_engine.values.daytime import DAY, MINUTE, seconds_of_week
from casegate_offline.evaluation.losses import Losses
from casegate_offline.evaluation.uptime import Uptime, find_uptime
from casegate_offline.history.history import History
from casegate_offline.solver.simulation import Arrivals


@dataclass(frozen=True)
class Tally:
    """By day: completed reviews, their prices, and the amounts that really were fraud."""

    reviews: Floats
    expected: Floats
    labelled: Floats


class Draw(NamedTuple):
    """What a policy did with each arrival, for one seed of review times."""

    #: When its case opened, or NaN, and the seconds that it waited for its decision.
    opened: Floats
    waited: Floats


class ScoredDays:
    """A history with its probabilities, and the arrivals among its rows."""

    def __init__(
        self, history: History, probabilities: Floats, config: Config, eligible: Flags | None = None
    ) -> None:
        """`eligible` picks the arrivals, for a policy that does not pick as the desk does."""
        self.history, self.probabilities, self.config = history, probabilities, config
        prices = config.price(probabilities, history.amounts)
        #: The place of the rule that each row matches. Every policy obeys the rules.
        self.matches = history.rule_matches(config)
        self._is_ruled = self.matches != NO_RULE
        is_forced = has_action(config.rules, self.matches, "review")
        self.auto: Flags = config.is_auto(probabilities, history.amounts) & ~self._is_ruled
        #: The rows that the desk declines unless it reviews them.
        self.declined: Flags = self.auto.copy()
        if config.costs:
            self.declined |= config.costs.declines(probabilities, history.amounts)
        self.declined &= ~has_action(config.rules, self.matches, "approve")
        self.declined |= has_action(config.rules, self.matches, "decline")
        self.is_never_offered: Flags = (self.auto | (prices <= 0) | self._is_ruled) & ~is_forced
        #: The rows that could take an analyst. They are the arrivals of every stream.
        chosen = ~self.is_never_offered if eligible is None else eligible
        self.eligible: Flags = np.where(self._is_ruled, is_forced, chosen)
        #: The arrivals whose review a rule forces.
        self.forced: Flags = is_forced[self.eligible]
        self.arrivals = history.take(self.eligible)
        self.scores, self.prices = probabilities[self.eligible], prices[self.eligible]
        self.class_indexes = config.class_indexes(self.arrivals.amounts)
        self.days, self.day_of_row = np.unique(
            history.local_days(config.desk.timezone), return_inverse=True
        )
        self.day_numbers = self.day_of_row[self.eligible]
        self._streams: dict[int, Arrivals] = {}

    @cached_property
    def unfiltered(self) -> "ScoredDays":
        """The same days, with every payment as an arrival."""
        return ScoredDays(self.history, self.probabilities, self.config, self.history.amounts > 0)

    @cached_property
    def with_spot_checks(self) -> "ScoredDays":
        """The same days, with the declines that are drawn for a spot check among the arrivals."""
        if not (share := self.config.spot_check_share):
            return self
        eligible, ids = self.eligible.copy(), self.history.ids
        for row in np.flatnonzero(self.declined & (self.history.amounts > 0)):
            eligible[row] |= is_drawn_for_spot_check(ids[row], share)
        return ScoredDays(self.history, self.probabilities, self.config, eligible)

    @cached_property
    def label_weights(self) -> Floats:
        """What each row counts for in a total by the labels, since unknown is not "no fraud".

        The labelled rows stand in for the unlabelled. All weights are 0 if there are no labels.
        """
        known, is_usual = self.history.evidence.known, ~self.history.is_settled_by_desk
        share = known[is_usual].mean() if is_usual.any() else 1.0
        return np.where(is_usual, 1 / share, 1.0) * known if share else np.zeros(len(known))

    def overruled(self, declined: Flags) -> Flags:
        """What a policy would decline, after the rules have had their say."""
        return np.where(self._is_ruled, self.declined, declined)

    def reviewed(self, draws: Sequence[Draw]) -> Floats:
        """For each row, the share of draws in which it was reviewed."""
        return self.by_row([~np.isnan(each.opened) for each in draws])

    def waited(self, draws: Sequence[Draw]) -> Floats:
        """For each row, the mean seconds that it waited."""
        return self.by_row([each.waited for each in draws])

    def by_row(self, draws: Sequence[Floats | Flags]) -> Floats:
        """The mean over draws of a value of each arrival. It is 0 for the other rows."""
        means = np.zeros(len(self.history))
        means[self.eligible] = np.mean(draws, axis=0)
        return means

    def losses(self, costs: Costs, frauds: Floats, declined: Flags, draws: Sequence[Draw]) -> float:
        """The money lost in all, as a mean over draws."""
        amounts, reviewed, waited = self.history.amounts, self.reviewed(draws), self.waited(draws)
        return float(Losses.of(costs, amounts, frauds, declined, reviewed, waited).total.sum())

    @property
    def closing_time(self) -> float:
        """The analysts go on working until the last transaction's deadline."""
        return float(self.history.times[-1]) + self.config.desk.max_wait_seconds

    def by_day(self, values: Floats) -> Floats:
        """Add up a value of each row."""
        return np.bincount(self.day_of_row, values, len(self.days)).astype(float)

    @cached_property
    def uptime(self) -> Uptime:
        return find_uptime(self.history.times, self.config.desk.timezone)

    @cached_property
    def coverage(self) -> Floats:
        """How complete each day is, weighting its uptime by usual traffic. 95% counts as whole."""
        seconds = self.uptime.seconds
        usual = self.uptime.count(self.history.times).sum(0) / seconds.sum(0).clip(MINUTE)
        shares = seconds @ usual / (usual.mean() * DAY)
        return np.where(shares < 0.95, shares, 1.0)

    @cached_property
    def whole_days(self) -> float:
        """What a total is divided by to give a figure a day. A part day counts as its share."""
        return max(1.0, float(self.coverage.sum()))

    @cached_property
    def roster(self) -> Integers:
        return np.array(self.config.roster())

    @cached_property
    def mean_seconds(self) -> Floats:
        """The mean review time of each arrival."""
        return np.array(self.config.review_seconds)[self.class_indexes]

    @property
    def prices_per_second(self) -> Floats:
        return self.prices / self.mean_seconds

    def stream(self, seed: int) -> Arrivals:
        """The arrivals, with the review times that a desk with this seed would draw.

        Their period is a week.
        """
        if seed not in self._streams:
            times = self.arrivals.times
            of_week = seconds_of_week(times, self.config.desk.timezone)
            lengths = np.array([drawn_length(seed, each) for each in self.arrivals.ids])
            head_counts = planned_head_counts(self.config, times)
            seconds = lengths * self.mean_seconds
            bids = np.where(self.forced, np.inf, self.prices)
            self._streams[seed] = Arrivals(
                times, of_week, self.class_indexes, bids, seconds, head_counts
            )
        return self._streams[seed]

    def completed(self, seed: int, opened: Floats) -> Flags:
        """Which reviews count. `opened` is when each arrival's case opened, or NaN."""
        stream = self.stream(seed)
        if self.config.desk.horizon == "day":
            time_of_day = (stream.seconds_of_period + opened - stream.times) % DAY
            return np.asarray(time_of_day + stream.review_seconds <= DAY)
        return np.asarray(opened + stream.review_seconds <= self.closing_time)

    def tally(self, seed: int, opened: Floats) -> Tally:
        done = self.completed(seed, opened)
        frauds = np.nan_to_num(self.arrivals.evidence.targets) * self.label_weights[self.eligible]
        fraud = (self.arrivals.amounts * frauds)[done]
        days, count = self.day_numbers[done], len(self.days)
        sums = (np.bincount(days, each, count) for each in (None, self.prices[done], fraud))
        return Tally(*(each.astype(float) for each in sums))

    def expected(self, seed: int, draw: Draw) -> float:
        """The expected value reviewed in a day, less the fees for holding."""
        value = self.prices[self.completed(seed, draw.opened)].sum()
        return float(value - self.config.hold_fee_per_second * draw.waited.sum()) / self.whole_days


def planned_head_counts(config: Config, times: Floats) -> Integers:
    roster, of_week = np.array(config.roster()), seconds_of_week(times, config.desk.timezone)
    return np.asarray(roster[(of_week // MINUTE).astype(int) % len(roster)])
