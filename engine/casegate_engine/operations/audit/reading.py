"""Reads the topics for an audit, up to a fixed point, while workers go on.

Each partition is audited from its first event or, once retention has removed that, from the
earliest checkpoint whose input is all there. Memory does not grow with the number of events.

A release may correct a rule, and so decide old input differently. If a rerun differs and part of
the input was decided by an earlier release, the audit starts again after the upgrade.
"""

import asyncio
import copy
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass

from msgspec import structs

from casegate_engine.decoding.envelopes import format_named
from casegate_engine.decoding.registry import Registry
from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.operations.audit.copies import Forwards, SourceAccount
from casegate_engine.operations.audit.findings import Audit
from casegate_engine.operations.audit.outputs import Output
from casegate_engine.operations.audit.reconciler import Reconciler
from casegate_engine.schema.records import Completion, DeadLetter, Decision
from casegate_engine.streaming.changelog.reader import Saved
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.log import Log, open_log, run_reading
from casegate_engine.streaming.kafka.state_topic import read_earliest, read_saved
from casegate_engine.streaming.kafka.topics import Topics, served_partitions


def audit_topics(
    connection: Connection,
    topics: Topics,
    catalog: Catalog,
    wait_seconds: float,
    registry: Registry | None = None,
) -> Audit:
    """Unread input on which no worker makes progress for `wait_seconds` is a finding."""
    partitions = range(served_partitions(connection, topics))

    async def run() -> Audit:
        async with AsyncExitStack() as stack:
            # One reader for the input, and one for each output, which are read side by side.
            logs = [
                await stack.enter_async_context(open_log(connection))
                for _ in (topics.events, *topics.records)
            ]
            auditor = _Auditor(logs[0], logs[1:], topics, partitions, catalog, registry, Audit())
            await auditor.await_workers(wait_seconds)
            unchecked = copy.deepcopy(auditor.audit)
            await auditor.check()
            if "differs" in auditor.audit.counts and await auditor.spans_an_upgrade():
                auditor.audit, auditor.after_upgrade = unchecked, True
                await auditor.check()
            return auditor.audit

    return run_reading(run(), "audit")


