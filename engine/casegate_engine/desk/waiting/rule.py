"""The rule for waiting: what to hold, what to let go, and whom a free analyst takes.

1. A transaction is worth its place if its price covers what its review would take from later
   arrivals, and the fee for its wait. Both rise with the load, as the `plan` says.
2. A cheaper one is kept in reserve, since it can still be let go if better ones come. It must cover
   half of what its review would take, and the fee for half of a whole wait besides.
3. Whenever anything changes, the lowest prices are let go until the rest are worth their places.
   So is any transaction whose deadline comes before an analyst does.
4. A seat is worth less to later arrivals when they can wait for it. So the paper's thresholds are
   lowered by the ratio of the plan's rates with and without waiting, which is 1 with no wait.
5. A free analyst takes the most surplus per second of review, weighed by how near the deadline is.

The constants did best on the IEEE-CIS training days, with and without a made-up surge. None of them
matters by more than about 1%.
"""

import math

from casegate_engine.desk.state import DeskState, Undecided
from casegate_engine.desk.waiting.plan import PLAN_MINUTES, Planner, Staffing, Step
from casegate_engine.desk.waiting.room import WaitingRoom
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.values.daytime import MINUTE, local_minutes_from_monday, minute_of_week

_RESERVE_SHARE = 0.5
_DISCOUNT_EXPONENT = 0.75
# A deadline's urgency is exp(-work / scale), where the work is what can be done before it. The
# scale is this share of the work in a full wait, plus this many reviews.
_URGENT_SHARE, _URGENT_REVIEWS = 0.25, 2
# A price under this share of the usual rate is a reserve, whose deadline does not hurry it.
_FIRM_SHARE = 0.7
_PLAN_SECONDS = PLAN_MINUTES * MINUTE


class WaitingRule:
    """For a bundle that lets transactions wait."""

    def __init__(
        self, bundle: Bundle, steady_seconds: int, state: DeskState, room: WaitingRoom
    ) -> None:
        config, self._state, self._room = bundle.config, state, room
        self._planner = planner = Planner(bundle, steady_seconds)
        self._zone, self._wait_seconds = config.desk.timezone, config.desk.max_wait_seconds
        self._review_seconds, self._forecast = config.review_seconds, planner.forecast
        #: The plan changes only at multiples of this.
        self.step_seconds = planner.step_seconds
        #: By class, the least price of an arrival that counts towards a surge.
        self.contending_prices = planner.forecast.contending_prices
        self._reserve_fee = _RESERVE_SHARE * planner.fee * self._wait_seconds
        work = planner.forecast.most_worked_in(math.ceil(self._wait_seconds / MINUTE))
        self._urgent_work = _URGENT_SHARE * work + _URGENT_REVIEWS * planner.forecast.mean_seconds
        self._planned_for: object = None
        self._steps: list[Step] = []

    def replan(self) -> None:
        """Take up the plan for the present time, team and surge."""
        state, surge = self._state, self._state.surge
        start = state.clock // _PLAN_SECONDS * _PLAN_SECONDS
        if surge.since not in (None, start):
            first = minute_of_week(surge.since or 0.0, self._zone)
            expected = self._forecast.contenders(first, PLAN_MINUTES)
            surge.close_stretch(expected, _PLAN_SECONDS, self._wait_seconds)
        surge.since = start
        staffing = None if state.analysts is None else Staffing(state.analysts, state.staffed_at)
        if self._planned_for != (inputs := (start, staffing, surge.factor)):
            self._planned_for, self._steps = inputs, self._planner.plan(*inputs)
        self._step = self._steps[int((state.clock - start) // self.step_seconds)]
        self._least_by_load: dict[int, list[float]] = {}

    def discounted(self, thresholds: list[float]) -> list[float]:
        step = self._step
        rate, without = step.at(len(self._state.cases), step.rates, step.rates_without_waiting)
        discount: float = min((rate + 1e-12) / (without + 1e-12), 1.0) ** _DISCOUNT_EXPONENT
        return [each * discount for each in thresholds]

    def least_to_hold(self) -> list[float]:
        """By class, the least price that is worth a new place, or takes that of another."""
        prices, seconds = self._least_prices(len(self._state.waiting)), self._review_seconds
        if not self._room.cheapest:
            return prices
        worst = min([each.price / seconds[k] for k, each in self._room.cheapest.items()])
        return list(map(min, prices, [worst * (1 + 1e-9) * each for each in seconds]))

    def hold(self, new: Undecided) -> bool:
        """Put a transaction in the room, unless no analyst comes before its deadline."""
        if is_in_time := new.deadline >= self._step.staffed_from:
            new.least_rate = _FIRM_SHARE * self._step.usual_rate
            self._room.add(new)
        return is_in_time

    def hopeless(self) -> Undecided | None:
        """One that waits, and should be let go."""
        room, least = self._room, self._least_prices(len(self._state.waiting) - 1)
        if room.first_due and room.first_due.deadline < self._step.staffed_from:
            return room.first_due
        failing = [each for k, each in room.cheapest.items() if each.price < least[k]]
        return min(failing, key=room.worth) if failing else None

    def slack(self, deadline: float) -> float:
        """The planned work before a deadline, in units that each make it matter e times less."""
        minute = local_minutes_from_monday(deadline, self._zone)
        return self._forecast.worked_by(minute) / self._urgent_work

    def _least_prices(self, others: int) -> list[float]:
        """By class, the least price that is worth a place beside so many others."""
        step = self._step
        load = others + min(len(self._state.cases), step.head_count)
        if (found := self._least_by_load.get(load)) is None:
            rate, fee = step.at(load, step.rates, step.fees)
            taken = [rate * seconds for seconds in self._review_seconds]
            found = [fee + min(each, _RESERVE_SHARE * each + self._reserve_fee) for each in taken]
            self._least_by_load[load] = found
        return found
