"""What a commit sends to one partition."""

from collections.abc import Iterable, Sequence

from casegate_engine.schema.records import DeskRecord, Hold, encode_lines
from casegate_engine.streaming.kafka.record_batch import BatchWriter, Header, Texts

#: It leaves room in a request for the small batches of other topics.
BATCH_BYTES = 900_000

#: A key, a value, a timestamp in milliseconds or None for now, and headers.
Message = tuple[bytes | None, bytes, int | None, list[tuple[str, bytes]] | None]


class RecordBatches:
    """Records that are written straight into Kafka's batches, with no object for each."""

    def __init__(self) -> None:
        self.writers = [BatchWriter(BATCH_BYTES)]

    def add(self, keys: Texts, values: Texts, header: Header | None = None) -> None:
        written = 0
        while (written := self.writers[-1].add(keys, values, written, header)) < len(keys.starts):
            self.writers.append(BatchWriter(BATCH_BYTES))

    def add_by_id(self, records: Sequence[DeskRecord | Hold]) -> None:
        # An id is printable, so it has no newline.
        keys = "\n".join([*[each.id for each in records], ""]).encode()
        self.add(Texts.of_lines(keys), Texts.of_lines(encode_lines(records)))


Messages = Iterable[Message] | RecordBatches
