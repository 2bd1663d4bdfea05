from hypothesis import given
from hypothesis import strategies as st

from casegate_engine.decoding.batch import Batch
from casegate_engine.worker.backlog import Backlog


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
        assert len(backlog.first(most)) == min(most, len(backlog))
        batch = backlog.first(most).part(0, handled)
        assert batch.values[-1] == list(batch.values)[-1]
        found += zip(batch.values, batch.received_at, batch.positions, strict=True)
        backlog.drop(len(batch))
    assert found == sent
