"""What analysts are worth: in number, and by the hour. Each figure is the model, solved again."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from msgspec import Struct, structs

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.settings import WEEKDAYS, Shift
from casegate_engine.values.arrays import Integers
from casegate_engine.values.daytime import MINUTES_A_DAY
from casegate_engine.values.errors import CasegateError
from casegate_offline.evaluation.usual_days import UsualDay, UsualDays
from casegate_offline.progress import Progress, silent
from casegate_offline.solver import budget
from casegate_offline.solver.exact import optimise
from casegate_offline.solver.problem import Problem, desk_problem

_HOURS = 24


class TeamValue(Struct, frozen=True):
    #: The peak head count. With shifts, every staffed minute gains or loses the same number.
    analysts: int
    value_per_day: float
    one_more_per_day: float
    #: With costs: what the model expects to lose. The value is then what reviews save.
    loss_per_day: float | None
    #: How many transactions wait for their decision, and for how long in all.
    held_per_day: float
    hours_held_per_day: float


class HourValue(Struct, frozen=True):
    hour: int
    #: From one more analyst in this hour alone, every day, who finishes the case open at its end.
    gain_per_day: float


class StaffingStudy(Struct, frozen=True):
    """What the planned team is worth, beside other team sizes and an extra analyst by hour."""

    bundle: str
    analysts: int
    value_per_day: float
    one_more_per_day: float
    head_counts: tuple[TeamValue, ...]
    #: The best first.
    hours: tuple[HourValue, ...]


def study_staffing(
    bundle: Bundle, head_counts: Iterable[int] | None = None, progress: Progress = silent
) -> StaffingStudy:
    problem = desk_problem(bundle.config, bundle.rates, bundle.prices)
    planned, roster = problem.analysts, np.array(problem.head_counts)
    around = planned + np.arange(-5, 6) * max(1, round(planned / 10))
    wanted = sorted(head_counts or around[around > 0].tolist())

    def staffed(counts: Integers) -> Problem:
        return replace(problem, head_counts=tuple(counts.clip(0).tolist()))

    sizes = sorted({each + more for each in (*wanted, planned) for more in (0, 1)})
    problems = [staffed(roster + (size - planned) * (roster > 0)) for size in sizes]
    hour_of = np.arange(len(roster)) * _HOURS // MINUTES_A_DAY % _HOURS
    problems += [staffed(roster + (hour_of == hour)) for hour in range(_HOURS)]
    cost = sum(map(budget.exact, problems), budget.Cost())
    if not cost.within(budget.LIMIT):
        raise CasegateError(
            f"This solves {len(problems)} problems of up to {max(p.states for p in problems):,} "
            f"states, which needs about {cost}. Narrow --analysts, or reduce the classes."
        )
    usual_days = UsualDays(bundle) if bundle.config.desk.max_wait_seconds else None
    days = []
    for done, each in enumerate(problems):
        progress("Solving for each team", done / len(problems))
        days.append(_usual_day(each, bundle, usual_days))
    values = [each.value - bundle.manifest.plan.forced_premium for each in days]
    by_size = dict(zip(sizes, values, strict=False))
    gains = [
        HourValue(hour, value - by_size[planned]) for hour, value in enumerate(values[-_HOURS:])
    ]
    unreviewed = bundle.manifest.history.unreviewed_loss_per_day

    def team(size: int) -> TeamValue:
        loss = None if unreviewed is None else unreviewed - by_size[size]
        day, one_more = days[sizes.index(size)], by_size[size + 1] - by_size[size]
        return TeamValue(size, by_size[size], one_more, loss, day.held, day.hours_held)

    return StaffingStudy(
        bundle.id,
        planned,
        team(planned).value_per_day,
        team(planned).one_more_per_day,
        tuple(map(team, wanted)),
        tuple(sorted(gains, key=lambda each: -each.gain_per_day)),
    )


def _usual_day(problem: Problem, bundle: Bundle, usual_days: UsualDays | None) -> UsualDay:
    if usual_days is None:
        return UsualDay(optimise(problem).value / problem.days, 0.0, 0.0)
    table = optimise(problem, problem.slot_starts()).table
    assert table
    desk = structs.replace(bundle.config.desk, analysts=None)
    config = structs.replace(bundle.config, desk=desk, shifts=tuple(_shifts(problem.head_counts)))
    return usual_days.of(replace(bundle, table=table).amended(config=config))


def _shifts(roster: Sequence[int]) -> Iterator[Shift]:
    """Shifts that add up to a roster of one day or of a week."""
    for day, minutes in enumerate(np.reshape(roster, (-1, MINUTES_A_DAY))):
        days = WEEKDAYS if len(roster) == MINUTES_A_DAY else (WEEKDAYS[day],)
        edges = [0, *(np.flatnonzero(np.diff(minutes)) + 1).tolist(), MINUTES_A_DAY]
        for ends in pairwise(edges):
            start, end = (f"{each // 60:02}:{each % 60:02}" for each in ends)
            yield Shift(start, end, int(minutes[ends[0]]), days)
