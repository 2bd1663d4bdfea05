from itertools import islice
from pathlib import Path

import pytest

from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.state import CompletionRule
from casegate_engine.model.bundle.store import Store
from casegate_engine.model.profiles import kernel
from casegate_engine.pipeline.decider import Decider
from casegate_engine.streaming.changelog import writer
from casegate_engine.streaming.changelog.format import STATE_FORMAT, Head
from casegate_engine.streaming.changelog.reader import Reader, rebuild
from casegate_engine.streaming.changelog.writer import Changelog
from casegate_engine.values.errors import CasegateError
from tests.support.bundles import (
    COSTS,
    PROFILES,
    bundle_of,
    crowded_bundle,
    payment,
    profiled_bundle,
    store_of,
    traffic,
)
from tests.support.commands import as_bytes

FIRST_FORMAT = Path(__file__).parents[3] / "fixtures" / "store1-bundle1-state1-records1"


class Recorded:
    """A decider whose state topic is a list."""

    def __init__(self, store):
        self.decider, self.log = Decider(store, CompletionRule("simulated")), []
        head = Head(STATE_FORMAT, "events", 1, self.decider.completion_rule, 0, 0)
        self.changelog = Changelog(head, self.decider.desks)

    def process(self, events):
        values = list(map(as_bytes, events))
        result = self.decider.process(Batch(values, [1e9] * len(values), [0] * len(values)))
        self.written = self.changelog.entry(result.touched, 0)
        self.log += self.written
        return result.records

    def compact(self):
        latest = {key: at for at, (key, _) in enumerate(self.log)}
        self.log = [self.log[at] for at in sorted(latest.values())]

    def restart(self):
        """Return how many bytes it read."""
        reader, read, store = Reader("the list"), 0, self.decider.catalog
        for key, value in reversed(self.log):
            if not reader.done:
                reader.take(key, value)
                read += len(value)
        saved = reader.result()
        self.decider = Decider(store, saved.head.completion_rule)
        for name, state in saved.states.items():
            self.decider.desks[name] = saved.desk(name, store.load(state.bundle))
        self.changelog = Changelog(saved.head, self.decider.desks)
        return read


def size(records):
    return sum(len(value) for _, value in records)


