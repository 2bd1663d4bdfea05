"""Reads the topics for an audit, up to a fixed point, while workers go on."""

import asyncio
import time

from aiokafka.errors import KafkaError

from casegate_engine.audit.books import Books
from casegate_engine.audit.findings import Audit
from casegate_engine.bundle.store import Store
from casegate_engine.errors import BrokerError, CasegateError
from casegate_engine.journal.reader import Saved
from casegate_engine.stream.connection import Connection
from casegate_engine.stream.log import Log, open_log
from casegate_engine.stream.state_topic import read_saved
from casegate_engine.stream.topics import Topics, served_partitions


def audit_topics(
    connection: Connection, topics: Topics, store: Store, wait_seconds: float
) -> Audit:
    """Unread input on which no worker makes progress for `wait_seconds` is a finding."""
    partitions = range(served_partitions(connection, topics))

    async def run() -> Audit:
        async with open_log(connection) as log:
            return await _audit(log, topics, partitions, store, wait_seconds)

    try:
        return asyncio.run(run())
    except (KafkaError, TimeoutError) as error:
        raise BrokerError(
            f"Reading the topics failed with {error!r}. Run the audit again."
        ) from None


async def _audit(
    log: Log, topics: Topics, partitions: range, store: Store, wait_seconds: float
) -> Audit:
    audit = Audit()
    await _await_workers(log, topics, partitions, wait_seconds, audit)
    saved = await _states(log, topics, partitions)
    books = Books(saved, store, topics, audit)
    for number, each in saved.items():
        first, end = await log.span(topics.events, number)
        _require_whole(topics.events, first > each.head.first_offset)
        async for records in log.read(topics.events, number, each.head.first_offset, end):
            books.take_input(number, records)
    for topic in (topics.decisions, topics.completions, topics.dead_letters):
        for number in partitions:
            first, end = await log.span(topic, number)
            if first:
                audit.find("trimmed", f"{topic} has lost its start, perhaps to retention alone")
            async for records in log.read(topic, number, first, end):
                books.take_output(records)
    latest = await _states(log, topics, partitions)
    books.close({number: latest[number] for number in saved})
    return audit


async def _states(log: Log, topics: Topics, partitions: range) -> dict[int, Saved]:
    found = {
        number: (await read_saved(log, topics.state, number, states_only=True))[0]
        for number in partitions
    }
    return {number: saved for number, saved in found.items() if saved}


async def _await_workers(
    log: Log, topics: Topics, partitions: range, wait_seconds: float, audit: Audit
) -> None:
    """Wait until the input that is there now is handled, and then the forwards that it led to."""
    for _ in range(2):
        spans = {number: await log.span(topics.events, number) for number in partitions}
        unread: dict[int, int] = {}
        deadline = 0.0
        while True:
            before, saved = unread, await _states(log, topics, partitions)
            unread = {}
            for number, (first, end) in spans.items():
                start = max(first, saved[number].head.next_offset if number in saved else 0)
                async for records in log.read(topics.events, number, start, end):
                    if records:
                        unread[number] = records[0].offset
                        break
            if unread != before:
                deadline = time.monotonic() + wait_seconds
            if not unread or time.monotonic() >= deadline:
                break
            await asyncio.sleep(0.25)
        for number, offset in unread.items():
            audit.find("stalled", f"no worker has handled partition {number} from offset {offset}")
        if unread:
            return


def _require_whole(topic: str, trimmed: bool) -> None:
    if trimmed:
        raise CasegateError(
            f"Retention has removed the start of {topic}, and an audit reruns the desks from their "
            "first event. Keep the topics whole (retention.ms=-1) where you want audits."
        )
