"""The desk: events in, records out, with no clock, I/O or random state of its own.

1. Each transaction gets exactly one decision. In order: `auto`; rejected as `stale`, as
   `no_value`, as `no_analyst`, as `below_threshold`; accepted. A team's list or rule comes first:
   it approves or declines, or forces a review, which goes before all others whatever its price.
2. The clock is the latest event time seen. When it moves on, the cases and deadlines that it
   passes end in order, each at its own time. It goes back only to undo a wrong time (`clock_skew`).
3. A repeated id, or a completion for a case that is not open, is dropped and counted.
4. No case opens while the busy count is at or above the head count. Lowering the head
   count ends no case.
5. A case ends when it is reported or expires; in a simulation, after its drawn length.
6. Where waiting is allowed, a transaction that is not accepted at once waits for an analyst, for
   as long as `waiting/rule.py` finds it worth its place. It is rejected by its deadline.
7. With costs, a decision has an action: review if accepted, decline if `auto`, and otherwise the
   cheaper of approve and decline.
8. A decline that is drawn for a spot check is accepted instead, if an analyst is free.
9. A case's final action follows its verdict. If it expires, the costs decide.
10. Switching bundles keeps cases, waiting transactions, profiles and lists.
"""

import math
from bisect import bisect_right

from casegate_engine.desk.clock_skew import FAR_SECONDS, clamping, weigh
from casegate_engine.desk.inputs import ReviewEnded, SetClock, StaffingChange, Tick, Transaction
from casegate_engine.desk.lists import Listing, Lists
from casegate_engine.desk.load import Load
from casegate_engine.desk.policy import Policy
from casegate_engine.desk.recorder import Output, Recorder
from casegate_engine.desk.seen_ids import SeenIds
from casegate_engine.desk.state import (
    Case,
    CompletionRule,
    DeskState,
    Undecided,
    is_drawn_for_spot_check,
)
from casegate_engine.desk.waiting.plan import WAITING_ROOM
from casegate_engine.desk.waiting.room import WaitingRoom
from casegate_engine.desk.waiting.rule import WaitingRule
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.profiles.store import ProfileStore
from casegate_engine.schema.records import (
    Decision,
    Outcome,
    Reason,
    Verdict,
)
from casegate_engine.schema.rules import Rule

#: What stays true until the desk does anything but reject. The fast path asks for it very often,
#: so it is a plain tuple, which is quicker to make than a named one.
#: 1. The time until which no case ends and no threshold changes.
#: 2. By class, the price under which a transaction is rejected at once.
#: 3. The thresholds, or None if nobody is free.
#: 4. The busy counts.
Lull = tuple[float, list[float], list[float] | None, dict[str, int]]


