"""Rebuilds a partition's lost state by running its input again, without writing a record.

From a whole input log the state is exact. The run stops at the event that gave the last record in
the output, and a worker goes on from there. Any later events that the lost state had read gave no
record, so reading them again changes nothing.

Once retention has cut the input, the state can only be approximate: `seq` and the open cases come
from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable
from casegate_engine.bundle.format import Bundle
from casegate_engine.errors import LostStateError
from the output, and the profiles and ids from what is left of the input.
"""

from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass

from aiokafka import ConsumerRecord
from msgspec.structs import replace

from casegate_engine.bundle.catalog import Catalog
from casegate_engine.bundle.format import Bundle
from casegate_engine.decider import SLICE_EVENTS, Decider
from casegate_engine.decoding.envelopes import format_named
from casegate_engine.decoding.fields import as_values
from casegate_engine.decoding.format_names import FormatName
from casegate_engine.decoding.formats import Decoded
from casegate_engine.decoding.registry import Registry
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.state import Case, CompletionRule, DeskState
from casegate_engine.errors import CasegateError, LostStateError
from casegate_engine.events import PROFILE_EVENTS, read_desk
from casegate_engine.journal.format import STATE_FORMAT, Head
from casegate_engine.migration.owner import owning, write_whole
from casegate_engine.migration.traces import DeskTraces, Traces, find_traces
from casegate_engine.records import DeadLetter, DeskRecord, encode_record
from casegate_engine.spelling import read_id
from casegate_engine.stream.connection import Connection
from casegate_engine.stream.inputs import batch_of, partition_decider
from casegate_engine.stream.log import Log, open_log, run_reading
from casegate_engine.stream.state_topic import check_not_behind, read_saved
from casegate_engine.stream.topics import Topics, create_topics, partition_counts


@dataclass(frozen=True)
class Rebuild:
    """The settings are those that the workers had, which were lost with the state."""

    connection: Connection
    topics: Topics
    store: Catalog
    completion_rule: CompletionRule
    format_name: FormatName = "json"
    registry: Registry | None = None
    source: str | None = None
    source_desk: str = "default"
    accept_lost_input: bool = False

    def run(self) -> dict[int, str]:
        """Return what became of each partition: sound, exact or approximate."""
        if self.topics.events not in partition_counts(self.connection, self.topics):
            raise CasegateError(f"{self.topics.events} does not exist. Check --prefix.")
        partitions = create_topics(self.connection, self.topics)

        async def each_partition() -> dict[int, str]:
            async with open_log(self.connection) as log:
                return {n: await self._mend(log, partitions, n) for n in range(partitions)}

        return run_reading(each_partition(), "migrate")

    async def _is_sound(self, log: Log, number: int) -> bool:
        try:
            saved, _ = await read_saved(log, self.topics.state, number)
            await check_not_behind(log, self.topics, number, saved)
        except LostStateError:
            return False
        return True

    async def _mend(self, log: Log, partitions: int, number: int) -> str:
        async with owning(self.connection, log, self.topics, partitions, number) as owner:
            if await self._is_sound(log, number):
                return "sound"
            first, end = await log.committed_span(self.topics.events, number)
            traces = await find_traces(log, self.topics, partitions, number)
            head = self._head(traces, partitions, first)
            rerun = _Rerun(self._decider(traces, head, number), traces, first)
            if first and not self.accept_lost_input:
                raise CasegateError(
                    f"Retention has removed offsets up to {first - 1} of {self.topics.events}, "
                    f"partition {number}, so its state cannot be rebuilt exactly. {_APPROXIMATE}"
                )

            def events() -> AsyncGenerator[list[ConsumerRecord]]:
                return log.read(self.topics.events, number, first, end)

            is_exact = not first and await rerun.exactly(events())
            if not is_exact and not self.accept_lost_input:
                raise CasegateError(
                    f"A rerun of {self.topics.events}, partition {number} does not end in the "
                    "records that were written. Give the --completions, --seed and --format that "
                    f"the workers had. {_APPROXIMATE}"
                )
            if not is_exact:
                rerun = _Rerun(self._decider(traces, head, number), traces, first)
                await rerun.approximately(events)
                head = replace(head, origin="its state was rebuilt from part of the input")
            head = replace(head, next_offset=rerun.position)
            await write_whole(owner, self.topics, number, head, rerun.decider.desks)
        return "exact" if is_exact else "approximate"

    def _head(self, traces: Traces, partitions: int, first: int) -> Head:
        head = Head(
            STATE_FORMAT, self.topics.events, partitions, self.completion_rule, first, first
        )
        if not traces.taken:
            return replace(head, event_format="json" if self.source else self.format_name)
        if not self.source:
            raise CasegateError("These desks were fed from a topic of yours. Name it as --source.")
        progress = traces.source_progress(self.source, self.source_desk)
        return replace(head, source=replace(progress, event_format=self.format_name))

    def _decider(self, traces: Traces, head: Head, number: int) -> Decider:
        def first_bundle(desk: str, offset: int) -> str | None:
            if offset < traces.unknown_until.get(desk, 0):
                return None
            known = traces.desks[desk].first_bundle if desk in traces.desks else None
            return known or self.store.current(desk)

        decider = partition_decider(self.store, self.topics, head, number, first_bundle)
        decider.event_format = format_named(head.event_format, self.registry)
        return decider


