"""Reads and writes Kafka's record batches, version 2, with no Python object for each record.

A batch is a header and then its records. A record is its length, a byte of attributes, its
timestamp and offset less the batch's, its key, its value and its headers. Lengths and differences
are zigzag varints, and a length of -1 stands for null.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from aiokafka import codec
from crc32c import crc32c

from casegate_engine.decoding.batch import Batch, Packed
from casegate_engine.decoding.varints import copy_bytes, read_varint
from casegate_engine.values.arrays import Floats, Integers, compiled, inlined

# The checksum ends the first part of the header, and covers all that follows it.
_FRAME, _CHECKED = struct.Struct(">qiibI"), struct.Struct(">hiqqqhii")
_LENGTH_END, _VERSION = 12, 2
_CODEC_BITS, _STAMPED_BY_BROKER, _TRANSACTIONAL = 0x07, 0x08, 0x10
_DECOMPRESSORS = {
    1: codec.gzip_decode,
    2: codec.snappy_decode,
    3: codec.lz4_decode,
    4: codec.zstd_decode,
}
# The most that a record takes besides its key and value, and a header besides its name and value.
_RECORD_OVERHEAD_BYTES, _HEADER_OVERHEAD_BYTES = 24, 10


class Body(NamedTuple):
    """The records of one batch, uncompressed, with what it takes to read them."""

    data: bytes | memoryview
    records: int
    base_offset: int
    base_milliseconds: int
    #: If so, every record has the base time.
    is_stamped_by_broker: bool

    @classmethod
    def of(cls, batch: memoryview) -> "Body":
        base_offset, *_ = _FRAME.unpack_from(batch)
        attributes, _, first, last, _, _, _, records = _CHECKED.unpack_from(batch, _FRAME.size)
        data: bytes | memoryview = batch[_FRAME.size + _CHECKED.size :]
        if attributes & _CODEC_BITS:
            data = _DECOMPRESSORS[attributes & _CODEC_BITS](bytes(data))
        by_broker = bool(attributes & _STAMPED_BY_BROKER)
        return cls(data, records, base_offset, last if by_broker else first, by_broker)


def is_intact(batch: memoryview) -> bool:
    """Whether its checksum holds. Unlike aiokafka, this uses the processor's own CRC32C."""
    *_, checksum = _FRAME.unpack_from(batch)
    return bool(crc32c(batch[_FRAME.size :]) == checksum)


def read_events(bodies: Sequence[Body], first_offset: int) -> Batch:
    """The records from `first_offset` on. A null value is empty, and a missing time is infinity."""
    data = np.frombuffer(b"".join([each.data for each in bodies]), np.uint8)
    facts = np.array([(len(each.data), *each[1:]) for each in bodies], np.int64).reshape(-1, 5)
    most = int(facts[:, 1].sum())
    values, bounds = np.empty(len(data), np.uint8), np.zeros(most + 1, np.int64)
    times, offsets = np.empty(most), np.empty(most, np.int64)
    count = _read(data, facts, first_offset, values, bounds, times, offsets)
    if count < 0:
        raise ValueError(f"a batch from offset {first_offset} on is malformed")
    return Batch(Packed(values.data, bounds[: count + 1]), times[:count].data, offsets[:count].data)


@compiled(calls=[copy_bytes], allocates=False)
def _read(
    data: Integers,
    facts: Integers,
    first_offset: int,
    values: Integers,
    bounds: Integers,
    times: Floats,
    offsets: Integers,
) -> int:
    """Fill the last four arrays. Return how many records they hold, or -1 if one is malformed."""
    count = end = 0
    for size, records, base_offset, base_milliseconds, is_stamped_by_broker in facts:
        following, end = end, end + size
        for _ in range(records):
            length, at = read_varint(data, following, end)
            following = at + length
            if not 0 < length <= end - at:
                return -1
            later_by, at = read_varint(data, at + 1, following)
            offset_step, at = read_varint(data, at, following)
            key_size, at = read_varint(data, at, following)
            value_size, at = read_varint(data, at + min(max(key_size, 0), length), following)
            if max(value_size, 0) > following - at:
                return -1
            if base_offset + offset_step >= first_offset:
                milliseconds = base_milliseconds + (0 if is_stamped_by_broker else later_by)
                times[count] = milliseconds / 1000 if milliseconds >= 0 else np.inf
                offsets[count] = base_offset + offset_step
                bounds[count + 1] = copy_bytes(data, at, values, bounds[count], max(value_size, 0))
                count += 1
    return count


