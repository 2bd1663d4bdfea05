"""The events of a partition that are fetched, and that the desks have not yet stepped on."""

from collections import deque

from casegate_engine.decoding.batch import Batch, joined

#: Roughly what an event and its records take in memory, besides its own bytes.
EVENT_BYTES = 1000


def memory_bytes(events: Batch) -> int:
    """Roughly how much memory events and their records take until they are committed."""
    return EVENT_BYTES * len(events) + events.size_bytes


class Backlog:
    """A queue that takes and gives batches of any size."""

    def __init__(self) -> None:
        self._batches: deque[Batch] = deque()
        self._events = 0

    def __len__(self) -> int:
        return self._events

    @property
    def first_offset(self) -> int:
        return self._batches[0].positions[0]

    def add(self, events: Batch) -> None:
        if events:
            self._batches.append(events)
            self._events += len(events)

    def first(self, most: int) -> Batch:
        """The first events, which stay in the queue. There must be some."""
        parts = []
        for batch in self._batches:
            parts.append(batch.part(0, most))
            if (most := most - len(batch)) <= 0:
                break
        return joined(parts)

    def drop(self, count: int) -> None:
        self._events -= count
        while count:
            batch = self._batches.popleft()
            if count < len(batch):
                self._batches.appendleft(batch.part(count, len(batch)))
            count -= min(count, len(batch))
