"""Raw events in, records out."""

import json
from itertools import islice, pairwise
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casegate_engine.decoding.batch import Batch
from casegate_engine.decoding.formats import Decoded
from casegate_engine.desk.state import CompletionRule
from casegate_engine.pipeline.decider import SLICE_EVENTS, Decider
from casegate_engine.schema.records import ValidationError, encode_record, json_schemas
from tests.support.bundles import bundle_of, payment, store_of, traffic
from tests.support.commands import as_batch, as_bytes

NOW = 1.7e9
SCHEMAS = Path(__file__).parents[3] / "docs" / "schemas"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(
        tmp_path_factory.mktemp("store"),
        default=bundle_of(),
        waits=bundle_of(0.5, 1.0, analysts=3, max_wait_seconds=200),
        dated=bundle_of(start=1.6e9, timezone="Europe/Paris"),
    )


def process(decider, events, first=1):
    result = decider.process(as_batch(events, NOW, first))
    assert not result.fault
    return [json.loads(encode_record(record)) for record in result.records]


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (b"", "not_json"),
        (b"[1, 2]", "not_json"),
        (b'{"id": 1', "not_json"),
        (b'{"id": "\xe9"}', "not_json"),
        (b'{"a":' + b"[" * 64 + b"]" * 64 + b"}", "too_deep"),
        pytest.param(b" " * 1_000_001, "too_large", id="large"),
        (payment(None, 1), "bad_id"),
        (payment(True, 1), "bad_id"),
        (payment(1.5, 1), "bad_id"),
        (payment(2.0**60, 1), "bad_id"),
        (payment("\ud800", 1), "bad_id"),
        (payment("x" * 257, 1), "bad_id"),
        (payment(1, "soon"), "bad_time"),
        (payment(1, "01/02/2021 10:00"), "bad_time"),
        (payment(1, -1), "bad_time"),
        (payment(1, NOW + 301), "future_time"),
        (payment(1, 1e12), "future_time"),
        (payment(1, 1e12, _desk="dated"), "future_time"),
        (payment(1, 1, amount=float("nan")), "bad_amount"),
        (payment(1, 1, amount="1,234"), "bad_amount"),
        (payment(1, 1, amount=10**400), "bad_amount"),
        (payment(1, 1, amount="1" + " " * 900_000 + "x"), "bad_amount"),
        (payment(1, "a" + "\u0301" * 70_000 + "\u0316" * 70_000), "bad_time"),
        (payment(1, 1, p=1.5), "bad_probability"),
        (payment(1, 1, p=None), "bad_probability"),
        (payment(1, 1, _desk="nobody"), "unknown_desk"),
        (payment(1, 1, _desk="../store.json"), "unknown_desk"),
        ({"_event": "party", "time": 1}, "unknown_event"),
        ({"_event": "tick", "time": NOW + 301}, "future_time"),
        ({"_event": "completion", "time": 1}, "bad_id"),
        ({"_event": "staffing", "time": 1}, "bad_analysts"),
        ({"_event": "staffing", "time": 1, "analysts": -1}, "bad_analysts"),
        ({"_event": "activate", "bundle": "../x"}, "bad_bundle"),
    ],
)
def test_a_bad_event_is_a_dead_letter_and_nothing_else_changes(store, event, reason):
    before, letter, after = process(Decider(store), [payment("a", 0), event, payment("b", 2)])
    assert (letter["reason"], letter["line"]) == (reason, 2)
    assert [before, after] == process(Decider(store), [payment("a", 0), payment("b", 2)])


def test_a_dead_letter_keeps_the_original_bytes(store):
    text, binary = process(Decider(store), [b"caf\xc3\xa9", b"\xff\x00"])
    assert (text["original"], text["encoding"]) == ("café", "utf-8")
    assert (binary["original"], binary["encoding"]) == ("/wA=", "base64")


def test_seven_is_one_id_however_it_is_written(store):
    ids = [7, 7.0, "7", "7.0", "007", 2**53 + 1]
    decided = process(Decider(store), [payment(each, 1) for each in ids])
    assert [each["id"] for each in decided] == ["7", "007", "9007199254740993"]


@pytest.mark.parametrize(
    "spelled",
    [
        {"at": "1650000000", "amount": "1234.5", "p": "0.05"},
        {"at": 1650000000000, "amount": "$1,234.50"},
        {"at": "2022-04-15T05:20:00Z", "amount": "1.234,50 €"},
        {"at": "2022-04-15 07:20:00", "note": float("nan")},
        {"at": "15/04/2022 07:20", "note": "[" * 100},
        {"at": None, " AT ": 1650000000},
    ],
)
def test_other_spellings_give_the_same_decision(store, spelled):
    plain = payment(1, 1650000000, 1234.5, _desk="dated")
    [decision] = process(Decider(store), [plain | spelled])
    assert [decision] == process(Decider(store), [plain])
    assert decision["decision"] == "accept"


