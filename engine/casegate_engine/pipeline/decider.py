"""Raw events in, records out, for all the desks of one ordered input.

`decide`, the worker and the audit differ only in where the events come from. The records do
not depend on how the input is cut into batches.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from casegate_engine.decoding.batch import Batch
from casegate_engine.decoding.formats import Decoded, Format, PassedOver
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.fast_path import FastPath
from casegate_engine.desk.inputs import Activate
from casegate_engine.desk.lists import ListChange
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.desk.warmth import cold_warning, skipped_warning
from casegate_engine.model.bundle.catalog import BundleLookup
from casegate_engine.pipeline.assessment import Assessment, assess
from casegate_engine.pipeline.input_watch import InputWatch, zone_notices
from casegate_engine.pipeline.routing import Routed, route
from casegate_engine.schema.records import DeadLetter, Hold, Record, ValidationError
from casegate_engine.values.errors import BundleError, BundlePendingError

#: The most that is decoded and scored in one pass. A larger slice spreads the fixed cost of a pass,
#: but takes more memory. The scanner's offsets have 32 bits.
SLICE_EVENTS, _SLICE_BYTES = 4000, 8_000_000


@dataclass
class Result:
    """What came of one batch."""

    records: list[Record | Hold] = field(default_factory=list)
    #: The index and desk of each event whose desk lives on another partition.
    misrouted: list[tuple[int, str]] = field(default_factory=list)
    #: The desks that took an event.
    touched: set[str] = field(default_factory=set)
    #: How many events were handled: all of them, unless `fault` is set.
    handled: int = 0
    #: The next event needs a bundle that cannot be read, or not yet, so the caller must stop.
    fault: BundleError | None = None
    #: Those of the records that are dead letters.
    letters: list[DeadLetter] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    #: How many records held no new transaction, by their kind.
    passed_over: Counter[str] = field(default_factory=Counter)
    #: How many values could not be read, by desk and feature.
    unreadable: Counter[tuple[str, str]] = field(default_factory=Counter)
    #: Warnings about conditions that last, for a `NoticeLog`.
    notices: dict[str, str] = field(default_factory=dict)
    #: Processor time, by stage.
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def note_seconds(self, stage: str, started: float) -> float:
        """Count the time since `started` for a stage, and return the time now."""
        now = time.thread_time()
        self.seconds[stage] += now - started
        return now


@dataclass
class Decider:
    """Decodes and scores events, and hands each to its desk."""

    catalog: BundleLookup
    completion_rule: CompletionRule = field(default_factory=CompletionRule)
    #: The Kafka partition that the events come from, or None for lines of a file.
    partition: int | None = None
    is_home: Callable[[str], bool] = lambda desk: True
    #: Gives a new desk's first bundle, from its name and the input's position. Without it, a
    #: desk opens with its current bundle in the catalog.
    first_bundle: Callable[[str, int], str | None] | None = None
    #: A shadow keeps its bundle whatever the live desk is switched to.
    shadow: bool = False
    event_format: Format | None = None
    mask_card_numbers: bool = False
    #: Whether a transaction that starts to wait gets a record of that.
    holds: bool = False
    desks: dict[str, Desk] = field(default_factory=dict)
    watches: dict[str, InputWatch] = field(default_factory=dict)

    def process(self, batch: Batch) -> Result:
        result = Result()
        while result.handled < len(batch) and not result.fault:
            part = batch.part(result.handled, result.handled + SLICE_EVENTS)
            self._process_slice(part.part(0, max(1, part.fitting(_SLICE_BYTES))), result)
        return result

    def _process_slice(self, batch: Batch, result: Result) -> None:
        first, started = result.handled, time.thread_time()
        decoded = Decoded(batch.values, self.event_format)
        received_at = np.array(batch.received_at, float)
        for routed in route(batch, decoded, self._serves, self._desk_named):
            started = result.note_seconds("parse", started)
            assessed = {
                desk: assess(
                    desk, decoded.fields, np.array(places), routed.profile_events, received_at
                )
                for desk, places in routed.to_assess.items()
            }
            started = result.note_seconds("score", started)
            self._apply(batch, first, routed, assessed, result)
            started = result.note_seconds("desk", started)
            for desk, assessment in assessed.items():
                _describe(desk, assessment, batch)
                self._note_flaws(desk, assessment, result)
            for desk in {desk for _, desk, _ in routed.stretches if desk}:
                _count_verdicts(desk)
            started = result.note_seconds("explain", started)
            if result.fault:
                return

    def _apply(
        self,
        batch: Batch,
        first: int,
        routed: Routed,
        assessed: dict[Desk, Assessment],
        result: Result,
    ) -> None:
        """Step the desks, and add all that came of it to the result. `first` places the slice."""
        turned_back = {desk: desk.state.turned_back for _, desk, _ in routed.stretches if desk}
        result.touched.update(desk.state.name for desk in turned_back)
        result.misrouted += [(first + place, name) for place, name in routed.misrouted]
        result.passed_over.update(routed.passed_over)
        result.handled = first + self._step_desks(batch, routed, assessed, result)
        result.fault = result.fault or routed.fault
        for state in (desk.state for desk, n in turned_back.items() if desk.state.turned_back > n):
            result.notices[f"clock {state.name}"] = (
                f"Desk {state.name!r} turned its clock back, since it had run ahead. Unless an "
                "operator set it, check the senders' clocks, zones and units."
            )

    def _serves(self, name: str) -> bool:
        return name in self.desks or self.is_home(name)

    def _desk_named(self, name: str, position: int) -> Desk | None:
        """A desk that has had no event yet is opened, if it has a bundle."""
        if name not in self.desks:
            choose = self.first_bundle or (lambda desk, _: self.catalog.current(desk))
            if (bundle_id := choose(name, position)) is None:
                return None
            state = DeskState(name, bundle_id, first_bundle=bundle_id, first_position=position)
            self.desks[name] = Desk(state, self.catalog.load(bundle_id), self.completion_rule)
            self.desks[name].keep_profiles()
        return self.desks[name]

    def _step_desks(
        self, batch: Batch, routed: Routed, assessed: dict[Desk, Assessment], result: Result
    ) -> int:
        """Step the desks through the routed events in order, and return the place after them.

        It stops sooner if an activation needs a bundle that cannot be read.
        """
        paths = {
            desk: FastPath(desk, a.ids, a.times, a.amounts, a.probabilities, a.matches, a.listed)
            for desk, a in assessed.items()
        }
        for places, desk, event in routed.stretches:
            if desk:
                desk.announces_holds = self.holds
            if desk and isinstance(event, Activate | ListChange):
                event = self._reconfigure(desk, event, result)
                if result.fault:
                    return places.start
                if event is None:
                    continue
            if isinstance(event, ValidationError):
                for place in places:
                    self._refuse(event, batch, place, result)
            elif desk and event and not isinstance(event, Activate | ListChange):
                result.records += desk.step(event)
            elif desk:
                errors, start = assessed[desk].errors, places.start
                for place in filter(errors.__contains__, places) if errors else ():
                    result.records += paths[desk].step(place - start)
                    if isinstance(error := errors[place], PassedOver):
                        result.passed_over[error.kind] += 1
                    else:
                        self._refuse(error, batch, place, result)
                    start = place + 1
                if places.start not in routed.profile_events:
                    result.records += paths[desk].step(places.stop - start)
        return routed.end

    def _refuse(self, error: ValidationError, batch: Batch, place: int, result: Result) -> None:
        raw, position = batch.values[place], batch.positions[place]
        letter = DeadLetter.of(error, raw, self.partition, position, masked=self.mask_card_numbers)
        result.records.append(letter)
        result.letters.append(letter)

    def _note_flaws(self, desk: Desk, assessment: Assessment, result: Result) -> None:
        """Count and describe what was amiss in the rows that a desk scored."""
        name, bundle, scores = desk.state.name, assessment.bundle, assessment.scores
        if name not in self.watches or self.watches[name].bundle is not bundle:
            self.watches[name] = InputWatch(name, bundle)
        self.watches[name].see(assessment.amounts, scores, assessment.keyless)
        result.notices.update(self.watches[name].notices(assessment.unreadable))
        result.notices.update(zone_notices(self.event_format, bundle))
        if assessment.cold:
            result.notices.setdefault(
                f"cold {name} {bundle.id}", cold_warning(name, assessment.cold)
            )
        if desk.lists.by_key and not bundle.config.costs:
            result.notices[f"lists {name}"] = (
                f"Desk {name!r} ignores its lists, since its bundle has no [costs]. Train with "
                "them."
            )
        if skipping := desk.profile_store.skipping:
            result.notices[f"skipped {name}"] = skipped_warning(name, skipping)
        if scores:
            missing = int(scores.missing[scores.scorer.encoder.from_columns].sum())
            result.counts.update(missing_features=missing, unseen_categories=scores.unseen)
        for feature, found in assessment.unreadable.items():
            result.unreadable[name, feature] += found.rows

    def _reconfigure(
        self, desk: Desk, event: Activate | ListChange, result: Result
    ) -> ValidationError | None:
        if isinstance(event, ListChange):
            return desk.lists.change(event)
        return self._activate(desk, event.id, result)

    def _activate(self, desk: Desk, bundle_id: str, result: Result) -> ValidationError | None:
        if self.shadow:
            return None
        try:
            if self.catalog.written_off(bundle_id):
                detail = f"bundle {bundle_id} was written off; publish another"
                return ValidationError("bad_bundle", detail)
            result.records += desk.switch(self.catalog.load(bundle_id))
        except BundlePendingError as pending:
            result.fault = pending
        except BundleError as error:
            result.fault = BundleError(
                f"{error} If it is lost for good, `casegate bundles --write-off {bundle_id}` makes "
                "its activation a dead letter."
            )
        return None


def _describe(desk: Desk, assessment: Assessment, batch: Batch) -> None:
    """Give the transactions that got an analyst, or wait for one, their reasons and entities."""
    rows, cases = [row for row, _ in desk.to_describe], desk.state.cases
    if assessment.scores and rows:
        explained = assessment.scores.explain(rows)
        for (_, undecided), found in zip(desk.to_describe, explained, strict=True):
            undecided.contributions.extend(found)
    for number, keys in assessment.keys.items():
        for row, undecided in desk.to_describe:
            undecided.entities.append((number, keys.item(row)))
    for (_, undecided), place in zip(
        desk.to_describe, assessment.places[rows].tolist(), strict=True
    ):
        undecided.position = batch.positions[place]
        if undecided.id in cases:
            cases[undecided.id].position = undecided.position
    desk.to_describe.clear()


def _count_verdicts(desk: Desk) -> None:
    """Where there are profiles, a verdict of fraud is the last event that the desk has taken."""
    for id_, case in desk.confirmed_frauds:
        desk.profile_store.count_verdict(id_, case.entities, case.paid_at, desk.state.clock)
    desk.confirmed_frauds.clear()
