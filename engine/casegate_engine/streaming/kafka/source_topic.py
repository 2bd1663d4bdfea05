"""Fetches from the user's own topic, outside any consumer group, so nothing is written for it."""

import math
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import replace

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from casegate_engine.decoding.batch import Batch
from casegate_engine.decoding.framing import with_frame
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.consumer_hooks import AS_EVENTS, partitions_of
from casegate_engine.streaming.kafka.inputs import batch_of
from casegate_engine.streaming.kafka.log import close_client

_FETCH_WAIT_MILLISECONDS = 30
_FETCH_BYTES = 2 << 20

#: A partition's records, and the offset at which its fetch ended.
Fetched = tuple[Batch, int]


class SourceTopic:
    def __init__(self, consumer: AIOKafkaConsumer, topic: str) -> None:
        self._consumer, self._topic = consumer, topic
        self._positions: dict[int, int] = {}

    async def partitions(self) -> set[int]:
        return await partitions_of(self._consumer, self._topic)

    async def firsts(self, partitions: Collection[int]) -> dict[int, int]:
        found = await self._consumer.beginning_offsets(self._places(partitions))
        return {where.partition: offset for where, offset in found.items()}

    async def ends(self, partitions: Collection[int]) -> dict[int, int]:
        """Where the committed records end."""
        found = await self._consumer.end_offsets(self._places(partitions))
        return {where.partition: offset for where, offset in found.items()}

    def open_transactions(self) -> dict[int, int]:
        """By partition, the offset at which a sender's open transaction held up the last fetch."""
        consumer, found = self._consumer, {}
        for where in self._places(self._positions):
            stable = consumer.last_stable_offset(where)
            if stable is not None and stable < consumer.highwater(where):
                found[where.partition] = stable
        return found

    async def starts(self, partitions: Collection[int], time: float) -> dict[int, int]:
        """Where to start for a time, which is 0 for the earliest record or infinity for the end."""
        if not time:
            return await self.firsts(partitions)
        ends = await self.ends(partitions)
        if time == math.inf:
            return ends
        wanted = dict.fromkeys(self._places(partitions), int(time * 1000))
        found = await self._consumer.offsets_for_times(wanted)
        return ends | {where.partition: each.offset for where, each in found.items() if each}

    def read_from(self, offsets: Mapping[int, int]) -> None:
        """Add partitions to those that are fetched."""
        self._positions |= offsets
        self._consumer.assign(self._places(self._positions))
        for partition, offset in self._positions.items():
            self._consumer.seek(TopicPartition(self._topic, partition), offset)

    async def fetch(self, partitions: Collection[int]) -> dict[int, Fetched]:
        """A fetch may bring nothing but a new position, past transaction markers."""
        places, fetched = self._places(partitions), {}
        found = await self._consumer.getmany(*places, timeout_ms=_FETCH_WAIT_MILLISECONDS)
        for where in places:
            if (position := await self._consumer.position(where)) > self._positions[
                where.partition
            ]:
                self._positions[where.partition] = position
                fetched[where.partition] = _as_batch(found.get(where, [])), position
        return fetched

    def _places(self, partitions: Collection[int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, each) for each in partitions]


def _as_batch(records: Batch | list[ConsumerRecord]) -> Batch:
    if isinstance(records, Batch):
        return records
    values = [with_frame(each.value, each.headers) or b"" for each in records]
    return replace(batch_of(records), values=values)


@asynccontextmanager
async def open_source(
    connection: Connection, topic: str, *, reads_headers: bool = True
) -> AsyncIterator[SourceTopic]:
    """A header may name a record's schema. Without headers, reading is much quicker."""
    consumer = AIOKafkaConsumer(
        **connection.options,
        isolation_level="read_committed",
        enable_auto_commit=False,
        auto_offset_reset="none",
        fetch_max_wait_ms=_FETCH_WAIT_MILLISECONDS,
        value_deserializer=None if reads_headers else AS_EVENTS,
        max_partition_fetch_bytes=_FETCH_BYTES,
        fetch_max_bytes=16_000_000,
        request_timeout_ms=20_000,
    )
    try:
        await consumer.start()
        yield SourceTopic(consumer, topic)
    finally:
        await close_client(consumer)
