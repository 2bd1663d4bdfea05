"""Raw events, as every input hands them over."""

from collections.abc import Sequence
from dataclasses import dataclass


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

    def part(self, start: int, end: int) -> "Batch":
        span = slice(start, end)
        return Batch(self.values[span], self.received_at[span], self.positions[span])
