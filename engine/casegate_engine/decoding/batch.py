"""Raw events, as every input hands them over."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import overload

import numpy as np

from casegate_engine.values.arrays import Integers


class Packed(Sequence[bytes]):
    """Values that lie end to end in one buffer, so that none needs an object until it is read."""

    def __init__(self, buffer: bytes | memoryview, bounds: Integers) -> None:
        """`bounds` are where each value starts, and then where the last one ends."""
        self._buffer, self._bounds = memoryview(buffer), bounds

    @classmethod
    def of(cls, values: Sequence[bytes]) -> "Packed":
        if isinstance(values, Packed):
            return values
        return cls(b"".join(values), np.cumsum([0, *map(len, values)]))

    @property
    def data(self) -> memoryview:
        return self._buffer[self._bounds[0] : self._bounds[-1]]

    @property
    def ends(self) -> Integers:
        """Where in `data` each value ends."""
        return np.asarray(self._bounds[1:] - self._bounds[0])

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __iter__(self) -> Iterator[bytes]:
        return (bytes(self._buffer[start:end]) for start, end in pairwise(self._bounds.tolist()))

    @overload
    def __getitem__(self, place: int) -> bytes: ...

    @overload
    def __getitem__(self, place: slice) -> "Packed": ...

    def __getitem__(self, place: int | slice) -> "bytes | Packed":
        """A slice must have no step, and must not end before it starts."""
        found = range(len(self))[place]
        if isinstance(found, range):
            return Packed(self._buffer, self._bounds[found.start : found.stop + 1])
        return bytes(self._buffer[self._bounds[found] : self._bounds[found + 1]])


@dataclass(frozen=True)
class Batch:
    """Consecutive events of one ordered input."""

    values: Sequence[bytes]
    #: When each was received, in epoch seconds.
    received_at: Sequence[float]
    #: The Kafka offset or the line number of each.
    positions: Sequence[int]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def size_bytes(self) -> int:
        return len(Packed.of(self.values).data)

    def fitting(self, most_bytes: int, extra_bytes: int = 0) -> int:
        """How many of the first events fit in so many bytes, if each also takes `extra_bytes`."""
        values = self.values
        ends = values.ends if isinstance(values, Packed) else np.cumsum([*map(len, values)])
        taken = ends + extra_bytes * np.arange(1, len(ends) + 1)
        return int(np.searchsorted(taken, most_bytes, "right"))

    def part(self, start: int, end: int) -> "Batch":
        span = slice(start, end)
        return Batch(self.values[span], self.received_at[span], self.positions[span])


def joined(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    values = [Packed.of(each.values) for each in batches]
    sizes = np.concatenate([[0], *(np.diff(each.ends, prepend=0) for each in values)])
    return Batch(
        Packed(b"".join([each.data for each in values]), sizes.cumsum()),
        np.concatenate([each.received_at for each in batches]).data,
        np.concatenate([each.positions for each in batches]).data,
    )


class BatchQueue:
    """A queue of events that takes and gives batches of any size."""

    def __init__(self) -> None:
        self._batches: deque[Batch] = deque()
        self._events = 0

    def __len__(self) -> int:
        return self._events

    def add(self, events: Batch) -> None:
        if events:
            self._batches.append(events)
            self._events += len(events)

    def take(self, count: int) -> list[Batch]:
        """Remove the first so many events, and return them in the parts in which they lie."""
        parts: list[Batch] = []
        self._events -= count
        while count:
            batch = self._batches.popleft()
            if count < len(batch):
                self._batches.appendleft(batch.part(count, len(batch)))
            parts.append(batch.part(0, count))
            count -= len(parts[-1])
        return parts
