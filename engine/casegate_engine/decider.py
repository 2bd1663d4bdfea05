"""Raw events in, records out, for all the desks of one ordered input.

`decide`, the worker and the audit differ only in where the events come from. The records do
not depend on how the input is cut into batches.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from casegate_engine.assessment import Assessment, assess
from casegate_engine.bundle.catalog import Catalog
from casegate_engine.decoding.batch import Batch
from casegate_engine.decoding.fields import Fields, as_values
from casegate_engine.decoding.formats import Decoded, Format, PassedOver
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.inputs import Activate, Event, Label, Remember, Transaction
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.desk.warmth import cold_warning
from casegate_engine.errors import BundleError
from casegate_engine.events import (
    PROFILE_EVENT_FIELDS,
    PROFILE_EVENTS,
    read_control,
    read_desk,
    read_profile_event,
)
from casegate_engine.input_watch import InputWatch
from casegate_engine.records import DeadLetter, Record, Refusal

#: So many events are enough to spread the cost of a call, and still fit the processor's cache.
SLICE_EVENTS = 1000


@dataclass
class Result:
    """What came of one batch."""

    records: list[Record] = field(default_factory=list)
    #: The index and desk of each event whose desk lives on another partition.
    misrouted: list[tuple[int, str]] = field(default_factory=list)
    #: The desks that took an event.
    touched: set[str] = field(default_factory=set)
    #: How many events were handled: all of them, unless `fault` is set.
    handled: int = 0
    #: The next event needs a bundle that cannot be read, so the caller must stop.
    fault: BundleError | None = None
    counts: Counter[str] = field(default_factory=Counter)
    #: How many records held no new transaction, by their kind.
    passed_over: Counter[str] = field(default_factory=Counter)
    #: How many values could not be read, by desk and feature.
    unreadable: Counter[tuple[str, str]] = field(default_factory=Counter)
    #: Warnings about conditions that last, for a `NoticeLog`.
    notices: dict[str, str] = field(default_factory=dict)
    #: Processor time, by stage.
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))


@dataclass
class _Routed:
    """Events and their desks, up to a switch of bundle, which changes how the rest are read."""

    desks: list[Desk | None] = field(default_factory=list)
    #: None for an event that no desk will step on, or a transaction that is not yet assessed.
    events: list[Event | Refusal | None] = field(default_factory=list)
    #: The places of the events that hold a transaction, and those of them that need no decision.
    to_assess: defaultdict[Desk, list[int]] = field(default_factory=lambda: defaultdict(list))
    profile_events: dict[int, Label | Remember] = field(default_factory=dict)


@dataclass
class Decider:
    """Decodes and scores events, and hands each to its desk."""

    store: Catalog
    completion_rule: CompletionRule = field(default_factory=CompletionRule)
    #: The Kafka partition that the events come from, or None for lines of a file.
    partition: int | None = None
    is_home: Callable[[str], bool] = lambda desk: True
    #: Gives a new desk's first bundle, from its name and the input's position. Without it, a
    #: desk opens with its current bundle in the store.
    first_bundle: Callable[[str, int], str | None] | None = None
    #: A shadow keeps its bundle whatever the live desk is switched to.
    shadow: bool = False
    event_format: Format | None = None
    mask_card_numbers: bool = False
    desks: dict[str, Desk] = field(default_factory=dict)
    watches: dict[str, InputWatch] = field(default_factory=dict)

    def process(self, batch: Batch) -> Result:
        result = Result()
        while result.handled < len(batch) and not result.fault:
            started = time.thread_time()
            part = batch.part(result.handled, result.handled + SLICE_EVENTS)
            decoded = Decoded(part.values, self.event_format)
            routed = self._route(part, decoded, result)
            parsed = time.thread_time()
            assessed = _assess(part, decoded.fields, routed)
            scored = time.thread_time()
            result.handled += self._apply(part, routed, result)
            stepped = time.thread_time()
            for desk, assessment in assessed.items():
                _explain(desk, assessment)
                self._note_flaws(desk.state.name, assessment, result)
            result.seconds["parse"] += parsed - started
            result.seconds["score"] += scored - parsed
            result.seconds["desk"] += stepped - scored
            result.seconds["explain"] += time.thread_time() - stepped
        return result

    def _route(self, batch: Batch, decoded: Decoded, result: Result) -> _Routed:
        routed, fields, unknown = _Routed(), decoded.fields, set[str]()
        addresses, kinds = (as_values(fields.column(name)) for name in ("_desk", "_event"))
        around = {}
        if any(kinds):
            around = {name: as_values(fields.column(name)) for name in PROFILE_EVENT_FIELDS}
        columns = fields.valid.tolist(), addresses, kinds
        for index, (valid, address, kind) in enumerate(zip(*columns, strict=True)):
            name = read_desk(address) if valid else decoded.refusal(index)
            desk: Desk | None = None
            event: Event | Refusal | None = None
            if isinstance(name, Refusal):
                event = name
            elif isinstance(name, PassedOver):
                result.passed_over[name.kind] += 1
            elif name in self.desks or self.is_home(name):
                try:
                    desk = self.desks.get(name)
                    if desk is None and name not in unknown:
                        desk = self._open(name, batch.positions[index])
                except BundleError as error:
                    result.fault = error
                    break
                if desk is None:
                    unknown.add(name)
                    detail = f"desk {name!r} has no bundle; publish one for it"
                    event = Refusal("unknown_desk", detail)
                elif kind is None:
                    routed.to_assess[desk].append(index)
                elif kind in PROFILE_EVENTS:
                    row = {name: values[index] for name, values in around.items()}
                    found = read_profile_event(row, batch.received_at[index], desk.bundle)
                    if isinstance(found, Refusal):
                        event = found
                    else:
                        routed.to_assess[desk].append(index)
                        routed.profile_events[index] = found
                else:
                    raw, received_at = decoded.values[index], batch.received_at[index]
                    event = read_control(raw, received_at, desk.bundle)
            else:
                result.misrouted.append((result.handled + index, name))
            routed.desks.append(desk)
            routed.events.append(event)
            if type(event) is Activate:
                break
        return routed

    def _open(self, name: str, position: int) -> Desk | None:
        """Open a desk that has had no event yet, if it has a bundle."""
        choose = self.first_bundle or (lambda desk, _: self.store.current(desk))
        bundle_id = choose(name, position)
        if bundle_id is not None:
            state = DeskState(name, bundle_id, first_bundle=bundle_id, first_position=position)
            self.desks[name] = Desk(state, self.store.load(bundle_id), self.completion_rule)
            self.desks[name].keep_profiles()
        return self.desks.get(name)

    def _apply(self, batch: Batch, routed: _Routed, result: Result) -> int:
        """Step the desks, and return how many events were handled."""
        turned_back = {desk: desk.state.turned_back for desk in set(routed.desks) if desk}
        result.touched.update(desk.state.name for desk in turned_back)
        for index, (desk, event) in enumerate(zip(routed.desks, routed.events, strict=True)):
            if desk and isinstance(event, Activate):
                event = self._activate(desk, event.id, result)
                if result.fault:
                    return index
            if isinstance(event, Refusal):
                raw, position = batch.values[index], batch.positions[index]
                result.records.append(
                    DeadLetter.of(
                        event, raw, self.partition, position, masked=self.mask_card_numbers
                    )
                )
            elif desk and event and not isinstance(event, Activate):
                result.records += desk.step(event)
        for state in (desk.state for desk, n in turned_back.items() if desk.state.turned_back > n):
            result.notices[f"clock {state.name}"] = (
                f"Desk {state.name!r} turned its clock back, since it had run ahead. Unless an "
                "operator set it, check the senders' clocks, zones and units."
            )
        return len(routed.events)

    def _note_flaws(self, name: str, assessment: Assessment, result: Result) -> None:
        """Count and describe what was amiss in the rows that a desk scored."""
        bundle, scores = assessment.bundle, assessment.scores
        if name not in self.watches or self.watches[name].bundle is not bundle:
            self.watches[name] = InputWatch(name, bundle)
        self.watches[name].see(assessment.amounts, scores, assessment.keyless)
        result.notices.update(self.watches[name].notices(assessment.unreadable))
        if assessment.cold:
            result.notices.setdefault(
                f"cold {name} {bundle.id}", cold_warning(name, assessment.cold)
            )
        if scores:
            missing = int(scores.missing[scores.scorer.encoder.from_columns].sum())
            result.counts.update(missing_features=missing, unseen_categories=scores.unseen)
        for place, found in assessment.unreadable.items():
            result.unreadable[name, bundle.feature_names[place]] += found.rows

    def _activate(self, desk: Desk, bundle_id: str, result: Result) -> Refusal | None:
        if self.shadow:
            return None
        if self.store.written_off(bundle_id):
            return Refusal("bad_bundle", f"bundle {bundle_id} was written off; publish another")
        try:
            result.records += desk.switch(self.store.load(bundle_id))
        except BundleError as error:
            result.fault = BundleError(
                f"{error} If it is lost for good, `casegate bundles --write-off {bundle_id}` makes "
                "its activation a dead letter."
            )
        return None


def _assess(batch: Batch, fields: Fields, routed: _Routed) -> dict[Desk, Assessment]:
    """Assess each desk's transactions together, and put them in their places among the events."""
    assessed, received_at = {}, np.array(batch.received_at, float)
    for desk, places in routed.to_assess.items():
        found = assess(desk, fields, np.array(places), routed.profile_events, received_at)
        numbers = (each.tolist() for each in (found.times, found.amounts, found.probabilities))
        transactions = map(Transaction, found.ids, *numbers, range(len(found.ids)))
        for place, transaction in zip(found.events.tolist(), transactions, strict=True):
            routed.events[place] = transaction
        for place, refusal in found.refusals.items():
            routed.events[place] = refusal
        assessed[desk] = found
    return assessed


def _explain(desk: Desk, assessment: Assessment) -> None:
    """Give the reasons for the scores of the transactions that got an analyst, or wait for one."""
    if assessment.scores and desk.to_explain:
        explained = assessment.scores.explain([each.row for each, _ in desk.to_explain])
        for (_, contributions), found in zip(desk.to_explain, explained, strict=True):
            contributions.extend(found)
    desk.to_explain.clear()
