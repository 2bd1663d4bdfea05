"""An operator's side of a desk's lists: looks a value up, and sees changes through."""

import asyncio
import json
import logging
import time
from contextlib import suppress

import msgspec

from casegate_engine.desk.lists import Listing, list_key
from casegate_engine.schema.records import DeadLetter
from casegate_engine.streaming.changelog.reader import Saved
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.log import Log, open_log, run_reading
from casegate_engine.streaming.kafka.sender import send_events
from casegate_engine.streaming.kafka.state_topic import read_saved
from casegate_engine.streaming.kafka.topics import Topics, home_partition, served_partitions
from casegate_engine.values.errors import CasegateError
from casegate_engine.values.spelling import column_key

_PATIENCE_SECONDS = 5

log = logging.getLogger("casegate")


class DeskLists:
    def __init__(self, connection: Connection, topics: Topics, desk: str) -> None:
        self._connection, self._topics, self._desk = connection, topics, desk
        self._partitions = served_partitions(connection, topics, [topics.events, topics.state])
        self._home = home_partition(desk, self._partitions)
        saved, self._letters_end = run_reading(self._read(states_only=True), "list")
        if saved and saved.head.moved:
            raise CasegateError(f"The desks have moved. Give --prefix {saved.head.moved.prefix}.")
        #: None until a worker has given the desk an event.
        self.state = saved.states.get(desk) if saved else None
        #: The desk's own time, which need not be the wall clock's.
        self.clock = self.state.clock if self.state else 0.0

    def check_column(self, column: str) -> None:
        """A list on a column that transactions lack would block nothing, and say nothing."""
        profiles = [each.settings for each in self.state.profiles] if self.state else []
        if any(column_key(column) in map(column_key, each.columns) for each in profiles):
            return
        for each in (e for e in profiles if column_key(e.name) == column_key(column)):
            raise CasegateError(
                f"{column!r} is the name of a profile. List by its column, such as "
                f"{each.columns[0]!r}."
            )
        log.info(
            "No profile uses %r, so check that transactions have a field of that name.", column
        )

    def look_up(self, column: str, value: str) -> Listing | None:
        saved, _ = run_reading(self._read(states_only=False), "list")
        return saved.listings.get(self._desk, {}).get(list_key(column, value)) if saved else None

    def change(self, values: list[str], fields: dict[str, object], *, wait: bool) -> bool:
        """Send a `list` event for each value, and say whether a worker has taken them all."""
        event = {"_event": "list", "_desk": self._desk, "time": min(self.clock, time.time())}
        events = [json.dumps(event | fields | {"value": each}).encode() for each in values]
        send_events(self._connection, self._topics, self._partitions, self._desk, events)
        letters = run_reading(self._outcome(), "list") if wait else None
        if refused := list(filter(self._is_of_a_listing, letters or ())):
            raise CasegateError(
                f"Desk {self._desk} refused {len(refused):,} of the {len(events):,} values: "
                f"{refused[0].detail}."
            )
        return letters is not None

    def _is_of_a_listing(self, letter: DeadLetter) -> bool:
        return letter.original.startswith(f'{{"_event": "list", "_desk": "{self._desk}"')

    async def _read(self, *, states_only: bool) -> tuple[Saved | None, int]:
        topics = self._topics
        async with open_log(self._connection) as reader:
            saved, _ = await read_saved(reader, topics.state, self._home, states_only=states_only)
            return saved, (await reader.span(topics.dead_letters, self._home))[1]

    async def _outcome(self) -> list[DeadLetter] | None:
        """The dead letters since the events were sent, or None if no worker gets that far."""
        topic, letters = self._topics.dead_letters, list[DeadLetter]()
        async with open_log(self._connection) as reader:
            if not await self._await_worker(reader):
                return None
            _, end = await reader.span(topic, self._home)
            async for records in reader.read(topic, self._home, self._letters_end, end):
                for each in records:
                    with suppress(ValueError):  # The audit reports another writer's records.
                        letters.append(msgspec.json.decode(each.value or b"", type=DeadLetter))
        return letters

    async def _await_worker(self, reader: Log) -> bool:
        _, end = await reader.span(self._topics.events, self._home)
        position, moved_at = -1, time.monotonic()
        while position < end and time.monotonic() - moved_at < _PATIENCE_SECONDS:
            await asyncio.sleep(0.1)
            saved, _ = await read_saved(reader, self._topics.state, self._home, states_only=True)
            if saved and saved.head.next_offset > position:
                position, moved_at = saved.head.next_offset, time.monotonic()
        return position >= end