class Texts(NamedTuple):
    """Texts that lie anywhere in one buffer."""

    data: Integers
    starts: Integers
    sizes: Integers

    @classmethod
    def of_lines(cls, text: bytes) -> "Texts":
        """Each ends in a newline, which is not part of it."""
        data = np.frombuffer(text, np.uint8)
        bounds = np.append(0, np.flatnonzero(data == ord("\n")) + 1)
        return cls(data, bounds[:-1], np.diff(bounds) - 1)

    @classmethod
    def of(cls, values: Sequence[bytes]) -> "Texts":
        packed = Packed.of(values)
        sizes = np.diff(packed.ends, prepend=0)
        return cls(np.frombuffer(packed.data.toreadonly(), np.uint8), packed.ends - sizes, sizes)

    def take(self, rows: Integers | slice) -> "Texts":
        return Texts(self.data, self.starts[rows], self.sizes[rows])


#: The name of one header, and its value in each record.
Header = tuple[str, Texts]


class BatchWriter:
    """One batch for a transaction, of records that share one time."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._parts: list[memoryview] = []
        self.records = self._size = 0

    def add(self, keys: Texts, values: Texts, first: int, header: Header | None = None) -> int:
        """Write records from `first` on, and return the first for which there was no room."""
        name, header_values = header or ("", keys)
        sizes = keys.sizes + values.sizes + _RECORD_OVERHEAD_BYTES
        if header:
            sizes += len(name) + header_values.sizes + _HEADER_OVERHEAD_BYTES
        taken = np.append(0, sizes[first:].cumsum())
        count = int(np.searchsorted(taken, self._most_bytes - self._size, "right")) - 1
        count = max(count, int(not self.records))  # An empty batch takes any record.
        data, span = np.empty(taken[count], np.uint8), slice(first, first + count)
        columns = (each.take(span) for each in (keys, values, header_values))
        size = _write(data, self.records, np.frombuffer(name.encode(), np.uint8), *columns)
        self._parts.append(data[:size].data)
        self.records, self._size = self.records + count, self._size + size
        return first + count

    @property
    def size_bytes(self) -> int:
        return self._size

    def finish(self, milliseconds: int, producer: int, epoch: int, sequence: int) -> bytes:
        """The whole batch. The broker sets its offset and its leader's epoch."""
        times, sender = (milliseconds, milliseconds), (producer, epoch, sequence)
        checked = _CHECKED.pack(_TRANSACTIONAL, self.records - 1, *times, *sender, self.records)
        checksum = crc32c(checked)
        for part in self._parts:
            checksum = crc32c(part, checksum)
        length = _FRAME.size - _LENGTH_END + len(checked) + self._size
        return b"".join([_FRAME.pack(0, length, -1, _VERSION, checksum), checked, *self._parts])


@inlined
def _varint_size(number: int) -> int:
    size, bits = 1, 2 * number
    while bits >= 0x80:
        size, bits = size + 1, bits >> 7
    return size


@inlined
def _put_varint(data: Integers, at: int, number: int) -> int:
    """Write a number that is not negative."""
    bits = 2 * number
    while bits >= 0x80:
        data[at] = bits & 0x7F | 0x80
        at, bits = at + 1, bits >> 7
    data[at] = bits
    return at + 1


@inlined
def _text_size(texts: Texts, row: int) -> int:
    size = int(texts.sizes[row])
    return _varint_size(size) + size


@inlined
def _put_text(data: Integers, at: int, texts: Texts, row: int) -> int:
    size = texts.sizes[row]
    return copy_bytes(texts.data, texts.starts[row], data, _put_varint(data, at, size), size)


@compiled(calls=[copy_bytes], allocates=False)
def _write(
    data: Integers,
    first_offset_step: int,
    header_name: Integers,
    keys: Texts,
    values: Texts,
    header_values: Texts,
) -> int:
    """With an empty name, the records have no header."""
    at, name_size = 0, len(header_name)
    for row in range(len(keys.starts)):
        offset_step = first_offset_step + row
        # The attributes, the time's difference and the count of headers take a byte each.
        size = 3 + _varint_size(offset_step) + _text_size(keys, row) + _text_size(values, row)
        if name_size:
            size += _varint_size(name_size) + name_size + _text_size(header_values, row)
        at = _put_varint(data, at, size)
        data[at] = data[at + 1] = 0
        at = _put_text(data, _put_varint(data, at + 2, offset_step), keys, row)
        at = _put_varint(data, _put_text(data, at, values, row), min(name_size, 1))
        if name_size:
            at = copy_bytes(header_name, 0, data, _put_varint(data, at, name_size), name_size)
            at = _put_text(data, at, header_values, row)
    return at


def precompile_batches() -> None:
    """Write and read one record, so that the kernels are compiled before they are needed."""
    writer = BatchWriter(1)
    writer.add(Texts.of([b""]), Texts.of([b""]), 0)
    read_events([Body.of(memoryview(writer.finish(0, 0, 0, 0)))], 0)
