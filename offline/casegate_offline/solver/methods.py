"""Every way to solve a problem, behind one call."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from casegate_engine.model.bundle.table import ThresholdTable
from casegate_engine.values.arrays import Integers
from casegate_engine.values.errors import CasegateError
from casegate_offline.progress import Progress, log, silent
from casegate_offline.solver import budget, exact
from casegate_offline.solver.method_names import MethodName
from casegate_offline.solver.paper import baselines, clusters, discrete
from casegate_offline.solver.paper.abstraction import AbstractSpace
from casegate_offline.solver.problem import Problem
from casegate_offline.solver.simulation import draw_episodes, mean_and_error

EPISODES = 300
MAX_CLUSTERS = 5000
ABSTRACTIONS: dict[MethodName, Callable[[Problem, int], Integers]] = {
    "order-stats": clusters.by_order_statistics,
    "stationary-clusters": clusters.by_stationary_solution,
    "random-clusters": clusters.at_random,
}
_SIMULATED_ARRIVALS = 5_000_000


@dataclass(frozen=True)
class Method:
    """A way to solve a problem, with its options."""

    name: MethodName = "exact"
    clusters: int | None = None
    time_step: float | None = None

    def __post_init__(self) -> None:
        if self.name not in get_args(MethodName):
            raise CasegateError(f"{self.name!r} is no method. Choose from {get_args(MethodName)}.")
        if self.clusters is not None and self.name not in ABSTRACTIONS:
            raise CasegateError(f"--clusters needs --method {', '.join(ABSTRACTIONS)}.")
        if self.time_step is not None and self.name not in ("discrete", *ABSTRACTIONS):
            raise CasegateError(f"--time-step needs --method discrete, {', '.join(ABSTRACTIONS)}.")
        if self.clusters is not None and not 1 <= self.clusters <= MAX_CLUSTERS:
            raise CasegateError(f"--clusters is {self.clusters}. Give 1 to {MAX_CLUSTERS}.")
        if self.time_step is not None and not 0 < self.time_step < float("inf"):
            raise CasegateError(f"--time-step is {self.time_step}. Give seconds above zero.")

    def cluster_count(self, problem: Problem) -> int:
        """By default ten an analyst, since each total needs a few to tell the mixes apart."""
        return self.clusters or min(1000, 10 * problem.analysts)

    def step(self, problem: Problem) -> float:
        """By default a second for each day of the plan, or less where arrivals are dense."""
        arrivals = sum(each.rates.peak() for each in problem.classes)
        return discrete.even_step(
            problem, self.time_step or 1 / max(1 / problem.days, 4 * arrivals)
        )


@dataclass(frozen=True)
class Solution:
    """The policy that a method found, and what it earns in a period."""

    method: MethodName
    #: None only where the caller asked the exact solver not to keep it.
    table: ThresholdTable | None
    #: What the method itself expects to earn, where it has such a figure.
    planned_value: float | None
    #: What its policy really earns in continuous time.
    value: float
    #: None where `value` is exact and not simulated.
    standard_error: float | None
    #: To find the policy, without valuing it.
    seconds: float


def choose_method(problem: Problem) -> Method:
    """Exact where it fits the budget, and otherwise the order-statistics abstraction."""
    cost = budget.exact(problem, keep_table=True)
    if cost.within(budget.EXACT_BUDGET):
        return Method("exact")
    log.info(
        "Solving %s states exactly would take about %s, over the budget of %s. Using order-stats.",
        f"{problem.states:,}",
        cost,
        budget.EXACT_BUDGET,
    )
    return Method("order-stats")


def check_size(problem: Problem, method: Method, *, keep_table: bool = True) -> None:
    """Refuse at once what would take too long or too much memory."""
    cost = budget.Cost()
    if method.name == "exact":
        cost = budget.exact(problem, keep_table=keep_table)
    if method.name in ("stationary", "stationary-clusters"):
        cost = budget.exact(replace(problem, horizon="rolling"))
    if method.name == "discrete":
        cost = budget.discrete(problem, method.step(problem))
    if method.name in ABSTRACTIONS:
        count = method.cluster_count(problem)
        cost += budget.abstraction(problem, method.step(problem), count)
    if method.name == "average-class":
        cost = budget.Cost(0, 20.0 * problem.states)
    if not cost.within(budget.LIMIT):
        raise CasegateError(
            f"{problem.analysts} analysts and {len(problem.classes)} classes make "
            f"{problem.states:,} states. With {method.name} that needs about {cost}, over the "
            f"limit of {budget.LIMIT}. Reduce the classes or the analysts, split the desk, or "
            "use --method grid."
        )


def solve(
    problem: Problem, method: Method, progress: Progress = silent, *, keep_table: bool = True
) -> Solution:
    check_size(problem, method, keep_table=keep_table)
    started = time.perf_counter()
    if method.name == "exact":
        optimum = exact.optimise(problem, problem.slot_starts() if keep_table else None, progress)
        seconds = time.perf_counter() - started
        return Solution("exact", optimum.table, optimum.value, optimum.value, None, seconds)
    planned, table = find_policy(problem, method, progress)
    seconds = time.perf_counter() - started
    return Solution(method.name, table, planned, *true_value(problem, table, progress), seconds)


def find_policy(
    problem: Problem, method: Method, progress: Progress = silent
) -> tuple[float | None, ThresholdTable]:
    """The planned value and the table, for any method but the exact one."""
    step = method.step(problem)
    match method.name:
        case "first-come":
            return None, baselines.first_come(problem)
        case "stationary":
            return baselines.stationary(problem)
        case "average-class":
            return baselines.average_class(problem)
        case "grid":
            episodes = draw_episodes(problem, _episodes(problem), seed=1)
            return None, baselines.grid(problem, lambda t: episodes.earnings(t).mean(), progress)
        case "discrete":
            return discrete.iterate(problem, discrete.GroundSpace(problem, step), step, progress)
    progress("Clustering states")
    count = method.cluster_count(problem)
    own = count >= problem.states
    labels = np.arange(problem.states) if own else ABSTRACTIONS[method.name](problem, count)
    space = AbstractSpace(problem, step, labels)
    return discrete.iterate(problem, space, step, progress)


def true_value(
    problem: Problem, table: ThresholdTable, progress: Progress = silent
) -> tuple[float, float | None]:
    """What a table earns, and the standard error of that where it had to be simulated."""
    if budget.exact(problem).within(budget.EVALUATION_BUDGET):
        return exact.evaluate(problem, table, progress), None
    progress("Simulating")
    return mean_and_error(draw_episodes(problem, _episodes(problem)).earnings(table))


def _episodes(problem: Problem) -> int:
    arrivals = problem.period_seconds * sum(each.rates.average() for each in problem.classes)
    return max(3, min(EPISODES, int(_SIMULATED_ARRIVALS / max(arrivals, 1))))
