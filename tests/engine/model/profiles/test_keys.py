import numpy as np
import pytest

from casegate_engine.decoding.fields import Fields
from casegate_engine.model.profiles.keys import EMPTY, entity_keys
from casegate_engine.schema.settings import ProfileSettings
from tests.support.commands import as_bytes


def keys(rows, columns=("card",), times=0.0, age_days=None):
    settings = ProfileSettings("card", columns, age_days)
    fields = Fields(list(map(as_bytes, rows)))
    return entity_keys(fields, np.zeros(len(rows)) + times, settings, "UTC").tolist()


@pytest.mark.parametrize(
    "spellings",
    [
        [7, 7.0, "7", "007", " 7.0 "],
        [6011000990139424123, "6011000990139424123", "6011 0009 9013 9424 123"],
        [4000000066423868, "4000 0000 6642 3868"],
        ["Ab-1", "ab-1 "],
        [1.5, "1.50"],
    ],
)
def test_a_key_is_the_same_however_it_is_spelled_and_whatever_is_beside_it(spellings):
    rows = [{"card": each} for each in spellings]
    assert len({*keys(rows), *(keys([row])[0] for row in rows)}) == 1


def test_long_numbers_stay_apart_and_empty_values_are_no_key():
    assert len(set(keys([{"card": 2**60}, {"card": 2**60 + 1}]))) == 2
    empties = [{}, *({"card": each} for each in (None, "", "n/a", [1], {"a": 1}, float("nan")))]
    assert set(keys(empties)) == set(keys([{"card": 1}], ("card", "shop"))) == {EMPTY}


def test_the_day_on_which_an_account_began_joins_its_key():
    rows = [{"card": 1, "age": age} for age in (3, "4", 4, None)]
    first, same, other, none = keys(rows, times=np.array([5, 6, 5, 5]) * 86_400.0, age_days="age")
    assert first == same != other != none == EMPTY


def test_the_hashes_of_stored_state_never_change():
    assert keys([{"card": 7, "shop": "a"}], ("card", "shop")) == [0xD880695131695AA7]
