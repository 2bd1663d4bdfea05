"""A batch is read by column, and must come out as its events do one by one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from casegate_engine.decoding.fields import Fields, Rows
from casegate_engine.decoding.json_object import parse
from casegate_engine.pipeline.transactions import plain_times, read_transaction, read_transactions
from casegate_engine.schema.settings import LearnedSpelling
from tests.support.bundles import bundle_of, payment
from tests.support.commands import as_bytes

NOW = 1_713_000_000
SOUND = [NOW - 5, NOW + 299, str(NOW), "2024-04-13T09:20:00Z", "2024-04-13 09:19:59.5"]
OTHERS = [NOW + 301, -1, NOW * 1000, NOW * 10**9, 45_000.5, None, True, [1], "", "9:20"]
OTHERS += ["03/04/2024 10:00", "2024-04-13T11:00:00[Europe/Paris]", "2024-04-14T00:00:00Z"]


def rows_of(events):
    places = np.arange(len(events))
    return Rows(Fields(list(map(as_bytes, events))), places, places < 0)


@pytest.mark.parametrize(
    "spelling",
    [{}, {"date_order": "day-first"}, {"time_unit": "milliseconds"}, {"time_unit": "spreadsheet"}],
)
@given(
    st.lists(
        st.tuples(st.sampled_from([7, "a", "", 1.5]), st.sampled_from(SOUND + OTHERS)), min_size=1
    )
)
def test_times_are_read_as_they_are_one_by_one(spelling, pairs):
    bundle = bundle_of(start=1.7e9).amended(spelling=LearnedSpelling(**spelling))
    events = [payment(id_, at) for id_, at in pairs]
    found = read_transactions(rows_of(events), np.full(len(events), NOW), bundle)
    glanced = plain_times(rows_of(events), NOW, bundle)
    for row, event in enumerate(events):
        alone = read_transaction(parse(as_bytes(event)), NOW, bundle)
        if row in found.errors:
            assert found.errors[row].reason == alone.reason
            assert np.isnan(glanced[row])
        else:
            assert found.times[row] == glanced[row] == alone.time


def test_text_ids_and_the_usual_times_need_no_reading_row_by_row():
    times = plain_times(rows_of([payment("a", at) for at in SOUND]), NOW, bundle_of())
    assert times.tolist() == [NOW - 5, NOW + 299, NOW, NOW, NOW - 0.5]
