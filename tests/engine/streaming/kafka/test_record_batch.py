"""Our reader and writer of Kafka's batches, against aiokafka's."""

import math

import pytest
from aiokafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder
from hypothesis import given
from hypothesis import strategies as st

from casegate_engine.streaming.kafka.record_batch import BatchWriter, Body, Texts, read_events

pytestmark = pytest.mark.kernel

SIZED = st.sampled_from([0, 1, 63, 64, 8191, 8192]).map(lambda size: b"x" * size)
TEXTS = st.binary(max_size=20).map(lambda text: text.replace(b"\n", b"")) | SIZED
HEADERS = st.sampled_from([[], [("origin", b"1:2"), ("empty", None)]])
RECORDS = st.tuples(st.integers(0, 2**42), st.none() | TEXTS, st.none() | TEXTS, HEADERS)


def built(records, base_offset=0, compression=0):
    """Every other offset is left out, as after compaction."""
    builder = DefaultRecordBatchBuilder(2, compression, 0, -1, -1, -1, 10**7)
    for number, record in enumerate(records):
        builder.append(2 * number, *record)
    return bytearray(base_offset.to_bytes(8) + builder.build()[8:])


def read(*batches, first_offset=0):
    found = read_events([Body.of(memoryview(each)) for each in batches], first_offset)
    return list(zip(found.positions, found.received_at, found.values, strict=True))


@given(st.lists(st.lists(RECORDS, min_size=1), max_size=3), st.integers(0, 4), st.integers(0, 9))
def test_it_reads_what_aiokafka_writes(batches, compression, first_offset):
    expected = [
        (1000 * place + 2 * number, stamp / 1000, value or b"")
        for place, records in enumerate(batches)
        for number, (stamp, _, value, _) in enumerate(records)
    ]
    written = (built(records, 1000 * place, compression) for place, records in enumerate(batches))
    assert read(*written, first_offset=first_offset) == [
        e for e in expected if e[0] >= first_offset
    ]


def test_the_brokers_own_time_counts_where_it_set_one():
    batch = built([(1000, None, b"a", []), (5000, None, b"b", [])])
    batch[22] |= 0x08
    assert [time for _, time, _ in read(batch)] == [
        r.timestamp / 1000 for r in DefaultRecordBatch(batch)
    ]
    assert [time for _, time, _ in read(batch)] == [5.0, 5.0]


def test_a_record_without_a_time_has_no_future():
    batch = built([(0, None, b"a", [])])
    batch[27:43] = b"\xff" * 16
    assert read(batch) == [(0, math.inf, b"a")]


@given(st.integers(61, 90), st.integers(0, 255), st.integers(0, 30))
def test_a_damaged_batch_is_never_read_past_its_end(place, byte, cut):
    batch = built([(0, b"key", b"a value", []), (1, b"key", b"another value", [])])
    batch[place] = byte
    try:
        found = read(batch[: len(batch) - cut])
    except ValueError as error:
        assert "malformed" in str(error)
    else:
        assert all(value in batch for _, _, value in found)


@given(st.lists(st.lists(st.tuples(TEXTS, TEXTS), min_size=1), min_size=1), st.integers(1, 20_000))
def test_aiokafka_reads_what_it_writes(additions, most_bytes):
    writers = [BatchWriter(most_bytes)]
    for pairs in additions:
        keys, values = zip(*pairs, strict=True)
        keys, values = Texts.of_lines(b"\n".join([*keys, b""])), Texts.of(values)
        written, header = 0, ("origin", values) if len(pairs) % 2 else None
        while (written := writers[-1].add(keys, values, written, header)) < len(pairs):
            writers.append(BatchWriter(most_bytes))
    found = []
    for writer in writers:
        data = writer.finish(1234, 7, 8, 9)
        batch = DefaultRecordBatch(data)
        assert batch.validate_crc()
        assert (batch.producer_id, batch.producer_epoch, batch.base_sequence) == (7, 8, 9)
        assert batch.is_transactional
        assert len(data) - 61 <= most_bytes or writer.records == 1
        records = list(batch)
        assert [(r.offset, r.timestamp) for r in records] == [
            (n, 1234) for n in range(writer.records)
        ]
        found += [(each.key, each.value, list(each.headers)) for each in records]
    assert found == [
        (key, value, [("origin", value)] * (len(pairs) % 2))
        for pairs in additions
        for key, value in pairs
    ]
