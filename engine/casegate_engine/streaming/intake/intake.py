"""Source records in; out come events for the input topic, dead letters, and the next offsets.

The caller writes all three in one Kafka transaction, which is what takes each record in once.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec import structs

from casegate_engine.decoding.fields import Rows, as_values
from casegate_engine.decoding.format_names import FormatName
from casegate_engine.decoding.formats import TOMBSTONES, Decoded, Format, PassedOver
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.pipeline.events import addressed, read_transactions
from casegate_engine.pipeline.input_watch import zone_notices
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.records import DeadLetter, ValidationError
from casegate_engine.streaming.changelog.format import SourceProgress
from casegate_engine.streaming.intake.merge import Merge
from casegate_engine.values.arrays import Integers

# What may wait to be merged, over all partitions.
_MOST_HELD_BYTES = 48_000_000
_RECORD_OVERHEAD_BYTES = 150
_LEAST_HELD_RECORDS = 10

Item = bytes | DeadLetter | PassedOver


@dataclass(frozen=True)
class Source:
    """The user's own topic, and how to read it."""

    topic: str
    desk: str = DEFAULT_DESK
    event_format: Format | None = None
    #: Where to start the first time: 0 for the earliest record, infinity for the end, or a time.
    start_at: float = 0.0
    format_name: FormatName = "json"


@dataclass
class Taken:
    #: Each event with its partition and offset in the source.
    events: list[tuple[int, int, bytes]] = field(default_factory=list)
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
        self.merge: Merge[Item] = Merge()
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
        return [each for each in partitions if len(self.merge.held(each)) < most]

    @property
    def notices(self) -> dict[str, str]:
        return zone_notices(self.source.event_format, self._bundle())

    @property
    def is_holding(self) -> bool:
        return any(map(self.merge.held, self._progress.first_offsets))

    def add(
        self,
        partition: int,
        records: Sequence[tuple[int, bytes | None]],
        fetched: int,
        now: float,
        wall_time: float,
    ) -> None:
        """Take a fetch of offsets and values. `fetched` is the offset at which it ended."""
        raw = [value or b"" for _, value in records]
        decoded = Decoded(raw, self.source.event_format)
        problems = {at: decoded.error(at) for at in np.flatnonzero(~decoded.fields.valid).tolist()}
        own, times = self._own_transactions(decoded), np.full(len(raw), np.nan)
        if len(own):
            rows = Rows(decoded.fields, own, np.zeros(len(own), bool))
            found = read_transactions(rows, np.full(len(own), wall_time), self._bundle())
            times[own] = found.times
            for row, error in found.errors.items():
                times[own[row]] = np.nan
                # What a rule skips is copied, so that the desk's bundle at that point decides.
                if isinstance(error, ValidationError):
                    problems[int(own[row])] = error
        items: list[Item] = list(decoded.values)
        if self.source.desk != DEFAULT_DESK:
            for at in own.tolist():
                items[at] = addressed(decoded.values[at], self.source.desk)
        for at, problem in problems.items():
            offset, value = records[at][0], raw[at]
            items[at], times[at] = self._set_aside(problem, value, partition, offset), np.nan
        if raw:
            self._record_bytes = sum(map(len, decoded.values)) / len(raw) + _RECORD_OVERHEAD_BYTES
        self.merge.add(partition, [offset for offset, _ in records], items, times, fetched, now)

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
        taken, most = Taken(), int(most_bytes / self._record_bytes) + 1
        full = self._progress.first_offsets.keys() - self.with_room
        for partition, offset, item in self.merge.release(most, full):
            if isinstance(item, bytes):
                taken.events.append((partition, offset, item))
            elif isinstance(item, DeadLetter):
                taken.letters.append(item)
                self._letters[partition] += 1
            else:
                taken.passed_over[item.kind] += 1
            taken.size_bytes += int(self._record_bytes)
        return taken