class Desk:
    """One team of analysts: who is busy, what waits, and which ids it has seen."""

    def __init__(
        self,
        state: DeskState,
        bundle: Bundle,
        completion_rule: CompletionRule,
        seen: SeenIds | None = None,
        profile_store: ProfileStore | None = None,
        lists: Lists | None = None,
    ) -> None:
        self.state = state
        self.seen = seen or SeenIds()
        #: The decider updates these two itself, since it needs them before the desk steps.
        self.profile_store = profile_store or ProfileStore()
        self.lists = lists or Lists()
        self._completion_rule = completion_rule
        #: Transactions that got an analyst or wait for one, each after its row among the scores.
        #: The caller, which scored them, fills in their contributions and entities.
        self.to_describe: list[tuple[int, Undecided]] = []
        #: Cases that have just ended in a verdict of fraud, each after its id. The caller counts
        #: them in the profiles. It empties both lists.
        self.confirmed_frauds: list[tuple[str, Case]] = []
        #: Whether a transaction that starts to wait gets a record of that.
        self.announces_holds = False
        self.room = WaitingRoom(state)
        self._adopt(bundle)

    def step(
        self, event: Transaction | ReviewEnded | StaffingChange | Tick | SetClock
    ) -> list[Output]:
        if isinstance(event, Transaction):
            return [] if self.is_repeat(event.id) else self.admit(event)
        if isinstance(event, ReviewEnded):
            self._finish(event)
        elif isinstance(event, StaffingChange):
            self._advance(self._trusted(event.time))
            self.state.analysts, self.state.staffed_at = event.analysts, self.state.clock
            self.state.staffed_by = event.by
            self._replan()
            self._tend(has_analysts=True)
        else:
            self._pass_time(event)
        return self._recorder.take()

    def is_repeat(self, id_: str) -> bool:
        """Count a repeated id, or remember a new one."""
        state = self.state
        repeated = id_ in state.cases or id_ in state.waiting or not self.seen.add(id_)
        state.duplicates += repeated
        return repeated

    def see_all_if_new(self, ids: list[str]) -> bool:
        """Remember these ids, if `is_repeat` would be false for every one. Otherwise do nothing."""
        distinct = set(ids)
        are_new = all(e.keys().isdisjoint(distinct) for e in (self.state.cases, self.state.waiting))
        return are_new and len(distinct) == len(ids) and self.seen.add_all_if_new(ids)

    def admit(self, transaction: Transaction) -> list[Output]:
        """Take a transaction that is no repeat."""
        state, time, amount = self.state, transaction.time, transaction.amount
        if state.skew_check or time > state.clock + FAR_SECONDS:
            time = self._trusted(time, votes=True)
        self._advance(time)
        if state.skew_check and state.skew_check.agreeing > 1:
            self._tend(has_analysts=True)
        price = self._config.price(transaction.probability, amount)
        class_index = bisect_right(self._bounds, amount)
        deadline = state.clock + self._wait_seconds
        new = Undecided(
            transaction.id,
            amount,
            transaction.probability,
            price,
            class_index,
            state.clock,
            deadline,
            paid_at=transaction.time,
        )
        is_stale = time < state.clock - FAR_SECONDS
        if transaction.rule:
            self._overrule(new, transaction.rule, is_stale=is_stale)
        elif self._config.is_auto(transaction.probability, amount):
            self._turn_away(new, "auto_review")
        elif is_stale:
            self._decide(new, "stale")
        elif price <= 0:
            self._turn_away(new, "no_value")
        else:
            self._offer(new)
        if new.id in state.cases or new.id in state.waiting:
            self.to_describe.append((transaction.row, new))
        return self._recorder.take()

    def offer(self, arrival: Undecided) -> list[Output]:
        """Take an arrival that has its price already, and came at the present time."""
        self._offer(arrival)
        return self._recorder.take()

    def advance(self, time: float) -> list[Output]:
        """Move the clock on to a time that needs no check for skew."""
        self._advance(time)
        return self._recorder.take()

    def lull(self) -> Lull:
        """What holds for as long as the desk does nothing but reject."""
        until = -math.inf if self.state.skew_check else self._next_due()
        if until > self._next_change:
            # That is less than `FAR_SECONDS` away, so no time in a lull can be a jump.
            until = self._next_change
        rejects_under = self.thresholds or self._never
        if self._waiting_rule:
            rejects_under = list(map(min, rejects_under, self._least_to_hold()))
        return until, rejects_under, self.thresholds, self._load.busy

    def switch(self, bundle: Bundle) -> list[Output]:
        self._adopt(bundle)
        self.keep_profiles()
        self._tend()
        return self._recorder.take()

    def keep_profiles(self) -> None:
        """Start keeping whichever of the bundle's profiles the desk does not have."""
        state = self.state
        state.profiles_made = self.profile_store.adopt(
            self.bundle.config, state.clock, state.profiles_made
        )
        state.profiles = self.profile_store.states

    @property
    def busy(self) -> dict[str, int]:
        return self._load.busy

    @property
    def head_count(self) -> int:
        return self._policy.head_count(self.state.clock, self.state.analysts)

    def _adopt(self, bundle: Bundle) -> None:
        """Take up a bundle: sort cases into its classes, and price what waits by its costs."""
        config = bundle.config
        self.bundle = bundle
        self.state.bundle = bundle.id
        self.seen.remember_at_most(config.desk.remembered_ids)
        self._policy = Policy(bundle)
        self._config, self._recorder = config, Recorder(self.state, config)
        self._bounds, self._names = config.bounds, config.class_names
        self._review_seconds = config.review_seconds
        self._wait_seconds = config.desk.max_wait_seconds
        self._spot_check_share = config.spot_check_share
        self._never = [math.inf] * len(self._names)
        steady_seconds = self._policy.steady_seconds
        self._waiting_rule = None
        if self._wait_seconds:
            self._waiting_rule = WaitingRule(bundle, steady_seconds, self.state, self.room)
        self._steady_seconds = (
            self._waiting_rule.step_seconds if self._waiting_rule else steady_seconds
        )
        #: By class, the least price of an arrival that counts towards a surge. None without a wait.
        self.contending_prices = (
            self._waiting_rule.contending_prices if self._waiting_rule else None
        )
        self._load = Load(self.state.cases, config)
        for undecided in self.state.waiting.values():
            undecided.class_index = bisect_right(self._bounds, undecided.amount)
            undecided.price = config.price(undecided.probability, undecided.amount)
        self._index_room()
        self._replan()

    def _index_room(self) -> None:
        self.room.index(
            self._review_seconds, self._waiting_rule.slack if self._waiting_rule else lambda _: 0
        )

    def _replan(self) -> None:
        """Take up the plan for the present time and team, which holds until `_next_change`."""
        state, steady = self.state, self._steady_seconds
        self._setting = self._policy.setting(state.clock, state.analysts)
        self._next_change = (state.clock // steady + 1) * steady
        if self._waiting_rule:
            self._waiting_rule.replan()
        self._reprice()

    def _reprice(self) -> None:
        """Look up the thresholds, which then hold until the load or the plan changes."""
        self.thresholds = self._policy.thresholds(self._setting, self._load.counts)
        if self._waiting_rule and self.thresholds:
            self.thresholds = self._waiting_rule.discounted(self.thresholds)
        self._holds_from: list[float] | None = None

    def _next_due(self) -> float:
        """When a case next ends or, if any transaction waits, its chances next change."""
        due, state, first = self._load.ending_times[0], self.state, self.room.first_due
        if not first:
            return due
        if state.skew_check and state.clock < state.skew_check.pauses_until:
            return min(due, state.skew_check.pauses_until)
        return min(due, self._next_change, first.deadline)

    def _advance(self, time: float) -> None:
        load = self._load
        while (due := self._next_due()) <= time:
            self._set_clock(due)
            if due == load.ending_times[0]:
                is_live = self._completion_rule.completions == "live"
                self._close(load.ending_ids[0], "expired" if is_live else "completed")
            self._tend()
        self._set_clock(time)

    def _pass_time(self, event: Tick | SetClock) -> None:
        """These events say nothing but the time, so those who wait believe them at once."""
        state = self.state
        if isinstance(event, SetClock):
            state.skew_check = None
            if event.time < state.clock:
                state.skew_check = clamping(event.time)
                self._turn_back(event.time)
        time = self._trusted(event.time)  # Their jumps can be outvoted like any other.
        if state.skew_check and time > state.clock + FAR_SECONDS:
            state.skew_check.pauses_until = 0.0
        self._advance(time)

    def _trusted(self, time: float, *, votes: bool = False) -> float:
        """The time at which an event counts."""
        state = self.state
        state.skew_check, time, turn_back = weigh(state.skew_check, state.clock, time, votes=votes)
        if state.skew_check and not state.waiting:  # Any that come to wait go by the new time.
            state.skew_check.pauses_until = 0.0
        if turn_back:
            self._turn_back(time)
        return time

    def _turn_back(self, time: float) -> None:
        self.room.changes |= {
            e.number: e for e in self.state.waiting.values() if e.arrived_at > time
        }
        self.state.turn_back(time)
        self._index_room()
        self._load = Load(self.state.cases, self._config)
        self._replan()
        self._tend()

    def _set_clock(self, time: float) -> None:
        if time > self.state.clock:
            self.state.clock = time
            if time >= self._next_change:
                self._replan()

    def _finish(self, event: ReviewEnded) -> None:
        live = self._completion_rule.completions == "live"
        if live and (event.id in self.state.cases or event.id in self.state.waiting):
            self._advance(self._trusted(event.time))  # On the way, it may open or expire.
        if live and event.id in self.state.cases:
            self._close(event.id, "completed", event.verdict, event.by)
            self._tend(has_analysts=True)
        else:
            self.state.stray_completions += 1

    def _offer(self, new: Undecided) -> None:
        """Accept, hold or reject an arrival."""
        class_index, thresholds = new.class_index, self.thresholds
        if self.contending_prices:
            self.state.surge.count += new.price >= self.contending_prices[class_index]
        if thresholds and new.price >= thresholds[class_index]:
            self._open(new, "above_threshold", thresholds[class_index])
            self._tend()
        elif new.price >= self._least_to_hold()[class_index]:
            self._hold(new)
        else:
            self._reject(new)

    def _overrule(self, new: Undecided, rule: Rule | Listing, *, is_stale: bool) -> None:
        """Where a forced review cannot be had in time, the costs decide."""
        new.rule, new.ruled_by = rule.name, "list" if isinstance(rule, Listing) else "rule"
        if rule.action in ("approve", "decline"):
            self._decide(new, new.ruled_by).action = rule.action
        elif is_stale:
            self._decide(new, "stale")
        else:
            self.state.surge.count += self._waiting_rule is not None
            if self.thresholds:
                self._open(new, new.ruled_by)
                self._tend()
            else:
                self._hold(new)

    def _hold(self, new: Undecided) -> None:
        if self._waiting_rule and self._waiting_rule.hold(new):
            self._tend()
            if self.announces_holds and new.id in self.state.waiting:
                self._recorder.hold(new)
        else:
            self._reject(new)

    def _least_to_hold(self) -> list[float]:
        if self._holds_from is None:
            self._holds_from = (
                self._waiting_rule.least_to_hold() if self._waiting_rule else self._never
            )
        return self._holds_from

    def _tend(self, *, has_analysts: bool = False) -> None:
        """Give free analysts to those who wait, and let go of any that is no longer worth holding.

        While the clock is in doubt, none is let go. Nor is any served, unless the caller has its
        own reason to think that the analysts are there.
        """
        state, room = self.state, self.room
        if not state.waiting:
            return
        is_paused = state.skew_check is not None and state.clock < state.skew_check.pauses_until
        while not is_paused and room.first_due and room.first_due.deadline < state.clock:
            self._reject(room.remove(room.first_due))
        while (thresholds := self.thresholds) and (has_analysts or not is_paused):
            if not (best := room.next_to_review(thresholds)) or best.deadline < state.clock:
                break
            if best.rule:
                self._open(room.remove(best), best.ruled_by)
            else:
                self._open(room.remove(best), "above_threshold", thresholds[best.class_index])
        while len(state.waiting) > WAITING_ROOM:
            self._turn_away(room.remove(room.least_wanted()), "waiting_room_full")
        while not is_paused and state.waiting and (hopeless := self._hopeless()):
            self._reject(room.remove(hopeless))
        self._holds_from = None

    def _hopeless(self) -> Undecided | None:
        if (first := self.room.first_due) and first.deadline <= self.state.clock:
            return first
        # With no rule, they came under another bundle, and keep their deadlines.
        return self._waiting_rule.hopeless() if self._waiting_rule else None

    def _reject(self, undecided: Undecided) -> None:
        if self.thresholds and not undecided.rule:
            self._turn_away(undecided, "below_threshold", self.thresholds[undecided.class_index])
        else:
            self._decide(undecided, "no_analyst")

    def _turn_away(
        self, undecided: Undecided, reason: Reason, threshold: float | None = None
    ) -> None:
        """Decide without a review, unless that would be a decline which gets a spot check."""
        share = self._spot_check_share
        could_be_drawn = share and self.thresholds and undecided.amount > 0
        if not could_be_drawn or self._recorder.unreviewed(undecided, reason) != "decline":
            self._decide(undecided, reason, threshold)
        elif is_drawn_for_spot_check(undecided.id, share):
            self._open(undecided, "spot_check").spot_check_probability = share
        else:
            self._decide(undecided, reason, threshold).spot_check_probability = share

    def _open(
        self, undecided: Undecided, reason: Reason, threshold: float | None = None
    ) -> Decision:
        state, class_index = self.state, undecided.class_index
        seat = self._load.take_seat()
        decision = self._recorder.decision(undecided, reason, self._load.busy, threshold, seat)
        seconds = self._completion_rule.case_seconds(
            undecided.id, self._review_seconds[class_index]
        )
        case = Case(
            self._names[class_index],
            undecided.amount,
            undecided.price,
            seat,
            opened_at=state.clock,
            ends_at=state.clock + seconds,
            probability=undecided.probability,
            paid_at=undecided.paid_at,
            entities=undecided.entities,
            position=undecided.position,
        )
        self._load.open(undecided.id, case)
        self._reprice()
        return decision

    def _close(
        self, id_: str, outcome: Outcome, verdict: Verdict | None = None, by: str | None = None
    ) -> None:
        case = self._load.close(id_)
        self._recorder.completion(id_, case, outcome, verdict, by)
        if verdict == "fraud" and self._config.profiles_take_labels:
            self.confirmed_frauds.append((id_, case))
        self._reprice()

    def _decide(
        self, undecided: Undecided, reason: Reason, threshold: float | None = None
    ) -> Decision:
        return self._recorder.decision(undecided, reason, self._load.busy, threshold)
