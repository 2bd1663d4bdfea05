"""A compiled simulation of a desk, for baselines. A test checks it against `Desk`."""

import heapq
from dataclasses import dataclass, fields
from typing import Literal, Self

import numpy as np

from casegate_engine.model.bundle.table import ThresholdTable
from casegate_engine.values.arrays import Flags, Floats, Integers, compiled
from casegate_offline.solver.problem import Problem
from casegate_offline.solver.states import numbering

ReviewShape = Literal["exponential", "fixed", "lognormal"]


@dataclass(frozen=True)
class Arrivals:
    """Arrivals in time order, with one entry for each in every array."""

    times: Floats
    #: The second of the period.
    seconds_of_period: Floats
    class_indexes: Integers
    prices: Floats
    #: How long each review would take.
    review_seconds: Floats
    head_counts: Integers

    def where(self, kept: Flags | Integers) -> Self:
        return type(self)(*(getattr(self, each.name)[kept] for each in fields(self)))


def admit(stream: Arrivals, table: ThresholdTable) -> Flags:
    """Which arrivals a desk takes, starting idle and with no waiting."""
    _, rows, classes = table.values.shape
    analysts = int(stream.head_counts.max(initial=1))
    by_state = rows > 1
    return _admit(
        stream.times,
        stream.class_indexes,
        stream.prices,
        stream.review_seconds,
        stream.head_counts,
        np.searchsorted(table.starts, stream.seconds_of_period, side="right") - 1,
        table.values,
        np.empty(0, np.uint32) if table.clusters is None else table.clusters,
        numbering(analysts, classes) if by_state else np.zeros((classes, analysts + 1), np.int64),
    )


@compiled()
def _admit(
    times: Floats,
    class_indexes: Integers,
    prices: Floats,
    seconds: Floats,
    head_counts: Integers,
    slots: Integers,
    thresholds: Floats,
    clusters: Integers,
    weights: Integers,
) -> Flags:
    taken = np.zeros(len(times), np.bool_)
    busy = np.zeros(len(weights), np.int64)
    cases = [(np.inf, 0)]  # The sentinel never ends.
    for arrival in range(len(times)):
        while cases[0][0] <= times[arrival]:
            busy[heapq.heappop(cases)[1]] -= 1
        if len(cases) > head_counts[arrival]:
            continue
        row = total = 0
        for k in range(len(busy)):
            total += busy[k]
            row += weights[k, total]
        if len(clusters):
            row = clusters[row]
        class_index = class_indexes[arrival]
        if prices[arrival] >= thresholds[slots[arrival], row, class_index]:
            taken[arrival] = True
            busy[class_index] += 1
            heapq.heappush(cases, (times[arrival] + seconds[arrival], class_index))
    return taken


@dataclass(frozen=True)
class Episodes:
    """Drawn periods, end to end. Policies are compared on the same ones, to cancel noise."""

    stream: Arrivals
    #: The episode of each arrival, and what it earns if taken.
    numbers: Integers
    rewards: Floats
    count: int

    def earnings(self, table: ThresholdTable) -> Floats:
        earned = self.rewards * admit(self.stream, table)
        return np.bincount(self.numbers, earned, self.count).astype(float)


def draw_episodes(
    problem: Problem, count: int, seed: int = 0, shape: ReviewShape = "exponential"
) -> Episodes:
    """A rolling desk carries its cases into the next episode, after a warm-up.

    Otherwise each episode starts idle, and only reviews done by its end earn anything.
    """
    random = np.random.default_rng(seed)
    rolls = problem.horizon == "rolling"
    warm_up = (
        int(np.ceil(3 / (problem.review_rates.min() * problem.period_seconds))) if rolls else 0
    )
    span = (count + warm_up) * problem.period_seconds
    parts = []
    for class_index, each in enumerate(problem.classes):
        peak = each.rates.peak()
        times = random.uniform(0, span, random.poisson(peak * span))
        times = times[
            random.uniform(0, peak, len(times)) < each.rates.at(times / problem.period_seconds % 1)
        ]
        parts.append(
            (times, np.full(len(times), class_index), each.prices.draw(random, len(times)))
        )
    times, class_indexes, prices = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(times)
    times, class_indexes, prices = times[order], class_indexes[order], prices[order]

    numbers, seconds_of_period = np.divmod(times, problem.period_seconds)
    seconds = _review_lengths(random, shape, len(times)) / problem.review_rates[class_indexes]
    counted = numbers >= warm_up
    if not rolls:
        left = problem.day_seconds - seconds_of_period % problem.day_seconds
        counted, seconds = seconds <= left, np.minimum(seconds, left)
    stream = Arrivals(
        times,
        seconds_of_period,
        class_indexes,
        prices,
        seconds,
        problem.head_counts_at(seconds_of_period),
    )
    return Episodes(stream, np.maximum(numbers - warm_up, 0).astype(int), prices * counted, count)


def _review_lengths(random: np.random.Generator, shape: ReviewShape, count: int) -> Floats:
    """Lengths of mean 1. The lognormal has sigma 1, so it varies more than the exponential."""
    if shape == "fixed":
        return np.ones(count)
    return (
        random.lognormal(-0.5, 1, count) if shape == "lognormal" else random.exponential(1, count)
    )


def mean_and_error(values: Floats) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))
