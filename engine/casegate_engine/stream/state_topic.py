"""Reads a partition of the state topic: its latest state, or an earlier one for an audit."""

from collections import Counter
from contextlib import aclosing

from casegate_engine.journal.format import (
    CHECKPOINT_PREFIX,
    HEAD_KEY,
    damaged,
    read_head,
    read_part,
)
from casegate_engine.journal.reader import Reader, Saved
from casegate_engine.stream.log import Log


async def read_saved(
    log: Log, topic: str, partition: int, *, states_only: bool = False
) -> tuple[Saved | None, int]:
    """Return the last committed state, if there is one, and the state partition's end."""
    first, end = await log.span(topic, partition)
    where = f"{topic}, partition {partition},"
    saved = await _read_back(
        log, topic, partition, range(first, end), Reader(where, states_only=states_only)
    )
    if saved is None and first > 0:
        raise damaged(where, "its records were deleted")
    return saved, end


async def read_earliest(
    log: Log, topic: str, partition: int, input_offset: int, end: int
) -> Saved | None:
    """The earliest whole state that had read the input at least up to `input_offset`.

    Before compaction, that is the state after some transaction. After it, it is a checkpoint.
    """
    first, where = (await log.span(topic, partition))[0], f"{topic}, partition {partition},"
    # By generation, how many of its parts are there, from the first on and with none missing.
    present: Counter[int] = Counter()
    async with aclosing(log.read(topic, partition, first, end)) as batches:
        async for record in (each async for batch in batches for each in batch):
            if part := read_part(record.key, record.value, where):
                present[part.generation] += (
                    int(record.key.rpartition(b"-")[2]) == present[part.generation]
                )
            elif record.key == HEAD_KEY or (record.key or b"").startswith(CHECKPOINT_PREFIX):
                head = read_head(record.value, where)
                is_whole = present[head.generation] >= head.parts
                is_whole &= present[head.generation - 1] >= head.earlier_parts
                if is_whole and head.next_offset >= input_offset:
                    break
        else:
            return None
    reader = Reader(where)
    reader.start(head)
    return await _read_back(log, topic, partition, range(first, record.offset), reader)


async def _read_back(
    log: Log, topic: str, partition: int, offsets: range, reader: Reader
) -> Saved | None:
    async with aclosing(
        log.read_backwards(topic, partition, offsets.start, offsets.stop)
    ) as records:
        async for record in records:
            reader.take(record.key, record.value)
            if reader.done:
                break
    return reader.result()
