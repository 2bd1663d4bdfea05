"""The same payment decides the same in each of Debezium's settings."""

import json
from datetime import UTC, datetime

import pytest

from tests.support.bundles import bundle_of, payment, store_of
from tests.support.commands import as_lines, run

#: Noon as a column with no zone holds it, and as a desk in New York means it.
WALL_CLOCK = int(datetime(2024, 4, 10, 12, tzinfo=UTC).timestamp())
NOON = WALL_CLOCK + 4 * 3600
ROW = payment("p1", NOON, 821.69)
TIMES = {
    "io.debezium.time.MicroTimestamp": (WALL_CLOCK * 10**6, 2**63 - 1),
    "io.debezium.time.Timestamp": (WALL_CLOCK * 1000, 9223372036825200000),
    "org.apache.kafka.connect.data.Timestamp": (WALL_CLOCK * 1000, 9223372036825200000),
    "io.debezium.time.IsoTimestamp": ("2024-04-10T12:00:00Z", "+292278994-08-16T23:00:00Z"),
    "io.debezium.time.ZonedTimestamp": ("2024-04-10T16:00:00Z", "infinity"),
}


@pytest.fixture(scope="module")
def decide(tmp_path_factory):
    bundle = bundle_of(timezone="America/New_York", start=NOON - 10**6)
    options = ["--store", store_of(tmp_path_factory.mktemp("store"), default=bundle).path]
    return lambda *events: run("decide", *options, "--format", "debezium", stdin=as_lines(events))


def change(row, op="c", **source):
    return {"before": None, "after": row, "op": op, "source": source}


@pytest.mark.parametrize("kind", TIMES)
def test_a_time_means_what_it_did_in_training_beside_a_column_that_holds_infinity(decide, kind):
    fields = [{"field": name, "name": kind} for name in ("at", "valid_until")]
    row = ROW | dict(zip(("at", "valid_until"), TIMES[kind], strict=True))
    whole = {"schema": {"fields": [{"field": "after", "fields": fields}]}, "payload": change(row)}
    for event in whole, {"schema": {"fields": fields}, "payload": row}:
        ran = decide(event)
        assert ran.records == decide(ROW).records
        assert "no schema" not in ran.err


def test_with_no_schema_a_time_is_warned_of_and_a_decimal_is_never_misread(decide):
    ran = decide(change(ROW | {"at": WALL_CLOCK * 10**6}), change(payment("p2", NOON, "AUD5")))
    assert "training read it in America/New_York" in ran.err
    assert ran.records[1]["reason"] == "bad_amount"


@pytest.mark.parametrize(
    "event",
    [
        change(
            json.dumps(ROW | {"at": {"$date": NOON * 1000}, "amount": {"$numberDecimal": "821.69"}})
        ),
        change(
            json.dumps(ROW | {"at": {"$date": {"$numberLong": f"{NOON}000"}}, "id": {"$oid": "p1"}})
        ),
        ROW | {"at": {"$date": "2024-04-10T16:00:00Z"}},
        {"schema": {"type": "string"}, "payload": json.dumps(ROW)},
        json.dumps(ROW),
        ROW | {"unused": {"$date": {"$numberLong": "never"}}},
        ROW | {"op": "sale", "source": "web"},
        ROW | {"op": "d", "source": {"brand": "visa"}},
        change(ROW, "r", snapshot="first"),
    ],
)
def test_documents_outbox_payloads_and_flat_rows_are_decided(decide, event):
    [decision] = decide(event).records
    assert (decision["id"], decision["time"], decision["amount"]) == ("p1", NOON, 821.69)


@pytest.mark.parametrize(
    "event",
    [
        change(ROW, "r", snapshot="incremental"),
        ROW | {"__op": "r", "__source_snapshot": "incremental"},
        {"ts_ms": 1},
        {"schema": {"fields": []}, "payload": {"ts_ms": 1}},
        {"status": "END", "id": "7", "event_count": 1, "data_collections": [], "ts_ms": 1},
        {"op": "t", "source": {}},
    ],
)
def test_what_is_no_new_payment_is_passed_over(decide, event):
    ran = decide(event)
    assert not ran.records
    assert "skipped 1" in ran.err
