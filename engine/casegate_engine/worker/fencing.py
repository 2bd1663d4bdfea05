"""Ends the earlier owner's last transaction, in every partition that it wrote to.

The fence itself aborts a transaction that is still open. But Kafka 4.3, restarted in the middle of
ending one, can skip its markers in partitions that have no leader yet, and then count it as done.
Its records hang there and hold up every reader, until the same producer's next marker decides
them, rightly or not. So:

1. Ask the coordinator how the transaction ended, before the fence makes it forget.
2. Note that in the state topic, in case this worker dies before the last step.
3. Fence.
4. Write the missing markers, with the same outcome.
"""

import asyncio
import logging
from contextlib import closing

import msgspec
from aiokafka import TopicPartition
from kafka import KafkaAdminClient
from kafka.errors import IncompatibleBrokerVersion, TransactionalIdNotFoundError

from casegate_engine.journal.format import ENDING_KEY, Ending, decode
from casegate_engine.stream.connection import Connection
from casegate_engine.stream.log import Log
from casegate_engine.stream.topics import Topics
from casegate_engine.worker.transaction import Committer

# Once a transaction is prepared, its outcome is settled, and the fence waits for it to complete.
# In every other state but Empty it has been aborted, or the fence aborts it.
_COMMITTED_STATES = ("PrepareCommit", "CompleteCommit")
# After a note come only a few markers, until a transaction makes the note needless.
_NOTE_OFFSETS = 50
_FENCE_SECONDS = 30

log = logging.getLogger("casegate")


async def fence(
    committer: Committer, reader: Log, topics: Topics, partitions: int, number: int
) -> None:
    async with asyncio.timeout(_FENCE_SECONDS):
        await _fence(committer, reader, topics, partitions, number)


async def _fence(
    committer: Committer, reader: Log, topics: Topics, partitions: int, number: int
) -> None:
    written = [TopicPartition(topic, number) for topic in topics.outputs]
    if not topics.shadow:  # Forwards, ticks, and what is taken from a source.
        written += [TopicPartition(topics.events, at) for at in range(partitions)]
    held_up = await reader.held_up(written)
    state = TopicPartition(topics.state, number)
    ending = await _ending(committer, reader, state, held_up) if held_up else None
    await committer.fence()
    # The input may only be busy with another's transaction, which our marker does not touch.
    if ending and (held_up := await reader.held_up(list(held_up))):
        await committer.mark(held_up, commit=ending.committed)
        if any(each.topic != topics.events for each in held_up):
            log.warning(
                "Kafka left a transaction of partition %d hanging. It is now ended.", number
            )


async def _ending(
    committer: Committer, reader: Log, where: TopicPartition, held_up: dict[TopicPartition, int]
) -> Ending | None:
    """None if the transactions that are open cannot be this partition's."""
    places = [(at.topic, at.partition, offset) for at, offset in held_up.items()]
    state = await transaction_state(committer.connection, committer.id)
    if state != "Empty":
        ending = Ending(state in _COMMITTED_STATES, places)
        await committer.write_at_once(where, ENDING_KEY, msgspec.json.encode(ending))
        return ending
    # An earlier attempt may have fenced, which resets the state, and then failed.
    noted, (first, end) = None, await reader.span(where.topic, where.partition)
    start = max(first, end - _NOTE_OFFSETS)
    async for records in reader.uncommitted().read(where.topic, where.partition, start, end):
        for record in (each for each in records if each.key == ENDING_KEY):
            noted = decode(record.value, Ending, f"{where.topic}, partition {where.partition},")
    return noted if noted and set(noted.held_up) & set(places) else None


async def transaction_state(connection: Connection, transactional_id: str) -> str:
    def ask() -> str:
        with closing(KafkaAdminClient(**connection.admin_options)) as admin:
            try:
                found = admin.describe_transactions([transactional_id])
            except (TransactionalIdNotFoundError, IncompatibleBrokerVersion):
                return "Empty"
        return str(found[transactional_id].state.value)

    return await asyncio.to_thread(ask)
