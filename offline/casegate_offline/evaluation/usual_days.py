"""What a desk that lets transactions wait would do on days like its training days.

The paper's solver values a desk with no wait exactly. With one, the real desk is run on arrivals
that are drawn from the bundle's own model.
"""

from dataclasses import dataclass

import numpy as np

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.state import CompletionRule, DeskState, Undecided
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.records import Decision
from casegate_engine.values.daytime import DAY, FIRST_MONDAY, HOUR, WEEK
from casegate_offline.solver.problem import desk_problem
from casegate_offline.solver.simulation import draw_episodes

# Only the best arrivals are drawn, up to so many times the work that the team can do.
_WORK_OFFERED = 4


@dataclass(frozen=True)
class UsualDay:
    #: The prices of its reviews, less the fees for holding.
    value: float
    held: float
    hours_held: float


class UsualDays:
    """A week of arrivals, after a warm-up. Every team meets the same ones, which cancels noise."""

    def __init__(self, bundle: Bundle) -> None:
        config = bundle.config
        problem = desk_problem(config, bundle.rates, bundle.prices)
        self._warm_up_seconds = 2 * config.desk.max_wait_seconds // DAY * DAY + DAY
        seconds = self._warm_up_seconds + WEEK
        stream = draw_episodes(problem, int(seconds // problem.period_seconds) + 1).stream
        stream = stream.where(stream.times < seconds)
        lengths = np.array(config.review_seconds)[stream.class_indexes]
        order = np.argsort(-stream.prices / lengths)
        most = _WORK_OFFERED * (problem.analysts + 1) * seconds
        self._stream = stream.where(
            np.isin(np.arange(len(order)), order[lengths[order].cumsum() < most])
        )

    def of(self, bundle: Bundle) -> UsualDay:
        """`bundle` may have another team, with its own thresholds."""
        config, stream = bundle.config, self._stream
        state = DeskState("usual days", bundle.id, bundle.id, clock=FIRST_MONDAY)
        desk = Desk(state, bundle.in_utc(), CompletionRule("simulated"))
        amounts, wait, records = [0.0, *config.bounds], config.desk.max_wait_seconds, []
        columns = (
            each.tolist()
            for each in (stream.times + FIRST_MONDAY, stream.class_indexes, stream.prices)
        )
        for number, (time, k, price) in enumerate(zip(*columns, strict=True)):
            records += desk.advance(time)
            records += desk.offer(
                Undecided(str(number), amounts[k], 0.0, price, k, time, time + wait)
            )
        start = FIRST_MONDAY + self._warm_up_seconds
        records += desk.advance(start + WEEK)
        decisions = [each for each in records if type(each) is Decision and each.time >= start]
        waited = np.array([each.waited for each in decisions])
        value = sum(each.price for each in decisions if each.analyst)
        value -= config.hold_fee_per_second * float(waited.sum())
        return UsualDay(
            value / 7, int(np.count_nonzero(waited)) / 7, float(waited.sum()) / HOUR / 7
        )
