from itertools import islice

import pytest

from casegate_engine.decider import Decider
from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.state import SEEN_WINDOW, CompletionRule
from casegate_engine.errors import CasegateError
from casegate_engine.stream.journal import STATE_FORMAT, Head, Journal, rebuild
from tests.support.bundles import bundle_of, payment, store_of, traffic
from tests.support.commands import as_bytes


class Recorded:
    """An decider whose journal is a list."""

    def __init__(self, store):
        self.decider, self.log = Decider(store, CompletionRule("simulated")), []
        self.journal = Journal(Head(STATE_FORMAT, "events", 1, self.decider.completion_rule, 0, 0))

    def process(self, events):
        values = list(map(as_bytes, events))
        result = self.decider.process(Batch(values, [1e9] * len(values), [0] * len(values)))
        self.journal.state_offset = len(self.log)
        self.log += self.journal.entry(self.decider.desks, result.touched, 0)
        return result.records

    @property
    def needed(self):
        return self.log[self.journal.head.parts_from :]

    def restart(self, records):
        saved, store = rebuild(records, "the list"), self.decider.store
        self.decider, self.journal = Decider(store, saved.head.completion_rule), Journal(saved.head)
        for name, state in saved.states.items():
            desk = Desk(
                state, store.load(state.bundle), saved.head.completion_rule, saved.seen[name]
            )
            self.decider.desks[name] = desk


def test_restarts_change_no_record_whether_or_not_the_log_is_compacted(tmp_path):
    waits = bundle_of(0.5, 1, (0.9, 1), analysts=3, max_wait_seconds=200)
    store = store_of(tmp_path, default=bundle_of(), waits=waits)
    steady, restarted, events = Recorded(store), Recorded(store), traffic(1, ["default", "waits"])
    for number in range(300):
        batch = list(islice(events, 1 + number % 7))
        assert restarted.process(batch) == steady.process(batch)
        if number % 10 == 3:
            restarted.restart(restarted.needed)
        elif number % 10 == 8:
            latest = {key: at for at, (key, _) in enumerate(restarted.log)}
            restarted.restart([restarted.log[at] for at in sorted(latest.values())])


def test_what_a_restore_reads_stays_bounded_and_holds_the_whole_window(tmp_path):
    recorded, sizes = Recorded(store_of(tmp_path)), []
    for start in range(0, 250_000, 2500):
        recorded.process(payment(f"{n:030}", 0, p=0) for n in range(start, start + 2500))
        sizes.append(sum(len(value) for _, value in recorded.needed))
    assert max(sizes) < 2.1 * 33 * SEEN_WINDOW < sum(len(value) for _, value in recorded.log)
    assert max(len(value) for _, value in recorded.log) < 250_000
    recorded.restart(recorded.needed)
    again = recorded.process(payment(f"{n:030}", 0) for n in (249_999, 150_000, 149_999))
    assert [int(record.id) for record in again] == [149_999]


def test_damaged_or_newer_state_is_refused(tmp_path):
    recorded = Recorded(store_of(tmp_path))
    recorded.process([payment(1, 1)]), recorded.process([payment(2, 2)])
    with pytest.raises(CasegateError, match="1 of its 2 parts"):
        rebuild(recorded.log[1:], "the list")
    with pytest.raises(CasegateError, match="newer format 2"):
        rebuild([(b"head", b'{"format": 2}')], "the list")
