"""What a method will cost, known before it starts. The speeds are those of two modest cores."""

from dataclasses import dataclass

from casegate_offline.solver.exact import stages_a_period
from casegate_offline.solver.horizon import periods_to_settle
from casegate_offline.solver.problem import Problem


@dataclass(frozen=True)
class Cost:
    """Estimated time and peak memory. Adding two gives the cost of running one after the other."""

    seconds: float = 0.0
    memory_bytes: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, max(self.memory_bytes, other.memory_bytes))

    def within(self, limit: "Cost") -> bool:
        return self.seconds <= limit.seconds and self.memory_bytes <= limit.memory_bytes

    def __str__(self) -> str:
        return f"{self.seconds:,.0f} s and {self.memory_bytes / 1e9:,.2f} GB"


#: Beyond this a method is refused.
LIMIT = Cost(3600, 8e9)
#: Within this, `train` solves exactly. The memory is mostly the table, which every worker holds.
EXACT_BUDGET = Cost(120, 0.15e9)
#: Within this, a policy is evaluated exactly. Beyond it, it is simulated.
EVALUATION_BUDGET = Cost(30, 1e9)


def _cells(problem: Problem) -> float:
    return float(problem.states * len(problem.classes))


def table(problem: Problem) -> float:
    return 4 * problem.slots * _cells(problem)


def exact(problem: Problem, *, keep_table: bool = False) -> Cost:
    stages = stages_a_period(problem)
    seconds = stages * periods_to_settle(problem) * (4e-9 * _cells(problem) + 3e-7)
    memory = 70 * _cells(problem) + 16 * stages * len(problem.classes)
    return Cost(seconds, memory + keep_table * table(problem))


def discrete(problem: Problem, step: float) -> Cost:
    loop = _iteration(problem, step, 6e-8 * _cells(problem))
    return loop + Cost(0, 200 * _cells(problem) + table(problem))


def abstraction(problem: Problem, step: float, clusters: int) -> Cost:
    states, classes = float(problem.states), len(problem.classes)
    seconds = states * (2.5e-6 * classes + 2e-10 * problem.analysts * clusters)
    memory = states * (4 * problem.analysts + 40) + 20 * _cells(problem) + 40 * clusters**2
    return Cost(seconds, memory) + _iteration(problem, step, 1e-7 * clusters * classes)


def _iteration(problem: Problem, step: float, seconds_a_step: float) -> Cost:
    steps, classes = problem.period_seconds / step, len(problem.classes)
    seconds = steps * periods_to_settle(problem) * (seconds_a_step + 2e-5 * classes)
    return Cost(seconds, 60 * steps * classes)
