"""Reaches a desk through its topics, and carries on through outages of the broker.

It writes to `P.events` alone. It follows the desk's records without delay, since callers wait for
them, and the desk's state and input at leisure. After any failure it connects anew, and goes on
from the offsets that it had reached.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import replace

from aiokafka import AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from casegate_engine.decoding.envelopes import format_named
from casegate_engine.decoding.format_names import FormatName
from casegate_engine.decoding.registry import Registry
from casegate_engine.desk.state import DeskState
from casegate_engine.gateway.links.catch_up import first_offsets
from casegate_engine.gateway.mirror import Mirror
from casegate_engine.model.bundle.catalog import Catalog
from casegate_engine.streaming.changelog.format import HEAD_KEY, Head, read_head
from casegate_engine.streaming.changelog.reader import states_in
from casegate_engine.streaming.kafka.connection import REQUEST_BYTES, Connection
from casegate_engine.streaming.kafka.failures import denial, first_cause, is_bug, is_fatal
from casegate_engine.streaming.kafka.following import follow
from casegate_engine.streaming.kafka.log import Log, close_client, open_log
from casegate_engine.streaming.kafka.state_topic import read_saved
from casegate_engine.streaming.kafka.topics import Topics, home_partition, served_partitions
from casegate_engine.values.errors import CasegateError, UnavailableError

_GATHER_SECONDS = 0.2
_RETRY_SECONDS = 0.1
_WATCH_SECONDS = 1
_ANSWER_SECONDS = 4
_BATCH_BYTES = 256_000
_LOST = "The gateway has lost Kafka, and is waiting for it."

log = logging.getLogger("casegate")


class KafkaLink:
    def __init__(
        self,
        connection: Connection,
        topics: Topics,
        catalog: Catalog,
        desk: str,
        registry: Registry | None = None,
    ) -> None:
        self._partition = home_partition(desk, served_partitions(connection, topics))
        self.mirror = Mirror(desk, catalog.choose(None, desk))
        self._connection, self._topics = connection, topics
        self._catalog, self._registry = catalog, registry
        self._format_name: FormatName | None = None
        #: By topic, the next offset to read.
        self._offsets: dict[str, int] = {}
        #: None while it is not connected.
        self._producer: AIOKafkaProducer = None
        self._log: Log | None = None
        self._reading = asyncio.Lock()
        self._denied: CasegateError | None = None

    async def run(self) -> None:
        while True:
            try:
                await self._stay_connected()
            except Exception as failure:
                error = first_cause(failure)
                if denied := denial(error, "gateway"):
                    raise denied from None
                if is_bug(failure) or is_fatal(error):
                    raise error from None
                log.debug("The gateway's connection failed.", exc_info=error)
                self._report(str(error) if isinstance(error, CasegateError) else _LOST)
                await asyncio.sleep(_WATCH_SECONDS)

    async def send(self, events: Sequence[bytes]) -> int:
        """An event may be written twice. The desk drops a repeat, or it changes nothing."""
        topic, key = self._topics.events, self.mirror.desk.encode()
        while True:
            try:
                if producer := self._producer:
                    async with asyncio.timeout(2 * _ANSWER_SECONDS):  # It may be closed meanwhile.
                        sends = [
                            await producer.send(topic, e, key, self._partition) for e in events
                        ]
                        return int([await each for each in sends][-1].offset)
            except (KafkaError, TimeoutError) as error:
                self._denied = self._denied or denial(error, "gateway")
            await asyncio.sleep(_RETRY_SECONDS)

    async def event_at(self, offset: int) -> bytes | None:
        topic = self._topics.events
        while True:
            with suppress(KafkaError, TimeoutError):
                async with self._reading:
                    if reader := self._log:
                        first, end = await reader.span(topic, self._partition)
                        span = max(first, offset), min(end, offset + 1)
                        batches = reader.read(topic, self._partition, *span)
                        found = [each.value async for batch in batches for each in batch]
                        return found[0] if found else None
            await asyncio.sleep(_RETRY_SECONDS)

    def _report(self, trouble: str | None) -> None:
        if trouble and trouble != self.mirror.trouble:
            log.warning("%s", trouble)
        elif not trouble and self.mirror.trouble:
            log.info("The gateway is ready.")
        self.mirror.trouble = trouble

    async def _stay_connected(self) -> None:
        """It returns only to connect anew, once the worker has begun to write holds."""
        async with AsyncExitStack() as clients:
            reader = await clients.enter_async_context(open_log(self._connection))
            self._topics = replace(self._topics, has_holds=await self._has_holds(reader))
            await self._catch_up(reader)
            producer = AIOKafkaProducer(
                **self._connection.options,
                acks="all",
                max_batch_size=_BATCH_BYTES,
                max_request_size=REQUEST_BYTES,
                request_timeout_ms=_ANSWER_SECONDS * 1000,
            )
            clients.push_async_callback(producer.client.close)
            clients.push_async_callback(close_client, producer)
            await producer.start()
            try:
                self._producer, self._log = producer, reader
                self.mirror.is_caught_up.set()
                self._report(None)
                async with asyncio.TaskGroup() as group:
                    work = self._follow_records(), self._follow_state(), self._follow_input(reader)
                    tasks = list(map(group.create_task, work))
                    await self._watch(reader)
                    for task in tasks:
                        task.cancel()
            finally:
                self._producer = self._log = None

    async def _has_holds(self, reader: Log) -> bool:
        return bool(await reader.partitions(self._topics.holds))

    async def _catch_up(self, reader: Log) -> None:
        topics, partition = self._topics, self._partition
        saved, state_end = await read_saved(reader, topics.state, partition, states_only=True)
        if saved:
            await self._take_state(saved.head, saved.states.get(self.mirror.desk))
        if not self._offsets:
            self._offsets = await first_offsets(reader, topics, partition, self.mirror)
        self._offsets[topics.state] = state_end
        for topic in self._record_topics:
            first, end = await reader.committed_span(topic, partition)
            start = max(first, self._offsets.get(topic, first))
            async for records in reader.read(topic, partition, start, end):
                self._take_records(topic, records)
            self._offsets[topic] = end

    @property
    def _record_topics(self) -> list[str]:
        """Holds come first, so that a decision which is read after its hold ends it."""
        return [self._topics.holds] * self._topics.has_holds + list(self._topics.records)

    def _places(self, topics: list[str]) -> dict[TopicPartition, int]:
        return {TopicPartition(each, self._partition): self._offsets[each] for each in topics}

    def _take_records(self, topic: str, records: list[ConsumerRecord]) -> None:
        for record in records:
            self.mirror.answers.take(record.value)
            self._offsets[topic] = record.offset + 1

    async def _take_state(self, head: Head, state: DeskState | None) -> None:
        mirror = self.mirror
        if head.moved:
            raise CasegateError(f"The desks have moved. Give --prefix {head.moved.prefix}.")
        if head.format_name != self._format_name:
            mirror.event_format = format_named(head.format_name, self._registry)
            self._format_name = head.format_name
        mirror.takes_completions = head.completion_rule.completions == "live"
        if state and state.bundle != mirror.bundle.id:
            mirror.take_state(state, await asyncio.to_thread(self._catalog.load, state.bundle))
        elif state:
            mirror.take_state(state, mirror.bundle)

    async def _follow_records(self) -> None:
        async with aclosing(follow(self._connection, self._places(self._record_topics))) as news:
            async for topic, records in news:
                self._take_records(topic, records)

    async def _follow_state(self) -> None:
        places = self._places([self._topics.state])
        state = None
        async with aclosing(follow(self._connection, places, _GATHER_SECONDS)) as news:
            async for topic, records in news:
                found = (
                    each for r in reversed(records) for each in states_in(r.key, r.value, topic)
                )
                state = next((each for each in found if each.name == self.mirror.desk), state)
                if head := next((e for e in reversed(records) if e.key == HEAD_KEY), None):
                    await self._take_state(read_head(head.value, topic), state)

    async def _follow_input(self, reader: Log) -> None:
        await self.mirror.is_reviewed.wait()
        topic = self._topics.events
        first, end = await reader.span(topic, self._partition)
        earliest = max(first, end - self.mirror.bundle.config.desk.remembered_ids)
        self._offsets[topic] = max(earliest, self._offsets.get(topic, 0))
        async with aclosing(
            follow(self._connection, self._places([topic]), _GATHER_SECONDS)
        ) as news:
            async for _, records in news:
                with suppress(UnavailableError):  # The schema registry is away.
                    await self.mirror.take_events([each.value or b"" for each in records])
                self._offsets[topic] = records[-1].offset + 1

    async def _watch(self, reader: Log) -> None:
        """Raise if the broker is away. Return if there is a new topic to follow."""
        while not self._denied:
            await asyncio.sleep(_WATCH_SECONDS)
            async with asyncio.timeout(_ANSWER_SECONDS):
                await reader.span(self._topics.decisions, self._partition)
                may_hold = self.mirror.bundle.config.desk.max_wait_seconds > 0
                if may_hold and not self._topics.has_holds and await self._has_holds(reader):
                    return
        raise self._denied
