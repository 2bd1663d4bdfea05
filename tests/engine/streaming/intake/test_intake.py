import pytest

from casegate_engine.decoding.batch import Batch
from casegate_engine.streaming.changelog.format import SourceProgress
from casegate_engine.streaming.intake import intake as intake_module
from casegate_engine.streaming.intake.intake import Intake, Source
from tests.support.bundles import bundle_of, payment
from tests.support.commands import as_bytes


@pytest.mark.parametrize(
    "times",
    [[100, 200, 300, *[None] * 20], [*range(100, 120), 5]],
    ids=["a bulk delete", "a late record"],
)
def test_a_partition_that_may_fetch_no_more_never_holds_itself_up(monkeypatch, times):
    monkeypatch.setattr(intake_module, "_MOST_HELD_BYTES", 1)
    starts = {0: 0, 1: 0}
    intake = Intake(Source("t"), SourceProgress("t", "default", starts, starts), bundle_of)
    for partition, each in enumerate([times, [9000, 9001, 9002]]):
        values = [as_bytes(payment(at, at)) if at else b"" for at in each]
        intake.add(
            partition, Batch(values, [0] * len(values), range(len(values))), len(values), 0.0, 1e9
        )
    assert intake.with_room == [1]
    intake.take(10**6)
    assert intake.progress.next_offsets == {0: len(times), 1: 0}
