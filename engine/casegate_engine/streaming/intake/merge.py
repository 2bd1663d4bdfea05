"""Merges partitions by the time of their transactions, each partition in its own order.

Each partition has a *watermark*: a time before which it is taken to bring nothing more. A record
is released once every partition's watermark has passed it.

- While a partition has more to fetch, its watermark is the time of its latest records.
- A partition that has been read to its end must not hold up the rest, but a sender may still be
  filling it. So its watermark is the latest time that any partition had brought half a second
  before that end was seen, plus ten minutes. Steady live traffic is within those minutes, and does
  not wait.
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.daytime import MINUTE

_SENDER_DELAY_SECONDS = 0.5
_AHEAD_SECONDS = 10 * MINUTE
_MARKS_KEPT = 2000


@dataclass
class _Queue:
    #: The offset after the last that was fetched.
    fetched: int
    offsets: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    times: Floats = field(default_factory=lambda: np.empty(0))
    #: The times of its last three records, of which one may be far off.
    tail: list[float] = field(default_factory=lambda: [-math.inf] * 3)
    #: An end that it was seen to have, and when, until it has been fetched that far.
    end: tuple[int, float] | None = None
    watermark: float = -math.inf

    def keys(self) -> Floats:
        """Times that never fall, and that one or two stray times in a row do not move."""
        padded = np.concatenate([[-np.inf] * 2, self.times, [np.inf] * 2])
        windows = np.lib.stride_tricks.sliding_window_view(padded, 5)
        return np.maximum.accumulate(np.sort(windows, axis=1)[:, 2])


class Merge:
    """It holds only offsets and times. Every `now` is in seconds of one steady clock."""

    def __init__(self) -> None:
        self._queues: dict[int, _Queue] = {}
        #: When each fetch came, and the latest time among all records by then.
        self._fetched_at: list[float] = [-math.inf]
        self._latest: list[float] = [-math.inf]

    def add_partition(self, partition: int, offset: int) -> None:
        self._queues[partition] = _Queue(offset)

    @property
    def next_offsets(self) -> dict[int, int]:
        """Where each partition must be read from, if all that is held were lost."""
        return {
            n: int(each.offsets[0]) if len(each.offsets) else each.fetched
            for n, each in self._queues.items()
        }

    def add(
        self,
        partition: int,
        offsets: Sequence[int],
        times: Floats,
        fetched: int,
        now: float,
    ) -> None:
        """A record with no time, which is NaN, goes with the one before it."""
        queue = self._queues[partition]
        known = ~np.isnan(times)
        filled = np.append(queue.tail[-1], times[known])[known.cumsum()]
        queue.offsets = np.append(queue.offsets, np.array(offsets, np.int64))
        queue.times, queue.fetched = np.append(queue.times, filled), fetched
        queue.tail = [*queue.tail, *times[known][-3:].tolist()][-3:]
        self._fetched_at = [*self._fetched_at[-_MARKS_KEPT:], now]
        self._latest = [*self._latest[-_MARKS_KEPT:], float(filled.max(initial=self._latest[-1]))]
        self._advance_watermark(queue)

    def saw_end(self, partition: int, end: int, asked_at: float) -> None:
        queue = self._queues[partition]
        # An end that is still to be reached is kept, or a busy partition would never reach one.
        queue.end = queue.end or (end, asked_at)
        self._advance_watermark(queue)

    def _advance_watermark(self, queue: _Queue) -> None:
        if queue.end and queue.fetched >= queue.end[0]:
            mark = bisect_right(self._fetched_at, queue.end[1] - _SENDER_DELAY_SECONDS) - 1
            if mark >= 0:
                queue.watermark = self._latest[mark] + _AHEAD_SECONDS
            queue.end = None

    def release(self, most: int, full: Collection[int] = ()) -> Integers:
        """Let go of up to `most` records, and return the partition of each, in their order.

        No more is fetched of the `full` partitions, so their watermarks cover all that they hold.
        """
        queues = {number: queue for number, queue in self._queues.items() if len(queue.offsets)}
        if len(self._queues) > 1 and queues:
            held = {number: queue.keys() for number, queue in queues.items()}
            until = min(
                max(min(each.tail), each.watermark, held[n][-1] if n in full else -math.inf)
                for n, each in self._queues.items()
            )
            keys = [
                each[: np.searchsorted(each, until, side="right")][:most] for each in held.values()
            ]
            owners = np.repeat(list(queues), list(map(len, keys)))
            chosen = owners[np.argsort(np.concatenate(keys), kind="stable")[:most]]
        else:
            counts = [min(most, len(each.offsets)) for each in queues.values()]
            chosen = np.repeat(np.array(list(queues), int), np.array(counts, int))
        for number, queue in queues.items():
            count = np.count_nonzero(chosen == number)
            queue.offsets, queue.times = queue.offsets[count:], queue.times[count:]
        return chosen
