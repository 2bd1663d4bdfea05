"""The events that workers wrote to the input: forwards, and what was taken from a source.

Each has a header that says where it came from, and each original must have exactly one copy.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from aiokafka import ConsumerRecord

from casegate_engine.decoding.envelopes import format_named
from casegate_engine.decoding.formats import TOMBSTONES, PassedOver
from casegate_engine.decoding.framing import frame_of, with_frame
from casegate_engine.decoding.registry import Registry
from casegate_engine.operations.audit.findings import Audit, SourceTotals
from casegate_engine.operations.audit.offsets import OffsetBalance
from casegate_engine.schema.records import DeadLetter, decode_record
from casegate_engine.streaming.changelog.format import SourceProgress
from casegate_engine.streaming.kafka.inputs import origin_of
from casegate_engine.streaming.kafka.log import Log
from casegate_engine.streaming.kafka.topics import FORWARDED_FROM, SOURCE


class Forwards:
    """Give it all the copies first, and then the originals."""

    def __init__(self, offsets: Mapping[int, range], trimmed: set[int], audit: Audit) -> None:
        """`offsets` are those audited in each partition. Retention has cut the `trimmed` ones."""
        self._offsets, self._trimmed, self._audit = offsets, trimmed, audit
        #: These are by the partitions of the original and of the copy.
        self._balances: dict[tuple[int, int], OffsetBalance] = {}
        self._earliest: dict[tuple[int, int], int] = {}

    def _balance(self, partition: int, home: int) -> OffsetBalance:
        if (partition, home) not in self._balances:
            self._balances[partition, home] = OffsetBalance(self._offsets.get(partition, range(0)))
        return self._balances[partition, home]

    def find(self, record: ConsumerRecord, home: int) -> None:
        if origin := origin_of(record, FORWARDED_FROM):
            self._earliest.setdefault((origin[0], home), origin[1])
            self._balance(origin[0], home).find(origin[1])

    def owe(self, partition: int, offset: int, home: int) -> None:
        self._audit.forwarded += 1
        # In a partition that was cut, the copies before the earliest that is left may be gone.
        if home not in self._trimmed or offset >= self._earliest.get((partition, home), offset + 1):
            self._balance(partition, home).owe(offset)

    def close(self) -> None:
        for (partition, _), balance in sorted(self._balances.items()):
            self._audit.find_mismatches(
                f"partition {partition}", "forwarded copy", balance.mismatches()
            )


class SourceAccount:
    """Each record of the source must be in the input, be a dead letter, or be skipped."""

    def __init__(self, start: SourceProgress | None, end: SourceProgress, audit: Audit) -> None:
        start = start if start and start.topic == end.topic else None
        self._start, self._end, self._audit = start, end, audit
        self._totals = audit.source = SourceTotals(end.topic)
        self._balances: dict[int, OffsetBalance] = {}
        #: By partition, how many dead letters the state counts that have not been found.
        self._letters_unseen = Counter(end.dead_letters) - Counter(
            start.dead_letters if start else {}
        )

    async def owe(self, log: Log, registry: Registry | None) -> None:
        """Read the source itself."""
        topic, name = self._end.topic, self._end.format_name
        # In the other formats, only a tombstone is skipped, so nothing need be decoded.
        unwrap = format_named(name, registry) if name in ("connect", "debezium") else None
        for number, stop in sorted(self._end.next_offsets.items()):
            begun = self._end.first_offsets[number]
            begun = max(begun, self._start.next_offsets.get(number, 0) if self._start else 0)
            first = (await log.committed_span(topic, number))[0]
            if first > begun:
                self._note(
                    f"retention has removed offsets {begun} to {first - 1} of partition {number}"
                )
            balance = self._balances[number] = OffsetBalance(range(max(first, begun), stop))
            async for records in log.read(topic, number, balance.offsets.start, stop):
                values = [with_frame(each.value, each.headers) or b"" for each in records]
                if unwrap and not registry and any(map(frame_of, values)):
                    del self._balances[number]
                    self._note(f"partition {number} can be read only with --schema-registry")
                    break
                self._totals.records += len(records)
                for each, value in zip(records, values, strict=True):
                    if value in TOMBSTONES or (
                        unwrap and isinstance(unwrap.as_json(value), PassedOver)
                    ):
                        self._totals.passed_over += 1
                    else:
                        balance.owe(each.offset)

    def find_copy(self, record: ConsumerRecord) -> None:
        if origin := origin_of(record, SOURCE):
            self._totals.taken_in += self._find(*origin)

    def find_letter(self, record: ConsumerRecord) -> None:
        with suppress(ValueError):  # The reconciler reports a record that cannot be read.
            letter = decode_record(record.value or b"")
            if isinstance(letter, DeadLetter) and letter.topic:
                found = self._find(letter.partition or 0, letter.offset or 0)
                self._letters_unseen[letter.partition or 0] -= found
                self._totals.dead_letters += found
                self._audit.dead_letters += found

    def _find(self, partition: int, offset: int) -> bool:
        return partition in self._balances and self._balances[partition].find(offset)

    def close(self, *, letters_trimmed: bool) -> None:
        for number, balance in self._balances.items():
            mismatches = list(balance.mismatches())
            lost = -sum(each.surplus for each in mismatches if each.surplus < 0)
            if letters_trimmed and 0 < lost <= self._letters_unseen[number]:
                self._note(f"retention has removed {lost:,} dead letters of partition {number}")
                mismatches = [each for each in mismatches if each.surplus >= 0]
            place = f"{self._end.topic}, partition {number}"
            self._audit.find_mismatches(place, "event or dead letter", mismatches)

    def _note(self, text: str) -> None:
        self._audit.not_covered.append(f"{self._end.topic}: {text}")
