"""Source records in; out come events for the input topic, dead letters, and the next offsets.

The caller writes all three in one Kafka transaction, which is what takes each record in once.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from casegate_engine.decoding.batch import Batch, BatchQueue, Packed, joined
from casegate_engine.decoding.fields import Rows, as_values
from casegate_engine.decoding.format_names import FormatName
from casegate_engine.decoding.formats import TOMBSTONES, Decoded, Format, PassedOver
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.pipeline.events import addressed
from casegate_engine.pipeline.input_watch import zone_notices
from casegate_engine.pipeline.transactions import plain_times, read_transactions
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.records import DeadLetter, ValidationError
from casegate_engine.streaming.changelog.format import SourceProgress
from casegate_engine.streaming.intake.merge import Merge
from casegate_engine.values.arrays import Integers

# What may wait to be merged, over all partitions.
_MOST_HELD_BYTES = 48_000_000
_RECORD_OVERHEAD_BYTES = 150
_LEAST_HELD_RECORDS = 10


@dataclass(frozen=True)
class Source:
    """The user's own topic, and how to read it."""

    topic: str
    desk: str = DEFAULT_DESK
    event_format: Format | None = None
    #: Where to start the first time: 0 for the earliest record, infinity for the end, or a time.
    start_at: float = 0.0
    format_name: FormatName = "json"


def _no_numbers() -> Integers:
    return np.empty(0, np.int64)


@dataclass
class Taken:
    """The events are `values[order]`. Each has a partition and an offset in the source."""

    values: Sequence[bytes] = ()
    order: Integers = field(default_factory=_no_numbers)
    partitions: Integers = field(default_factory=_no_numbers)
    offsets: Integers = field(default_factory=_no_numbers)
    letters: list[DeadLetter] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)
    #: Roughly.
    size_bytes: int = 0


class Intake:
    """One source, from where a partition's state says that it was left."""

    def __init__(
        self,
        source: Source,
        progress: SourceProgress,
        bundle: Callable[[], Bundle],
        *,
        masked: bool = False,
    ) -> None:
        """`bundle` gives the desk's, which says where a transaction's time is."""
        self.source, self._progress, self._bundle, self._masked = source, progress, bundle, masked
        self._letters = Counter(progress.dead_letters)
        self._record_bytes = 1000.0
        self.merge = Merge()
        #: By partition, the records that wait to be merged. Those that will not be copied are also
        #: set aside, by their partition and offset.
        self._held = defaultdict[int, BatchQueue](BatchQueue)
        self._aside: dict[tuple[int, int], DeadLetter | PassedOver] = {}
        for partition, offset in progress.next_offsets.items():
            self.merge.add_partition(partition, offset)

    @property
    def progress(self) -> SourceProgress:
        """As far as `take` has come."""
        offsets, letters = self.merge.next_offsets, dict(self._letters)
        return structs.replace(self._progress, next_offsets=offsets, dead_letters=letters)

    def add_partition(self, partition: int, offset: int) -> None:
        firsts = self._progress.first_offsets | {partition: offset}
        self._progress = structs.replace(self._progress, first_offsets=firsts)
        self.merge.add_partition(partition, offset)

    @property
    def with_room(self) -> list[int]:
        """The partitions of which more should be fetched."""
        partitions = self._progress.first_offsets
        most = max(_LEAST_HELD_RECORDS, _MOST_HELD_BYTES / len(partitions) / self._record_bytes)
        return [each for each in partitions if len(self._held[each]) < most]

    @property
    def notices(self) -> dict[str, str]:
        return zone_notices(self.source.event_format, self._bundle())

    @property
    def is_holding(self) -> bool:
        return any(self._held.values())

    def add(
        self, partition: int, records: Batch, fetched: int, now: float, wall_time: float
    ) -> None:
        """Take a fetch, which ended at the offset `fetched`."""
        decoded, bundle = Decoded(records.values, self.source.event_format), self._bundle()
        problems = {at: decoded.error(at) for at in np.flatnonzero(~decoded.fields.valid).tolist()}
        own, times = self._own_transactions(decoded), np.full(len(records), np.nan)
        rows = Rows(decoded.fields, own, np.zeros(len(own), bool))
        times[own] = plain_times(rows, wall_time, bundle)
        if len(rows := rows.take(np.isnan(times[own]))):
            found = read_transactions(rows, np.full(len(rows), wall_time), bundle)
            times[rows.places] = found.times
            for row, error in found.errors.items():
                times[rows.places[row]] = np.nan
                # What a rule skips is copied, so that the desk's bundle at that point decides.
                if isinstance(error, ValidationError):
                    problems[int(rows.places[row])] = error
        for at, problem in problems.items():
            value, offset = records.values[at], records.positions[at]
            self._aside[partition, offset] = self._set_aside(problem, value, partition, offset)
        values = decoded.values
        if self.source.desk != DEFAULT_DESK:
            values = list(values)
            for at in own.tolist():
                values[at] = addressed(values[at], self.source.desk)
        if records:
            self._held[partition].add(copies := replace(records, values=Packed.of(values)))
            self._record_bytes = copies.size_bytes / len(copies) + _RECORD_OVERHEAD_BYTES
        self.merge.add(partition, records.positions, times, fetched, now)

    def _own_transactions(self, decoded: Decoded) -> Integers:
        """Any other event is passed on as it is, and the desks say whether they can use it."""
        own = decoded.fields.valid.copy()
        for name, allowed in (("_event", [None]), ("_desk", [None, self.source.desk])):
            if decoded.fields.has(name):
                own &= [value in allowed for value in as_values(decoded.fields.column(name))]
        return np.flatnonzero(own)

    def _set_aside(
        self, problem: ValidationError | PassedOver, value: bytes, partition: int, offset: int
    ) -> DeadLetter | PassedOver:
        if isinstance(problem, PassedOver) or value in TOMBSTONES:
            return problem if isinstance(problem, PassedOver) else PassedOver("tombstone")
        letter = DeadLetter.of(problem, value, partition, offset, masked=self._masked)
        return structs.replace(letter, topic=self.source.topic)

    def take(self, most_bytes: int) -> Taken:
        full = self._progress.first_offsets.keys() - self.with_room
        partitions = self.merge.release(int(most_bytes / self._record_bytes) + 1, full)
        taken = Taken(size_bytes=len(partitions) * int(self._record_bytes))
        if not len(partitions):
            return taken
        counts = enumerate(np.bincount(partitions).tolist())
        records = joined(
            [part for n, count in counts if count for part in self._held[n].take(count)]
        )
        # The records are now partition by partition. This is where each of the merged ones is.
        order = np.argsort(np.argsort(partitions, kind="stable"))
        offsets, is_copied = np.array(records.positions)[order], np.ones(len(order), bool)
        places = zip(partitions.tolist(), offsets.tolist(), strict=True) if self._aside else ()
        for at, place in enumerate(places):
            if (item := self._aside.pop(place, None)) is None:
                continue
            is_copied[at] = False
            if isinstance(item, DeadLetter):
                taken.letters.append(item)
                self._letters[place[0]] += 1
            else:
                taken.passed_over[item.kind] += 1
        taken.values, taken.order = records.values, order[is_copied]
        taken.partitions, taken.offsets = partitions[is_copied], offsets[is_copied]
        return taken