@pytest.mark.kernel
def test_restarts_change_no_record_whether_or_not_the_log_is_compacted(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_LEAST_GENERATION_BYTES", 30_000)
    monkeypatch.setattr(writer, "_SNAPSHOT_SPEED", 0.5)
    monkeypatch.setattr(kernel, "WINDOW_EVENTS", 100)
    waits = bundle_of(0.5, 1.0, analysts=3, max_wait_seconds=200)
    store = store_of(tmp_path, default=profiled_bundle(costs=COSTS), waits=waits)
    smaller = store.add(profiled_bundle([PROFILES[0] | {"max_entities": 15}], costs=COSTS)).id
    switches = {120: smaller, 200: store.current("default")}
    steady, restarted, events = Recorded(store), Recorded(store), traffic(1, ["default", "waits"])
    in_a_snapshot = 0
    for number in range(300):
        batch = list(islice(events, 1 + number % 7))
        batch += [{"_event": "activate", "bundle": switches[number]}] if number in switches else []
        assert restarted.process(batch) == steady.process(batch)
        if number % 10 == 8:
            restarted.compact()
        if number % 5 == 3:
            restarted.restart()
            in_a_snapshot += restarted.changelog.head.snapshot is not None
    assert restarted.decider.desks["default"].state == steady.decider.desks["default"].state
    assert restarted.decider.desks["default"].lists.by_key
    assert restarted.changelog.head.generation > 10
    assert 0 < in_a_snapshot < 60, "Restarts must come both inside snapshots and between them."


def test_no_transaction_rewrites_the_state_and_a_restore_reads_a_bounded_amount(tmp_path):
    recorded = Recorded(store_of(tmp_path, default=profiled_bundle(PROFILES[:1], threshold=1e9)))
    largest = 0
    for start in range(0, 160_000, 2000):
        rows = (payment(f"{n:08}", 0, card=n % 30_000) for n in range(start, start + 2000))
        recorded.process(rows)
        largest = max(largest, size(recorded.written))
        assert max(len(value) for _, value in recorded.written) < 900_000
    state_bytes = 9 * 100_000 + 8 * 160_000 + 148 * 30_000
    assert largest < state_bytes / 5
    assert recorded.restart() < 3.6 * state_bytes < size(recorded.log) / 1.5

    again = recorded.process(payment(f"{n:08}", 0) for n in (159_999, 60_000, 59_999))
    assert [int(record.id) for record in again] == [59_999]
    assert size(recorded.written) < 10_000


def test_the_first_format_is_migrated_a_little_at_a_time(monkeypatch):
    monkeypatch.setattr(writer, "_SNAPSHOT_SPEED", 0.01)
    events = (FIRST_FORMAT / "events.jsonl").read_bytes().splitlines()
    steady, migrating = (Recorded(Store(FIRST_FORMAT / "store")) for _ in range(2))
    for each in (steady, migrating):
        lines = (FIRST_FORMAT / "state.tsv").read_bytes().splitlines()
        each.log = [tuple(line.split(b"\t")) for line in lines]
        each.restart()
    needs_the_old = []
    for event in events * 2:
        assert migrating.process([event]) == steady.process([event])
        needs_the_old.append(migrating.changelog.head.earlier_parts > 0)
        migrating.compact()
        migrating.restart()
    assert needs_the_old[:3] == [True] * 3
    migrating.log = [(key, value) for key, value in migrating.log if key.count(b"-") != 1]
    migrating.restart()
    assert migrating.decider.desks["default"].seen.ids(0, 1) == ["1001759"]


def test_a_mirror_may_repeat_records_and_end_inside_a_transaction(tmp_path):
    recorded = Recorded(store_of(tmp_path, default=profiled_bundle()))
    recorded.process([payment(1, 1, card=1)])
    whole = recorded.log * 2
    recorded.process([payment(2, 2, card=1)])
    recorded.log = whole + recorded.written[:-1]
    recorded.restart()
    assert [record.id for record in recorded.process([payment(1, 3), payment(3, 3)])] == ["3"]
    recorded.restart()
    assert [record.id for record in recorded.process([payment(2, 4), payment(3, 4)])] == ["2"]


def test_damaged_or_newer_state_is_refused(tmp_path):
    recorded = Recorded(store_of(tmp_path))
    recorded.process([payment(1, 1)]), recorded.process([payment(2, 2)])
    with pytest.raises(CasegateError, match="1 of its 2 parts"):
        rebuild(recorded.log[1:], "the list")
    with pytest.raises(CasegateError, match="is damaged"):
        rebuild([(recorded.log[0][0], b"junk"), *recorded.log[1:]], "the list")
    with pytest.raises(CasegateError, match="newer format 99"):
        rebuild([(b"head", b'{"format": 99}')], "the list")


def test_a_commit_writes_only_the_waiting_that_changed_and_all_of_them_survive(tmp_path):
    recorded = Recorded(store_of(tmp_path, default=crowded_bundle()))
    for start in range(0, 10_000, 500):
        recorded.process(payment(n, n, 50 + n % 40) for n in range(start, start + 500))
    sizes = []
    for number in range(10_000, 10_300):
        recorded.process(
            [
                payment(number, number),
                {"_event": "staffing", "analysts": number - 9999, "time": number},
            ]
        )
        sizes.append(size(recorded.written))
    before = recorded.decider.desks["default"].state
    assert len(before.waiting) > 9000
    assert max(sizes) < 0.05 * 100 * 10_000
    recorded.compact()
    recorded.restart()
    assert recorded.decider.desks["default"].state == before


def test_a_commit_writes_only_the_listings_that_changed_and_all_of_them_survive(tmp_path):
    def listed(value, action="decline"):
        return {"_event": "list", "column": "card", "value": value, "action": action, "time": 0}

    recorded = Recorded(store_of(tmp_path, default=bundle_of(costs=COSTS)))
    recorded.process(map(listed, range(8000)))
    whole, sizes = size(recorded.written), []
    for number in range(0, 8000, 80):
        recorded.process([listed(number, None), listed(number + 1, "approve")])
        sizes.append(size(recorded.written))
        if number % 2000 == 0:
            recorded.compact()
            recorded.restart()
    assert max(sizes) < whole / 20
    recorded.restart()
    assert len(recorded.decider.desks["default"].lists.by_key) == 7900
    records = recorded.process(payment(n, 1, p=0, card=n) for n in (80, 81, 82))
    found = [(each.reason, each.action) for each in records]
    assert found == [("no_value", "approve"), ("list", "approve"), ("list", "decline")]


def test_as_many_ids_are_remembered_as_the_bundle_says_through_restarts_and_switches(tmp_path):
    store = store_of(tmp_path, default=bundle_of(1e9, remembered_ids=120_000))
    recorded, fewer = Recorded(store), store.add(bundle_of(1e9, remembered_ids=1000)).id

    def decided_again(*numbers):
        recorded.compact()
        recorded.restart()
        return [int(each.id) for each in recorded.process(payment(n, 0) for n in numbers)]

    for start in range(0, 125_000, 25_000):
        recorded.process(payment(n, 0) for n in range(start, start + 25_000))
    assert decided_again(5000, 4999) == [4999]
    recorded.process([{"_event": "activate", "bundle": fewer}])
    assert decided_again(124_001, 124_000) == [124_000]
    recorded.process([{"_event": "activate", "bundle": store.current("default")}])
    assert decided_again(100_000, 124_002) == [100_000]
