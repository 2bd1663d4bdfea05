"""Finds where a gateway that starts must begin to read, to know every answer that may be asked."""

from collections.abc import Callable
from contextlib import aclosing

from casegate_engine.gateway.answers import Gist, gist_of
from casegate_engine.gateway.mirror import Mirror
from casegate_engine.streaming.kafka.log import Log
from casegate_engine.streaming.kafka.topics import Topics


async def first_offsets(log: Log, topics: Topics, partition: int, mirror: Mirror) -> dict[str, int]:
    """By topic, in the order in which to read them, so that each decision ends its hold."""
    state = mirror.state
    opened = (each.opened_at for each in state.cases.values())
    # Every open case was decided since then, and all that waits was held since then.
    since = min(state.clock - state.longest_wait_seconds, state.clock, *opened)
    decisions, first_seq = 0, state.seq + 1

    def needs_decision(record: Gist) -> bool:
        nonlocal decisions, first_seq
        decisions, first_seq = decisions + 1, record.seq
        return record.seq > 1 and (decisions < mirror.answers.most or record.time >= since)

    async def start(topic: str, needs_earlier: Callable[[Gist], bool]) -> int:
        first, offset = await log.committed_span(topic, partition)
        async with aclosing(log.read_backwards(topic, partition, first, offset)) as records:
            async for record in records:
                if (gist := gist_of(record.value)).desk == mirror.desk:
                    offset = record.offset
                    if not needs_earlier(gist):
                        break
        return offset

    offsets = {topics.decisions: await start(topics.decisions, needs_decision)}
    if topics.has_holds:
        offsets = {topics.holds: await start(topics.holds, lambda e: e.time >= since)} | offsets
    offsets[topics.completions] = await start(topics.completions, lambda e: e.seq > first_seq)
    offsets[topics.dead_letters] = (await log.committed_span(topics.dead_letters, partition))[1]
    return offsets
