"""Keeps an intake filled from the user's own topic, for the partition on which its desk lives."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping

from msgspec import structs

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.streaming.changelog.format import Head, SourceProgress
from casegate_engine.streaming.intake.intake import Intake, Source
from casegate_engine.streaming.kafka.source_topic import SourceTopic
from casegate_engine.streaming.kafka.topics import MOVE
from casegate_engine.streaming.worker.registry_wait import RegistryWait
from casegate_engine.streaming.worker.restore import Setup
from casegate_engine.values.errors import CasegateError

# How often to ask where the partitions end: while records wait for the answer, and otherwise.
_ASK_WHILE_HOLDING_SECONDS, _ASK_SECONDS = 0.1, 1.0
_NEW_PARTITIONS_SECONDS = 3.0

log = logging.getLogger("casegate")


class SourcePump:
    def __init__(
        self, setup: Setup, topic: SourceTopic, intake: Intake, registry: RegistryWait
    ) -> None:
        self.intake = intake
        self._setup, self._topic, self._registry = setup, topic, registry
        self._ends: dict[int, int] = {}

    @property
    def lags(self) -> dict[int, int]:
        offsets = self.intake.merge.next_offsets
        return {number: max(0, end - offsets[number]) for number, end in self._ends.items()}

    @property
    def open_transactions(self) -> dict[tuple[str, int], int]:
        topic = self.intake.source.topic
        return {(topic, number): at for number, at in self._topic.open_transactions().items()}

    async def run(self, on_news: Callable[[], None]) -> None:
        clock, intake = asyncio.get_running_loop().time, self.intake
        self._topic.read_from(intake.merge.next_offsets)
        asked_at = listed_at = -math.inf
        while True:
            if clock() - listed_at >= _NEW_PARTITIONS_SECONDS:
                listed_at = clock()
                await self._add_new_partitions()
            if clock() - asked_at >= (
                _ASK_WHILE_HOLDING_SECONDS if intake.is_holding else _ASK_SECONDS
            ):
                asked_at = clock()
                self._ends = await self._topic.ends(intake.merge.next_offsets)
                for number, end in self._ends.items():
                    intake.merge.saw_end(number, end, asked_at)
                on_news()
            if not (partitions := intake.with_room):
                await asyncio.sleep(0.02)
                continue
            for number, (records, position) in (await self._topic.fetch(partitions)).items():
                if intake.source.event_format:
                    await self._registry.until_readable(intake.source.event_format, records.values)
                intake.add(number, records, position, clock(), self._setup.wall_time())
                self._setup.notices.show(intake.notices)
                on_news()
            await asyncio.sleep(0)  # A fetch that is already there does not yield.

    async def _add_new_partitions(self) -> None:
        if new := await self._topic.partitions() - set(self.intake.merge.next_offsets):
            firsts = await self._topic.firsts(new)
            for number, first in firsts.items():
                self.intake.add_partition(number, first)
            self._topic.read_from(firsts)
            log.info(
                "%s has grown. Now reading partitions %s too.",
                self.intake.source.topic,
                sorted(new),
            )


async def open_intake(
    setup: Setup,
    source: Source,
    topic: SourceTopic,
    head: Head,
    bundle: Callable[[], Bundle],
) -> Intake:
    saved = head.source
    if saved and saved.topic != source.topic:
        if not head.origin or head.next_offset > head.first_offset:
            raise CasegateError(
                f"{setup.topics.state} belongs to workers with --source {saved.topic}. Use the "
                f"same, or start the other source on a new prefix, after {MOVE}."
            )
        saved = None
    partitions = await topic.partitions()
    if not partitions:
        raise ConnectionError(f"the broker lists no partition of {source.topic}")
    if saved is None:
        starts = await topic.starts(partitions, source.start_at)
        saved = SourceProgress(source.topic, source.desk, starts, starts)
    else:
        saved = _checked(setup, saved, await topic.firsts(partitions), await topic.ends(partitions))
    saved = structs.replace(saved, desk=source.desk, format_name=source.format_name)
    return Intake(source, saved, bundle, masked=setup.mask_card_numbers)


def _checked(
    setup: Setup, saved: SourceProgress, firsts: Mapping[int, int], ends: Mapping[int, int]
) -> SourceProgress:
    """Refuse to go on where records are gone, unless the operator has accepted that."""
    begun, following, letters = (
        dict(each) for each in (saved.first_offsets, saved.next_offsets, saved.dead_letters)
    )
    for number, offset in saved.next_offsets.items():
        first, where = firsts.get(number, 0), f"{saved.topic}, partition {number}"
        if first <= offset <= ends.get(number, -1):
            continue
        lost = f"Retention removed offsets {offset} to {first - 1} of {where} unread."
        if offset > first or number not in ends:
            lost = f"{where} was replaced or cut short: it no longer reaches offset {offset}."
        if not setup.accept_lost_input:
            raise CasegateError(f"{lost} To go on from what is there, pass --accept-lost-input.")
        log.warning("%s Going on from what is there.", lost)
        begun[number] = following[number] = first
        letters.pop(number, None)
        if number not in ends:
            del begun[number], following[number]
    return structs.replace(saved, first_offsets=begun, next_offsets=following, dead_letters=letters)
