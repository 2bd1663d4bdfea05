"""Value iteration in discrete time: the paper's Algorithms 1 and 2, in vectorised NumPy.

Within a step, reviews end first. Then at most one transaction arrives, at the rates of the step's
start, and is decided at its end:

    Q(n, t) = sum_m P(m | n) (Q(m, t') + free(m) sum_k chance_k(t) fin_k(t') phi_k(T(m, k, t')))
    T(m, k, t') = (Q(m, t') - Q(m + e_k, t')) / fin_k(t')

The two algorithms are this one loop, over the states themselves or over clusters of them.
"""

import math
from collections import defaultdict
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.stats import binom

from casegate_engine.model.bundle.table import ThresholdTable
from casegate_engine.values.arrays import Floats, Integers
from casegate_offline.progress import Progress
from casegate_offline.solver.horizon import settle
from casegate_offline.solver.problem import Problem
from casegate_offline.solver.states import enumerate_states

#: Outcomes of a step that are less likely than this are left out.
NEGLIGIBLE = 1e-14


class Space(Protocol):
    """What value iteration runs over: the states themselves, or clusters of them."""

    size: int
    #: The row of each state, or None where each is its own.
    clusters: Integers | None

    def losses(self, values: Floats, head_count: int) -> Floats:
        """(classes, rows) the value given up by accepting. The rows are the first of `size`."""

    def free(self, head_count: int) -> Floats:
        """(rows,) the weight of states that have a free analyst."""

    def after_endings(self, values: Floats) -> Floats:
        """The expected values, once a step's reviews have ended."""


def even_step(problem: Problem, seconds: float) -> float:
    """The longest step up to `seconds` that divides the day."""
    return problem.day_seconds / math.ceil(problem.day_seconds / seconds - 1e-9)


def ending_chances(problem: Problem, step: float) -> Floats:
    """(classes, busy, ended) the chance that so many of a class's reviews end within a step."""
    counts = np.arange(problem.analysts + 1)
    each = -np.expm1(-step * problem.review_rates)
    return np.asarray(binom.pmf(counts, counts[:, None], each[:, None, None]))


class GroundSpace:
    """Algorithm 1: every state stands for itself."""

    clusters: Integers | None = None

    def __init__(self, problem: Problem, step: float) -> None:
        states = enumerate_states(problem.analysts, len(problem.classes))
        self.size = len(states)
        self._up = states.up.astype(np.intp)
        self._free = {
            count: (np.arange(problem.open_states()) < problem.open_states(count)).astype(float)
            for count in set(problem.head_counts)
        }
        by_class = zip(ending_chances(problem, step), states.counts, states.down, strict=True)
        self._endings = [_ending_matrix(*each) for each in by_class]

    def losses(self, values: Floats, head_count: int) -> Floats:
        return values[: self._up.shape[1]] - values[self._up]

    def free(self, head_count: int) -> Floats:
        return self._free[head_count]

    def after_endings(self, values: Floats) -> Floats:
        for matrix in self._endings:
            values = matrix @ values
        return values


def _ending_matrix(chances: Floats, counts: Integers, down: Integers) -> sparse.csr_array:
    own = np.arange(len(counts))
    reached: Integers = own
    matrix = sparse.csr_array((len(own), len(own)))
    for ended in range(np.flatnonzero(chances.max(axis=0) > NEGLIGIBLE)[-1] + 1):
        matrix += sparse.csr_array((chances[counts, ended], (own, reached)), matrix.shape)
        reached = down[reached]
    matrix.eliminate_zeros()
    return matrix


def iterate(
    problem: Problem, space: Space, step: float, progress: Progress
) -> tuple[float, ThresholdTable]:
    """Return the planned value, and the thresholds of the step in the middle of each slot."""
    times = np.linspace(0, problem.period_seconds, round(problem.period_seconds / step) + 1)
    rates = problem.rates_at(times[:-1] + 1e-9 * step)
    total = np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)
    finishing = problem.finishing_at(times[1:])
    weights = rates / total * -np.expm1(-total * step) * finishing
    divisors = np.maximum(finishing, 1e-200)[:, :, None]
    head_counts = problem.head_counts_at(times[1:] - 1e-9 * step).tolist()

    starts = problem.slot_starts()
    middles = problem.slot_middles(starts)
    slots = defaultdict(list)
    for slot, middle in enumerate(middles):
        # In the last step nothing can finish, so its thresholds say nothing.
        slots[max(min(int(middle / step), len(rates) - 2), 0)].append(slot)
    planned = problem.head_counts_at(middles).tolist()
    rows = len(space.free(problem.analysts))
    table = np.zeros((len(starts), rows, len(problem.classes)), np.float32)

    def sweep(final: Floats, steps: int = len(rates)) -> None:
        values = final.copy()
        for at in reversed(range(steps)):
            for slot in slots.get(at, ()):
                table[slot] = np.maximum(space.losses(values, planned[slot]) / divisors[at], 0).T
                progress("Solving", 1 - at / len(rates))
            thresholds = space.losses(values, head_counts[at]) / divisors[at]
            surplus = [
                c.prices.shortage(row) for c, row in zip(problem.classes, thresholds, strict=True)
            ]
            values[:rows] += space.free(head_counts[at]) * (weights[at] @ surplus)
            values = space.after_endings(values)
            if problem.starts_idle(at * step):
                values[:] = values[0]
        final[:] = values

    values = np.zeros(space.size)
    if problem.horizon == "rolling" and problem.days > 1:
        # The week ends where it starts, and its first day nearly settles the values there.
        sweep(values, len(rates) // problem.days)
    value = settle(problem, values, sweep)
    return value, ThresholdTable(starts, table, space.clusters)
