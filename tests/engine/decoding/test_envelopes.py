"""The same transactions decide the same in every format."""

import io
import json
from pathlib import Path

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casegate._broker import free_port
from casegate_engine.decoding.envelopes import format_named
from casegate_engine.decoding.formats import PassedOver
from casegate_engine.decoding.registry import Registry
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.errors import UnavailableError
from tests.support.bundles import payment, store_of
from tests.support.commands import as_batch, as_bytes, as_lines, run
from tests.support.registry import StandInRegistry
from tests.support.senders import as_connect, as_debezium, avro_sender, json_schema_sender

ROWS = [
    payment(f"p{n}", 1.7e9 + 40.5 * n, round(7.9 + 31.07 * n - 100 * (n == 2), 2))
    for n in range(20)
]
SENT = Path(__file__).parents[2] / "fixtures" / "senders"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(tmp_path_factory.mktemp("store"))


def decide(store, events, name="json", registry=None):
    decider = Decider(store, event_format=format_named(name, registry and Registry(registry.url)))
    return decider.process(as_batch(events, 2e9))


def test_every_format_decides_as_flat_json_does(store, registry):
    first, evolved = (
        avro_sender(registry),
        avro_sender(registry, {"name": "x", "type": "int", "default": 0}),
    )
    bare = [{"op": "r", "after": row, "source": {}} for row in ROWS]
    for name, events in (
        ("connect", map(as_connect, ROWS)),
        ("debezium", map(as_debezium, ROWS)),
        ("debezium", bare),
        ("debezium", ({"payload": change} for change in bare)),
        ("avro", [*map(first, ROWS[:9]), *map(evolved, ROWS[9:15]), *ROWS[15:]]),
        ("json", map(json_schema_sender(registry), ROWS)),
    ):
        assert decide(store, events, name, registry).records == decide(store, ROWS).records


def test_changes_that_are_no_new_row_are_counted_and_passed_over(store):
    changes = [as_debezium(ROWS[0], op) for op in "udtc"]
    flattened = [ROWS[1] | {"__deleted": "true"}, ROWS[1] | {"__op": "u"}]
    events = [*changes, b"null", {"schema": None, "payload": None}, *flattened]
    ran = run("decide", "--store", store.path, "--format", "debezium", stdin=as_lines(events))
    assert [(record["id"], record["amount"]) for record in ran.records] == [("p0", 7.9)]
    for kind in ("updates", "deletes", "tombstones"):
        assert f"{kind} skipped 2" in ran.err


def test_what_cannot_be_decoded_is_a_dead_letter_that_says_why(store, registry):
    sound, broken = avro_sender(registry)(ROWS[0]), as_connect(ROWS[0])
    broken["payload"]["amount"] = "not base64"
    protobuf = registry.register(
        "other", {"schema": 'syntax = "proto3"; message M {}', "schemaType": "PROTOBUF"}
    )
    events = [
        sound[:-3],
        sound + b"x",
        b"\0\0\0\1\0{}",
        b"\0" + protobuf.to_bytes(4) + b"x",
        broken,
    ]
    letters = decide(store, events, "connect", registry).records
    causes = [
        "does not fit Avro",
        "left over",
        "not in the registry",
        "PROTOBUF",
        "does not fit its",
    ]
    assert [cause in each.detail for cause, each in zip(causes, letters, strict=True)] == [True] * 5
    [unframed] = decide(store, [sound]).records
    assert "--schema-registry" in unframed.detail


@pytest.mark.parametrize("status", [None, 401, 404, 503])
def test_a_registry_that_cannot_answer_makes_no_dead_letter_and_keeps_its_password(status):
    with StandInRegistry() as away:
        away.failing = status
        address = away.url.removeprefix("http://") if status else f"127.0.0.1:{free_port()}"
        with pytest.raises(UnavailableError) as raised:
            format_named("avro", Registry(f"http://me:secret@{address}")).prepare([b"\0\0\0\0\1"])
    assert "secret" not in str(raised.value)
    assert away.logins == ({"Basic bWU6c2VjcmV0"} if status else set())


def test_debeziums_avro_is_read_through_its_references(registry):
    micros = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    value = {"type": "record", "name": "db.Value", "fields": [{"name": "at", "type": micros}]}
    fields = [{"name": "after", "type": ["null", "db.Value"]}, {"name": "op", "type": "string"}]
    envelope, named = {"type": "record", "name": "db.Envelope", "fields": fields}, {}
    registry.register("value", {"schema": json.dumps(value)})
    reference = {"name": "db.Value", "subject": "value", "version": 1}
    number = registry.register(
        "envelope", {"schema": json.dumps(envelope), "references": [reference]}
    )
    fastavro.parse_schema(value, named)
    change = {"op": "c", "after": {"at": 86_400_500_000}}
    fastavro.schemaless_writer(out := io.BytesIO(), fastavro.parse_schema(envelope, named), change)
    raw = b"\0" + number.to_bytes(4) + out.getvalue()
    found = format_named("debezium", Registry(registry.url)).as_json(raw)
    assert json.loads(found) == {"at": "1970-01-02T00:00:00.500000"}


def test_what_debezium_really_sent_from_postgresql_is_read():
    """`benchmarks/debezium.py` wrote these, from synthetic rows."""
    unwrap = format_named("debezium", None)
    found = [unwrap.as_json(line) for line in (SENT / "debezium.jsonl").read_bytes().splitlines()]
    assert found[2:] == [PassedOver("update"), PassedOver("delete"), PassedOver("tombstone")]
    assert [json.loads(each) for each in found[:2]] == [
        {
            "id": number,
            "at": f"2024-04-01T00:0{number}:00.250000",
            "zoned": f"2024-04-01T00:0{number}:00.250000Z",
            "day": "2024-04-01",
            "amount": amount,
            "fee": amount,
            "p": 0.05,
        }
        for number, amount in ((1, 7.9), (2, -1234.56))
    ]


def test_what_confluents_serializers_really_sent_is_read(store):
    sent = json.loads((SENT / "confluent.json").read_text())
    with StandInRegistry() as registry:
        registry.schemas = sent["schemas"]
        found = decide(store, map(bytes.fromhex, sent["records"]), "avro", registry)
    assert found.records == decide(store, ROWS[:3]).records


JSON = st.recursive(
    st.sampled_from([None, True, 7, 1e300, 10**30, "", "c", "AxY=", "\ud800"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["op", "$date", "after", "fields", "field", "name", "at", "amount"]),
            inner,
        )
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(JSON | st.just(as_connect(ROWS[0])["schema"]), JSON)
def test_no_envelope_crashes_it(schema, payload):
    found = format_named("debezium", None).as_json(as_bytes({"schema": schema, "payload": payload}))
    assert isinstance(found, bytes | ValidationError | PassedOver)
