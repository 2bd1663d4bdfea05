"""The events of a partition that are fetched, and that the desks have not yet stepped on."""

from casegate_engine.decoding.batch import Batch, BatchQueue, joined

#: Roughly what an event and its records take in memory, besides its own bytes.
EVENT_BYTES = 1000


def memory_bytes(events: Batch) -> int:
    """Roughly how much memory events and their records take until they are committed."""
    return EVENT_BYTES * len(events) + events.size_bytes


class Backlog(BatchQueue):
    @property
    def first_offset(self) -> int:
        return self._batches[0].positions[0]

    def first(self, most_bytes: int) -> Batch:
        """The first events that fit in so much memory, and at least one. They stay in the queue."""
        parts: list[Batch] = []
        for batch in self._batches:
            count = max(batch.fitting(most_bytes, EVENT_BYTES), 0 if parts else 1)
            if count:
                parts.append(batch.part(0, count))
            if count < len(batch):
                break
            most_bytes -= memory_bytes(batch)
        return joined(parts)
