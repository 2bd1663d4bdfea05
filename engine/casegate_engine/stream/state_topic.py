"""Reads a partition of the state topic backwards, until the journal has all that it needs."""

from collections import deque

from aiokafka import ConsumerRecord

from casegate_engine.journal.format import damaged
from casegate_engine.journal.reader import Reader, Saved
from casegate_engine.stream.log import Log

# Kafka only reads forwards, so a stretch of offsets is held in memory and then taken in reverse.
_STRETCH_BYTES = 32_000_000
_RECORD_OVERHEAD_BYTES = 500


async def read_saved(
    log: Log, topic: str, partition: int, *, states_only: bool = False
) -> tuple[Saved | None, int]:
    """Return the last committed state, if there is one, and the state partition's end."""
    first, end = await log.span(topic, partition)
    where = f"{topic}, partition {partition},"
    reader, stop, offsets = Reader(where, states_only=states_only), end, 16
    while stop > first and not reader.done:
        start, size = max(first, stop - offsets), 0
        held: deque[ConsumerRecord] = deque()
        async for records in log.read(topic, partition, start, stop):
            held += records
            size += sum(map(_size, records))
            while size > 2 * _STRETCH_BYTES:  # The earliest are left for the next stretch.
                size -= _size(held.popleft())
                start = held[0].offset
        for record in reversed(held):
            reader.take(record.key, record.value)
        offsets = max(16, int((stop - start) * min(8, _STRETCH_BYTES / max(size, 1))))
        stop = start
    saved = reader.result()
    if saved is None and first > 0:
        raise damaged(where, "its records were deleted")
    return saved, end


def _size(record: ConsumerRecord) -> int:
    return len(record.value or b"") + _RECORD_OVERHEAD_BYTES