@dataclass
class _Auditor:
    log: Log
    output_logs: list[Log]
    topics: Topics
    partitions: range
    catalog: Catalog
    registry: Registry | None
    audit: Audit
    #: Whether to leave out what an earlier release decided.
    after_upgrade: bool = False

    async def spans_an_upgrade(self) -> bool:
        return any(saved.head.upgraded().upgraded_at for saved in (await self._states()).values())

    async def await_workers(self, wait_seconds: float) -> None:
        """Wait until the input that is there now is handled, and then the copies that it led to."""
        for _ in range(3):
            ends = await self._input_ends()
            unread: dict[tuple[str, int], int] = {}
            deadline = 0.0
            while True:
                before, unread = unread, await self._unread(ends)
                if unread != before:
                    deadline = time.monotonic() + wait_seconds
                if not unread or time.monotonic() >= deadline:
                    break
                await asyncio.sleep(0.25)
            for (topic, number), offset in unread.items():
                detail = f"no worker has handled {topic}, partition {number} from offset {offset}"
                self.audit.find("stalled", detail)
            if unread:
                return

    async def _input_ends(self) -> dict[tuple[str, int], tuple[int, int]]:
        places = [(self.topics.events, number) for number in self.partitions]
        for saved in (await self._states()).values():
            if saved.head.moved:
                return {}
            if source := saved.head.source:
                places += [(source.topic, number) for number in source.next_offsets]
        return {place: await self.log.committed_span(*place) for place in places}

    async def _unread(
        self, spans: dict[tuple[str, int], tuple[int, int]]
    ) -> dict[tuple[str, int], int]:
        positions, unread = {}, {}
        for number, saved in (await self._states()).items():
            positions[self.topics.events, number] = saved.head.next_offset
            if source := saved.head.source:
                positions |= {(source.topic, n): at for n, at in source.next_offsets.items()}
        for place, (first, end) in spans.items():
            async for records in self.log.read(*place, max(first, positions.get(place, 0)), end):
                if records:
                    unread[place] = records[0].offset
                    break
        return unread

    async def _states(self) -> dict[int, Saved]:
        found = {
            n: await read_saved(self.log, self.topics.state, n, states_only=True)
            for n in self.partitions
        }
        return {number: saved for number, (saved, _) in found.items() if saved}

    async def check(self) -> None:
        topics, ends = self.topics, await self._states()
        spans = {
            (topic, number): await self.log.span(topic, number)
            for topic in topics.outputs
            for number in self.partitions
        }
        latest = await self._states()  # No record within those spans is later than this.
        inputs = {n: await self.log.committed_span(topics.events, n) for n in self.partitions}
        starts = {
            number: await self._start(
                number, end, inputs[number][0], spans[topics.state, number][1]
            )
            for number, end in ends.items()
        }
        audited = {n: range(starts[n].head.next_offset, ends[n].head.next_offset) for n in ends}
        forwards = Forwards(audited, {n for n, (first, _) in inputs.items() if first}, self.audit)
        for number in self.partitions:
            source = ends[number].head.source if number in ends else None
            account = None
            if source is not None:
                account = SourceAccount(starts[number].head.source, source, self.audit)
            await self._find_copies(number, inputs[number], forwards, account)
        for number in self.partitions:
            if number in ends:
                span = starts[number], ends[number]
                await self._check_partition(number, span, latest[number], spans, forwards)
            elif number not in latest and any(spans[t, number][1] for t in topics.records):
                self.audit.find("unexpected", f"partition {number} has records, and no state")
        if not topics.shadow:  # Forwarding is the live worker's job.
            forwards.close()

    async def _start(self, number: int, end: Saved, first: int, state_end: int) -> Saved:
        """The state from which a partition is audited."""
        head, where = end.head, f"{self.topics.events}, partition {number}"
        wanted, cause = head.first_offset, head.origin
        if first > wanted:
            wanted, cause = first, "retention has removed its start"
        if self.after_upgrade and head.upgraded().upgraded_at > wanted:
            wanted = head.upgraded().upgraded_at
            cause = "an earlier release decided its start, and this one's rules decide differently"
        if not cause:
            return Saved(structs.replace(head, next_offset=head.first_offset, source=None))
        start = await read_earliest(self.log, self.topics.state, number, wanted, state_end)
        if start is None or start.head.next_offset > head.next_offset:
            start = end  # Nothing is run again, so it needs no more than its states.
        if start.head.next_offset or head.origin:
            self.audit.not_covered.append(
                f"{where}: {cause}, so nothing before offset {start.head.next_offset} is checked"
            )
        return start

    async def _find_copies(
        self, number: int, span: tuple[int, int], forwards: Forwards, account: SourceAccount | None
    ) -> None:
        if account:
            await account.owe(self.log, self.registry)
        if account or len(self.partitions) > 1:
            async for records in self.log.read(self.topics.events, number, *span):
                for record in (each for each in records if each.headers):
                    forwards.find(record, number)
                    if account:
                        account.find_copy(record)
        if account:
            first, end = await self.log.span(self.topics.dead_letters, number)
            async for records in self.log.read(self.topics.dead_letters, number, first, end):
                for record in records:
                    account.find_letter(record)
            account.close(letters_trimmed=first > 0)

    async def _check_partition(
        self,
        number: int,
        span: tuple[Saved, Saved],
        latest: Saved,
        spans: dict[tuple[str, int], tuple[int, int]],
        forwards: Forwards,
    ) -> None:
        topics, unwrap = self.topics, format_named(span[1].head.format_name, self.registry)
        reconciler = Reconciler(
            number, span, self.catalog, topics, self.audit, unwrap, forwards.owe
        )
        outputs: dict[type, Output] = {}
        for kind, topic, log in zip(
            (Decision, Completion, DeadLetter), topics.records, self.output_logs, strict=True
        ):
            first, end = spans[topic, number]
            batches = log.read(topic, number, first, end)
            outputs[kind] = Output(
                f"{topic}, partition {number}", batches, self.audit, trimmed=first > 0
            )
            await outputs[kind].start(reconciler.is_old)
        async for events in self.log.read(
            topics.events, number, reconciler.offsets.start, reconciler.offsets.stop
        ):
            if events:
                reconciler.take_input(events, outputs)
                for output in outputs.values():
                    async for record in output.reached(reconciler.is_reached):
                        reconciler.take_output(record)
                reconciler.settle()
        for output in outputs.values():
            async for record in output.reached(lambda _: True):
                reconciler.take_remaining(record, latest)
            output.close()
        reconciler.close()
