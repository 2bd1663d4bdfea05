from hypothesis import given
from hypothesis import strategies as st

from casegate_engine.decoding.batch import Batch
from casegate_engine.streaming.worker.backlog import EVENT_BYTES, Backlog, memory_bytes


@given(st.lists(st.lists(st.binary(max_size=3), max_size=5)), st.integers(1, 9), st.integers(1, 9))
def test_events_leave_as_they_came_however_they_are_cut(fetches, most, handled):
    backlog, sent, found = Backlog(), [], []
    for values in fetches:
        offsets = list(range(len(sent), len(sent) + len(values)))
        times = [offset / 2 for offset in offsets]
        backlog.add(Batch(values, times, offsets))
        sent += zip(values, times, offsets, strict=True)
    while backlog:
        assert (len(backlog), backlog.first_offset) == (len(sent) - len(found), len(found))
        first = backlog.first(most * (EVENT_BYTES + 3))
        assert len(first) == min(most, len(backlog))
        batch = first.part(0, handled)
        assert batch.values[-1] == list(batch.values)[-1]
        found += zip(batch.values, batch.received_at, batch.positions, strict=True)
        backlog.take(len(batch))
    assert found == sent


def test_large_events_are_taken_by_their_size_but_always_one():
    backlog = Backlog()
    for offset in (0, 2):
        backlog.add(Batch([bytes(900_000)] * 2, [0, 0], [offset, offset + 1]))
    assert [len(backlog.first(most)) for most in (1, 20_000, 2_000_000, 10**7)] == [1, 1, 2, 4]
    assert memory_bytes(backlog.first(2_703_000)) == 2_703_000
