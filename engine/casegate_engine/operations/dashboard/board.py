"""What the page shows, kept up to date from records and saved states. It does no I/O on Kafka."""

from collections import defaultdict, deque
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.desk.warmth import cold_profiles, cold_warning
from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.records import Completion, DeadLetter, Decision, Record
from casegate_engine.values.daytime import (
    DAY,
    HOUR,
    MINUTES_A_DAY,
    QUARTER_HOUR,
    day_name,
    local_time,
    minute_of_week,
)
from casegate_engine.values.errors import CasegateError

_RECENT = 8
# Totals are kept by the quarter of an hour, which is in one local hour whatever the zone.
_QUARTERS_KEPT = 26 * 4


@dataclass
class _Activity:
    decisions: deque[Decision] = field(default_factory=lambda: deque(maxlen=_RECENT))
    accepted: deque[Decision] = field(default_factory=lambda: deque(maxlen=_RECENT))
    totals: dict[int, defaultdict[str, float]] = field(default_factory=dict)

    def add(self, time: float, name: str, amount: float = 1) -> None:
        quarter = int(time // QUARTER_HOUR)
        if quarter not in self.totals:
            self.totals = {q: t for q, t in self.totals.items() if q > quarter - _QUARTERS_KEPT}
            self.totals[quarter] = defaultdict(float)
        self.totals[quarter][name] += amount


class Board:
    def __init__(self, catalog: Catalog) -> None:
        self.states: dict[str, DeskState] = {}
        #: By partition, what its worker warns of.
        self.warnings: dict[int, tuple[str, ...]] = {}
        self._catalog = catalog
        #: By id: each desk's bundle, or why it cannot be read.
        self._bundles: dict[str, Bundle | str] = {}
        self._activity: defaultdict[str, _Activity] = defaultdict(_Activity)
        self._letters: deque[DeadLetter] = deque(maxlen=_RECENT)
        self._letter_count = 0

    @property
    def bundle_ids(self) -> set[str]:
        return {state.bundle for state in self.states.values()}

    def load_bundles(self, ids: set[str]) -> None:
        """This may block for a whole download, so it is called in a thread, before `view`."""
        found: dict[str, Bundle | str] = {}
        for bundle_id in ids:
            try:
                found[bundle_id] = self._catalog.load(bundle_id)
            except CasegateError as error:
                found[bundle_id] = str(error)
        self._bundles = found

    def take(self, record: Record) -> None:
        if isinstance(record, DeadLetter):
            self._letters.appendleft(record)
            self._letter_count += 1
            return
        activity = self._activity[record.desk]
        if isinstance(record, Completion):
            if record.outcome == "completed":
                activity.add(record.time, "reviews")
                activity.add(record.time, "value", record.price)
            activity.add(record.time, "verdicts", record.verdict is not None)
            activity.add(record.time, "frauds", record.verdict == "fraud")
            activity.add(record.time, "declines", record.action == "decline")
            return
        activity.decisions.appendleft(record)
        if record.action:
            activity.add(record.time, "actions")
            activity.add(record.time, "declines", record.action == "decline")
        activity.add(record.time, "held", record.waited > 0)
        activity.add(record.time, "held_seconds", record.waited)
        if record.analyst:
            activity.accepted.appendleft(record)
        is_offered = (
            record.reason not in ("auto_review", "stale", "rule", "list") and record.price > 0
        )
        if is_offered or record.analyst:
            activity.add(record.time - record.waited, "arrivals")

    def view(self) -> dict[str, Any]:
        letters = [
            {"reason": e.reason, "detail": e.detail, "at": f"{e.partition}:{e.offset}"}
            for e in self._letters
        ]
        return {
            "desks": [self._desk_view(state) for _, state in sorted(self.states.items())],
            "warnings": [text for each in self.warnings.values() for text in each],
            "dead_letters": {"count": self._letter_count, "recent": letters},
        }

    def _desk_view(self, state: DeskState) -> dict[str, Any]:
        view: dict[str, Any] = {"name": state.name, "bundle": state.bundle}
        bundle = self._bundles.get(state.bundle, "Loading its bundle.")
        if isinstance(bundle, str):
            return view | {"error": bundle}
        # A desk changes its state, and this one's waiting transactions were not read.
        desk, activity = Desk(deepcopy(state), bundle, CompletionRule()), self._activity[state.name]
        zone = bundle.config.desk.timezone
        today = local_time(state.clock, zone) // DAY
        hours = [defaultdict[str, float](float) for _ in range(24)]
        for quarter, totals in activity.totals.items():
            day, second = divmod(local_time(quarter * QUARTER_HOUR, zone), DAY)
            for name, amount in totals.items() if day == today else ():
                hours[int(second // HOUR)][name] += amount

        def shown(decision: Decision) -> dict[str, Any]:
            fields = (
                "id",
                "reason",
                "amount",
                "price",
                "threshold",
                "waited",
                "contributions",
                "action",
                "rule",
            )
            time = _time_of_day(decision.time, zone)
            return {"time": time} | {name: getattr(decision, name) for name in fields}

        thresholds = desk.thresholds or []
        hourly_rates = bundle.rates.sum(0).reshape(bundle.plan_days, 24, -1).mean(2)
        weekday = minute_of_week(state.clock, zone) // MINUTES_A_DAY
        cold = cold_profiles(state, bundle)
        return view | {
            "warnings": [cold_warning(state.name, cold)] if cold else [],
            "clock": f"day {day_name(int(today))}, {_time_of_day(state.clock, zone)} {zone}",
            "analysts": desk.head_count,
            "may_wait": bundle.config.desk.max_wait_seconds > 0,
            "waiting": state.waiting_count,
            "longest_wait_seconds": state.longest_wait_seconds,
            "held_today": sum(hour["held"] for hour in hours),
            "held_seconds_today": sum(hour["held_seconds"] for hour in hours),
            "classes": [
                {"name": name, "busy": busy, "threshold": threshold}
                for (name, busy), threshold in zip(
                    desk.busy.items(), chain(thresholds, repeat(None)), strict=False
                )
            ],
            "value_today": sum(hour["value"] for hour in hours),
            "reviews_today": sum(hour["reviews"] for hour in hours),
            "verdicts_today": sum(hour["verdicts"] for hour in hours),
            "frauds_today": sum(hour["frauds"] for hour in hours),
            "has_costs": bundle.config.costs is not None,
            "actions_today": sum(hour["actions"] for hour in hours),
            "declines_today": sum(hour["declines"] for hour in hours),
            "arrivals": [hour["arrivals"] for hour in hours],
            "forecast": (hourly_rates[weekday % bundle.plan_days] * HOUR).tolist(),
            "decisions": list(map(shown, activity.decisions)),
            "accepted": list(map(shown, activity.accepted)),
        }


def _time_of_day(time: float, zone: str) -> str:
    hours, seconds = divmod(int(local_time(time, zone) % DAY), HOUR)
    return f"{hours:02}:{seconds // 60:02}:{seconds % 60:02}"
