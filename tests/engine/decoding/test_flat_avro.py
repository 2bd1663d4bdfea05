"""The quick reader of flat Avro records, against fastavro."""

import io

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casegate_engine.decoding.flat_avro import FlatAvro

pytestmark = pytest.mark.kernel

VALUES = {
    "null": st.none(),
    "boolean": st.booleans(),
    "int": st.integers(-(2**31), 2**31 - 1),
    "long": st.integers(-(2**63), 2**63 - 1),
    "float": st.floats(width=32),
    "double": st.floats(),
    "bytes": st.binary(),
    "string": st.text(),
}
PLAIN = st.sampled_from(list(VALUES))
TYPES = PLAIN | PLAIN.map(lambda kind: {"type": kind}) | st.lists(PLAIN, min_size=1, unique=True)


def schema_of(*types):
    fields = [{"name": f"f{number}", "type": each} for number, each in enumerate(types)]
    return {"type": "record", "name": "r", "fields": fields}


@st.composite
def records(draw):
    types, row = draw(st.lists(TYPES, min_size=1, max_size=6)), {}
    for number, each in enumerate(types):
        kind = draw(st.sampled_from(each)) if isinstance(each, list) else each
        value = draw(VALUES[kind["type"] if isinstance(kind, dict) else kind])
        row[f"f{number}"] = (kind, value) if isinstance(each, list) else value
    fastavro.schemaless_writer(written := io.BytesIO(), schema_of(*types), row)
    return schema_of(*types), written.getvalue()


@given(records())
def test_it_reads_what_fastavro_reads(record):
    schema, payload = record
    expected = fastavro.schemaless_reader(io.BytesIO(payload), schema)
    assert repr(FlatAvro.of(schema).read(payload)) == repr(expected)


@settings(max_examples=400)
@given(records(), st.integers(0, 30), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_record_is_declined_or_read_as_fastavro_reads_it(record, place, cut, put):
    schema, payload = record
    payload = payload[:place] + put + payload[place + cut :]
    if (row := FlatAvro.of(schema).read(payload)) is not None:
        assert repr(row) == repr(fastavro.schemaless_reader(stream := io.BytesIO(payload), schema))
        assert stream.tell() == len(payload)


@pytest.mark.parametrize(
    "kind", [schema_of("int") | {"name": "inner"}, {"type": "array", "items": "int"}, ["null", "r"]]
)
def test_any_other_schema_is_left_to_fastavro(kind):
    assert FlatAvro.of(schema_of("long", kind)) is None
