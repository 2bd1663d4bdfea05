"""Follows partitions as they grow, outside any consumer group."""

from collections.abc import AsyncGenerator

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.log import close_client

_IDLE_MILLISECONDS = 500
_GATHERED_BYTES = 1 << 20


async def follow(
    connection: Connection, offsets: dict[TopicPartition, int], gather_seconds: float = 0.0
) -> AsyncGenerator[tuple[str, list[ConsumerRecord]]]:
    """Yield each topic's committed records from these offsets on, for ever.

    With `gather_seconds` they come that much later, in fewer and cheaper batches.
    """
    consumer = AIOKafkaConsumer(
        **connection.options,
        isolation_level="read_committed",
        enable_auto_commit=False,
        auto_offset_reset="none",
        fetch_min_bytes=_GATHERED_BYTES if gather_seconds else 1,
        fetch_max_wait_ms=int(1000 * gather_seconds) or _IDLE_MILLISECONDS,
        request_timeout_ms=10_000,
    )
    try:
        await consumer.start()
        consumer.assign(list(offsets))
        for where, offset in offsets.items():
            consumer.seek(where, offset)
        while True:
            for where, records in (await consumer.getmany(timeout_ms=60_000)).items():
                yield where.topic, records
    finally:
        await close_client(consumer)
