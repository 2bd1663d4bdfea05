"""What reaches into private parts of aiokafka's consumer, for every reader. It is pinned for this.

The protocol says that header keys are UTF-8, but brokers do not check, and aiokafka's compiled
reader raises. A fetch with any other key is read again by its Python reader, made tolerant.
"""

from collections.abc import Iterator
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.consumer import fetcher
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords

# A batch begins with its offset and its length. The version of its format follows a little later.
_LENGTH, _VERSION = slice(8, 12), 16

_unpack_strictly = fetcher.PartitionRecords._unpack_records


class _Fetched:
    """aiokafka's compiled reader, with the bytes that it reads."""

    def __init__(self, data: bytes) -> None:
        self.data, records = data, MemoryRecords(data)
        self.has_next, self.next_batch = records.has_next, records.next_batch
        self.size_in_bytes = records.size_in_bytes


class _TolerantBytes(bytearray):
    def __getitem__(self, place: Any) -> Any:
        found = super().__getitem__(place)
        return _TolerantBytes(found) if isinstance(place, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


class _TolerantBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _buffer: bytearray

    def _maybe_uncompress(self) -> None:
        super()._maybe_uncompress()
        if not isinstance(self._buffer, _TolerantBytes):
            self._buffer = _TolerantBytes(self._buffer)


class _TolerantlyFetched:
    def __init__(self, data: bytes) -> None:
        self._rest = memoryview(data)

    @property
    def _size(self) -> int:
        return _LENGTH.stop + int.from_bytes(self._rest[_LENGTH])

    def has_next(self) -> bool:
        return self._size <= len(self._rest)

    def next_batch(self) -> Any:
        batch, self._rest = bytes(self._rest[: self._size]), self._rest[self._size :]
        has_headers = batch[_VERSION] >= 2
        return _TolerantBatch(batch) if has_headers else MemoryRecords(batch).next_batch()


def _unpack(fetch: Any) -> Iterator[Any]:
    aborted = list(fetch._aborted_transactions)
    try:
        yield from _unpack_strictly(fetch)
    except UnicodeDecodeError:
        resume_at = fetch.next_fetch_offset
        fetch._records = _TolerantlyFetched(fetch._records.data)
        fetch._aborted_transactions, fetch._aborted_producers = aborted, set()
        yield from (each for each in _unpack_strictly(fetch) if each.offset >= resume_at)


def tolerate_any_header() -> None:
    """This changes aiokafka for the whole process."""
    fetcher.MemoryRecords = _Fetched
    fetcher.PartitionRecords._unpack_records = _unpack


async def partitions_of(consumer: AIOKafkaConsumer, topic: str) -> set[int]:
    """All topics are asked for, since asking for one by name could make the broker create it."""
    metadata = await consumer._client.fetch_all_metadata()
    return set(metadata.partitions_for_topic(topic) or ())