_APPROXIMATE = "For an approximate state, pass --accept-lost-input."


class _Rerun:
    def __init__(self, decider: Decider, traces: Traces, position: int) -> None:
        self.decider, self.position, self._traces = decider, position, traces
        self._last: dict[str, DeskRecord] = {}

    def _decoded(self, events: list[ConsumerRecord]) -> Decoded:
        values = [each.value or b"" for each in events]
        if self.decider.event_format:
            self.decider.event_format.prepare(values)
        return Decoded(values, self.decider.event_format)

    def _run(self, events: list[ConsumerRecord]) -> None:
        result = self.decider.process(batch_of(events))
        if result.fault:
            raise result.fault
        self._last |= {r.desk: r for r in result.records if not isinstance(r, DeadLetter)}
        self.position = events[-1].offset + 1 if events else self.position

    @property
    def _records_owed(self) -> int:
        done = {name: desk.state.seq for name, desk in self.decider.desks.items()}
        return sum(max(0, it.last.seq - done.get(n, 0)) for n, it in self._traces.desks.items())

    async def exactly(self, batches: AsyncGenerator[list[ConsumerRecord]]) -> bool:
        """Run up to the last record, and say whether every desk ends as its output does."""
        async with aclosing(batches):
            async for events in batches:
                kinds = as_values(self._decoded(events).fields.column("_event"))
                while events and (count := self._safe_count(events, kinds)):
                    self._run(events[:count])
                    events, kinds = events[count:], kinds[count:]
                if events:
                    break
        written = {name: encode_record(each.last) for name, each in self._traces.desks.items()}
        return written == {name: encode_record(each) for name, each in self._last.items()}

    def _safe_count(self, events: list[ConsumerRecord], kinds: list[object]) -> int:
        """How many of these events the lost state must have read."""
        if not (owed := self._records_owed):
            return sum(each.offset < self._traces.read_until for each in events)
        # An event gives two records at most, besides those that end what is open or waiting.
        states = [desk.state for desk in self.decider.desks.values()]
        pending = sum(len(each.cases) + 2 * len(each.waiting) for each in states)
        most = max(1, min(SLICE_EVENTS, (owed - pending - 1) // 2))
        for count, kind in enumerate(kinds, 1):
            if not (most := most - (kind not in PROFILE_EVENTS)):
                return count
        return len(events)

    async def approximately(
        self, batches: Callable[[], AsyncGenerator[list[ConsumerRecord]]]
    ) -> None:
        until, desks = self._traces.read_until, self.decider.desks
        bundles = {n: self._bundle(n, each) for n, each in self._traces.desks.items()}
        recent = {(name, id_) for name, it in self._traces.desks.items() for id_ in it.recent_ids}
        async for events in batches():
            fields = self._decoded(events).fields
            names = [read_desk(each) for each in as_values(fields.column("_desk"))]
            kinds = as_values(fields.column("_event"))
            for name, bundle in bundles.items():
                ids = map(read_id, as_values(fields.column(bundle.config.columns.id)))
                for event, desk, kind, id_ in zip(events, names, kinds, ids, strict=True):
                    if desk == name and kind is None and id_ and (name, id_) in recent:
                        recent.remove((name, id_))
                        until = max(until, event.offset + 1)
        async for events in batches():
            self._run([each for each in events if each.offset < until])
        for name, bundle in bundles.items():
            if name not in desks:
                state = DeskState(name, bundle.id, bundle.id)
                desks[name] = Desk(state, bundle, self.decider.completion_rule)
                desks[name].keep_profiles()
            self._follow_output(desks[name], self._traces.desks[name])

    def _bundle(self, desk: str, traces: DeskTraces) -> Bundle:
        return self.decider.store.choose(traces.last_bundle, desk)

    def _follow_output(self, desk: Desk, traces: DeskTraces) -> None:
        """Make the state agree with the records. What was waiting is not in them, and is lost."""
        state, config = desk.state, desk.bundle.config
        state.seq, state.waiting, state.cases = traces.last.seq, {}, {}
        state.clock = max(state.clock, traces.last.time)
        for id_, opened in traces.open_cases.items():
            mean_seconds = config.review_seconds[bisect_right(config.bounds, opened.amount)]
            ends_at = opened.time + self.decider.completion_rule.case_seconds(id_, mean_seconds)
            state.cases[id_] = Case(
                opened.class_name,
                opened.amount,
                opened.price,
                opened.analyst or 0,
                opened.time,
                ends_at,
            )
