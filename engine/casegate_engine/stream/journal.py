"""Desk state in Kafka: what each transaction writes to the state topic, and how it is read back.

A transaction writes a *part* for each desk that it changed, holding the desk's state and the ids
that it newly saw, and then the *head*, which holds the next input offset. Once enough has been
written, a new *generation* starts with a part for every desk and every id in its window. A
restore reads one generation, so its time does not grow with the log, compacted or not.

Parts are keyed by their number within the generation. The next one overwrites them, which lets
compaction bound the topic too.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
from msgspec import Struct

from casegate_engine.desk.desk import Desk
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.errors import CasegateError
from casegate_engine.stream.log import Log

STATE_FORMAT = 1
HEAD_KEY = b"head"
_PART_CHARACTERS = 200_000
_LEAST_GENERATION_BYTES = 2_000_000

Entry = TypeVar("Entry")


class Head(Struct, frozen=True):
    format: int
    #: These stay as they were when the partition was first served.
    events_topic: str
    partitions: int
    completion_rule: CompletionRule = msgspec.field(name="reviews")
    first_offset: int
    next_offset: int
    generation: int = 0
    #: The generation's parts: how many there are, and a state offset at or before the first.
    parts: int = 0
    parts_from: int = 0


class _Part(Struct):
    generation: int
    desk: str
    seen: list[str] = []
    state: DeskState | None = None


class _Versioned(Struct):
    format: int


@dataclass
class Saved:
    head: Head
    states: dict[str, DeskState] = field(default_factory=dict)
    seen: dict[str, list[str]] = field(default_factory=dict)


class Journal:
    """Writes one partition's state. Its first entry starts a generation."""

    def __init__(self, head: Head, state_offset: int = 0) -> None:
        self.head = head
        #: An offset of the state partition that the next entry will not land before.
        self.state_offset = state_offset
        self._written: dict[str, int] = {}
        self._bytes_left = 0

    def entry(
        self, desks: Mapping[str, Desk], changed: Iterable[str], next_offset: int
    ) -> list[tuple[bytes, bytes]]:
        """The keys and values for one transaction."""
        head = msgspec.structs.replace(self.head, next_offset=next_offset)
        afresh = self._bytes_left <= 0
        if afresh:
            head = msgspec.structs.replace(
                head, generation=head.generation + 1, parts=0, parts_from=self.state_offset
            )
            self._written, changed = {}, desks
        parts = []
        for name in sorted(changed):
            desk = desks[name]
            *full, last = _chunks(desk.seen.since(self._written.get(name, 0)))
            parts += [_Part(head.generation, name, ids) for ids in full]
            parts.append(_Part(head.generation, name, last, desk.state))
            self._written[name] = desk.seen.total
        self.head = msgspec.structs.replace(head, parts=head.parts + len(parts))
        keys = [f"part-{head.parts + number}".encode() for number in range(len(parts))]
        values = list(map(msgspec.json.encode, [*parts, self.head]))
        size = sum(map(len, values))
        self._bytes_left = max(size, _LEAST_GENERATION_BYTES) if afresh else self._bytes_left - size
        return list(zip([*keys, HEAD_KEY], values, strict=True))


def _chunks(ids: list[str]) -> list[list[str]]:
    size = _PART_CHARACTERS // (3 + max(map(len, ids), default=0))
    return [ids[start : start + size] for start in range(0, len(ids), size)] or [[]]


async def read_saved(log: Log, topic: str, partition: int) -> tuple[Saved | None, int]:
    """Return the last committed state, if there is one, and the state partition's end."""
    first, end = await log.span(topic, partition)
    where = f"{topic}, partition {partition},"
    head, start, stop, reach = None, end, end, 16
    while head is None and start > first:
        start, reach = max(first, start - reach), reach * 8
        async for records in log.read(topic, partition, start, stop):
            head = next((each for each in reversed(records) if each.key == HEAD_KEY), head)
        stop = start
    if head is None:
        if first > 0:
            raise _damaged(where, "its records were deleted")
        return None, end
    start = max(first, read_head(head.value, where).parts_from)
    pairs = []
    async for records in log.read(topic, partition, start, head.offset + 1):
        pairs += [(each.key, each.value) for each in records]
    return rebuild(pairs, where), end


def read_head(value: bytes, where: str) -> Head:
    if (version := _decode(value, _Versioned, where).format) > STATE_FORMAT:
        raise CasegateError(
            f"The state in {where} has the newer format {version}. Upgrade casegate."
        )
    return _decode(value, Head, where)


def rebuild(records: list[tuple[bytes, bytes]], where: str) -> Saved:
    """Put desks together from keys and values that end in a head."""
    saved, parts = Saved(read_head(records[-1][1], where)), 0
    for key, value in records:
        if (
            key != HEAD_KEY
            and (part := _decode(value, _Part, where)).generation == saved.head.generation
        ):
            parts += 1
            saved.seen.setdefault(part.desk, []).extend(part.seen)
            if part.state:
                saved.states[part.desk] = part.state
    if parts != saved.head.parts:
        raise _damaged(where, f"{parts} of its {saved.head.parts} parts are there")
    return saved


def state_in(key: bytes, value: bytes, where: str) -> DeskState | None:
    """The desk's state in one record, for readers that only follow along."""
    return None if key == HEAD_KEY else _decode(value, _Part, where).state


def _decode(value: bytes | None, kind: type[Entry], where: str) -> Entry:
    try:
        return msgspec.json.decode(value or b"", type=kind)
    except ValueError as error:
        raise _damaged(where, str(error)) from None


def _damaged(where: str, cause: str) -> CasegateError:
    return CasegateError(
        f"The state in {where} is damaged: {cause}. The topic needs cleanup.policy=compact, and no "
        "other writer. Restore it from a mirror, or move to a new --prefix."
    )
