"""Ends the earlier owner's last transaction, in every partition that it wrote to.

The fence itself aborts a transaction that is still open. But Kafka 4.3, restarted in the middle of
ending one, can skip its markers in partitions that have no leader yet, and then count it as done.
Its records hang there and hold up every reader, until the same producer's next marker decides
them, rightly or not. So we ask the coordinator how the transaction ended, before the fence makes
it forget, and then write the missing markers with the same outcome.
"""

import asyncio
import logging
from contextlib import closing

from aiokafka import TopicPartition
from kafka import KafkaAdminClient
from kafka.errors import IncompatibleBrokerVersion, TransactionalIdNotFoundError

from casegate_engine.stream.connection import Connection
from casegate_engine.stream.log import Log
from casegate_engine.worker.restore import Setup
from casegate_engine.worker.transaction import Committer

_COMMITTED = {"CompleteCommit": True, "CompleteAbort": False}

log = logging.getLogger("casegate")


async def fence(committer: Committer, reader: Log, setup: Setup, number: int) -> None:
    topics = setup.topics
    written = [TopicPartition(topic, number) for topic in topics.outputs]
    if not topics.shadow:  # Forwards and ticks.
        written += [TopicPartition(topics.events, at) for at in range(setup.partitions)]
    if held_up := await reader.held_up(written):
        state = await asyncio.to_thread(_state_of, setup.connection, committer.id)
        # A fence resets the state to Empty. If an earlier attempt fenced and then failed, the
        # outcome that it saw must not be overwritten.
        if state != "Empty":
            setup.endings[number] = state
    committed = _COMMITTED.get(setup.endings.get(number, "")) if held_up else None
    await committer.fence()
    # The input may only be busy with another's transaction, which our marker does not touch.
    if committed is not None and (held_up := await reader.held_up(list(held_up))):
        await committer.mark(held_up, commit=committed)
        if any(each.topic != topics.events for each in held_up):
            log.warning(
                "Kafka left a transaction of partition %d hanging. It is now ended.", number
            )
    setup.endings.pop(number, None)


def _state_of(connection: Connection, transactional_id: str) -> str:
    with closing(KafkaAdminClient(**connection.admin_options)) as admin:
        try:
            found = admin.describe_transactions([transactional_id])
        except (TransactionalIdNotFoundError, IncompatibleBrokerVersion):
            return "Empty"
    return str(found[transactional_id].state.value)