def test_a_switch_applies_from_the_next_event_and_an_unreadable_bundle_stops_the_engine(tmp_path):
    store = store_of(tmp_path)
    old, new = store.current("default"), store.add(bundle_of(threshold=99)).id
    events = [payment(1, 1), {"_event": "activate", "bundle": new}, payment(2, 2)]
    events += [{"_event": "activate", "bundle": "f" * 16}, payment(3, 3)]
    result = Decider(store).process(Batch(list(map(as_bytes, events)), [NOW] * 5, range(5)))
    assert [(r.bundle, r.decision) for r in result.records] == [(old, "accept"), (new, "reject")]
    assert result.handled == 3
    assert "is not in" in str(result.fault)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from(["live", "simulated"]), st.lists(st.integers(1, 399)))
def test_records_keep_the_rules_however_the_input_is_cut(store, seed, mode, cuts):
    events = list(islice(traffic(seed, ["default", "waits"]), 400))
    events += [{"_event": "tick", "_desk": desk, "time": 1e6} for desk in ("default", "waits")]
    records = process(Decider(store, CompletionRule(mode)), events)
    decider, edges = Decider(store, CompletionRule(mode)), sorted({0, *cuts, len(events)})
    assert [r for a, b in pairwise(edges) for r in process(decider, events[a:b], a + 1)] == records

    for desk in ("default", "waits"):
        own = [record for record in records if record.get("desk") == desk]
        sent = {e["id"] for e in events if isinstance(e, dict) and e["_desk"] == desk and "at" in e}
        decisions = [record for record in own if record["event"] == "decision"]
        assert sorted(each["id"] for each in decisions) == sorted(sent - {None})
        assert [each["seq"] for each in own] == list(range(1, len(own) + 1))
        assert all(a["time"] <= b["time"] for a, b in pairwise(own))
        assert max(each["waited"] for each in decisions) <= (200.001 if desk == "waits" else 0)
        assert sum(d["decision"] == "accept" for d in decisions) == len(own) - len(decisions)


def test_a_misrouted_event_is_given_by_its_place_in_the_whole_batch(store):
    events = [payment(n, n) for n in range(SLICE_EVENTS + 5)]
    for place in (2, SLICE_EVENTS + 3):
        events[place] = payment(place, place, _desk="waits")
    decider = Decider(store, is_home=lambda desk: desk == "default")
    result = decider.process(as_batch(events, NOW))
    assert result.misrouted == [(2, "waits"), (SLICE_EVENTS + 3, "waits")]
    assert result.handled == len(events)


def test_large_events_are_decoded_a_few_at_a_time(store, monkeypatch):
    sizes = []

    def decoded(values, event_format):
        sizes.append(len(values))
        return Decoded(values, event_format)

    monkeypatch.setattr("casegate_engine.pipeline.decider.Decoded", decoded)
    records = process(Decider(store), [payment(n, n, note="x" * 900_000) for n in range(20)])
    assert [each["id"] for each in records] == [str(n) for n in range(20)]
    assert sizes == [8, 8, 4]


def test_ticks_between_events_change_no_record(store):
    events = [payment(n, n * 17, 30 + n * 37 % 200, _desk="waits") for n in range(300)]
    ticks = [{"_event": "tick", "_desk": "waits", "time": e["at"] - 5} for e in events]
    ticking = [event for pair in zip(ticks, events, strict=True) for event in pair][1:]
    simulated = CompletionRule("simulated")
    assert process(Decider(store, simulated), ticking) == process(Decider(store, simulated), events)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)
COLUMNS = ["TransactionID", "TransactionDT", "TransactionAmt", "card4", "C1"]
KEYS = st.sampled_from([*COLUMNS, "_desk", "_event", "id", "time", "analysts", "bundle"])
BASES = st.sampled_from(
    [{"TransactionID": 1, "TransactionDT": 5, "TransactionAmt": 900}]
    + [{"_event": kind, "time": 5} for kind in ("tick", "staffing", "completion", "activate")]
)
ROWS = st.builds(dict.__or__, BASES, st.dictionaries(KEYS, JSON, max_size=3))


@settings(max_examples=300)
@given(st.lists(ROWS | st.binary(), max_size=4))
def test_no_input_crashes_it_or_makes_a_record_outside_the_published_schemas(trained, events):
    for record in process(Decider(trained), events):
        schema = json.loads((SCHEMAS / f"{record['event']}.json").read_text())
        jsonschema.Draft202012Validator(schema).validate(record)


def test_the_published_schemas_are_the_codes():
    published = {path.stem: json.loads(path.read_text()) for path in SCHEMAS.glob("*.json")}
    assert published == json_schemas(), "Run `make schemas`."


def test_another_format_enters_as_plain_json(store):
    class Reversed:
        lacks_schemas = False

        def as_json(self, raw):
            return (
                raw[::-1]
                if raw.startswith(b"}")
                else ValidationError("not_json", "it is not reversed")
            )

    events = [payment(1, 1), {"_event": "completion", "id": 1, "time": 5}]
    wrapped = [as_bytes(event)[::-1] for event in events]
    *records, letter = process(Decider(store, event_format=Reversed()), [*wrapped, b"{}"])
    assert records == process(Decider(store), events)
    assert (letter["detail"], letter["original"]) == ("it is not reversed", "{}")
