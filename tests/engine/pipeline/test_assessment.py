"""Profiles, as events reach them through the decider."""

import pytest

from casegate_engine.pipeline.decider import Decider
from casegate_engine.values.daytime import DAY
from tests.support.bundles import PROFILES, bundle_of, payment, profiled_bundle, store_of
from tests.support.commands import as_batch, as_lines, run

PAST = [payment(n, 100 * n, 20 + n, card=n % 2, shop="a") for n in range(12)]
NEXT = payment("next", 1300, card=1, shop="a")


def remember(row):
    return {"_event": "remember", "transaction": row}


def label(row, **more):
    return {"_event": "label", "fraud": True, "time": 1250, "transaction": row} | more


def activate(bundle):
    return {"_event": "activate", "bundle": bundle}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(tmp_path_factory.mktemp("store"), default=profiled_bundle(auto_review=2))


def process(store, events):
    return Decider(store).process(as_batch(events))


def score(store, events):
    return process(store, [*events, NEXT]).records[-1].probability


def test_remembered_rows_count_as_decided_ones_do_and_get_no_decision(store):
    remembered = list(map(remember, PAST))
    assert score(store, remembered) == score(store, PAST) != score(store, [])
    assert process(store, remembered).records == []
    assert process(store, [*remembered, PAST[0]]).records[0].id == "0"


def test_a_repeat_counts_once_and_a_dead_letter_not_at_all(store):
    once = [*PAST, label(PAST[1])]
    repeats = [*PAST, *map(remember, PAST), label(PAST[1], fraud="yes")]
    refused = [NEXT | {"id": "x", "amount": "lots"}, label(PAST[3], time="never")]
    assert score(store, once + repeats + refused) == score(store, once) != score(store, PAST)


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ({"_event": "remember"}, "bad_transaction"),
        (remember([1]), "bad_transaction"),
        (remember({}), "bad_id"),
        (remember(NEXT | {"at": 2e9}), "future_time"),
        (label(NEXT | {"amount": None}), "bad_amount"),
        (label(NEXT, fraud="perhaps"), "bad_label"),
        (label(NEXT, fraud=None), "bad_label"),
        (label(NEXT, time=None), "bad_time"),
    ],
)
def test_an_unusable_label_or_remembered_row_is_a_dead_letter(store, event, reason):
    [letter] = process(store, [event]).records
    assert letter.reason == reason


def test_a_row_with_an_empty_key_is_scored_with_that_profile_missing(store):
    def scored(past, **keys):
        return process(store, [*past, NEXT | keys]).records[-1].probability

    assert scored(PAST, card="", shop=None) == scored([], card=None, shop="")
    assert scored(PAST, card=None) != scored([], card=None)


def test_reasons_read_as_words(store):
    reasons = (
        process(store, [*map(remember, PAST), NEXT | {"amount": 9000}]).records[0].contributions
    )
    assert len(reasons) == 3
    assert all(each.text.split(":")[0] == each.feature.split(":")[0] for each in reasons)


def test_profiles_outlive_a_switch_a_new_name_and_a_month_of_disuse_ends_them(store):
    first, plain = store.current("default"), store.add(bundle_of()).id
    renamed = store.add(profiled_bundle([p | {"name": p["name"] + "s"} for p in PROFILES])).id
    warm = score(store, PAST)
    assert score(store, [*PAST[:6], activate(plain), *PAST[6:], activate(first)]) == warm
    assert score(store, [*PAST, activate(renamed)]) == warm

    decider, later = Decider(store), {"_event": "tick", "time": 40 * DAY}
    events = [*PAST, activate(plain), later, activate(plain)]
    decider.process(as_batch(events))
    assert decider.desks["default"].state.profiles == []


def test_a_cold_desk_says_so_once_and_a_warm_one_does_not(tmp_path):
    store = store_of(tmp_path, default=profiled_bundle(warm_up_seconds=1000))
    device = [*PROFILES, {"name": "device", "columns": ["device"]}]
    wider = store.add(profiled_bundle(device, warm_up_seconds=1000)).id

    def warnings(events):
        return run("decide", "--store", store.path, stdin=as_lines(events)).err

    assert warnings(PAST).count("is cold") == 1
    assert "'card' has had no label" in warnings([*map(remember, PAST), NEXT])
    warm = [*map(remember, PAST), label(PAST[1]), NEXT]
    assert "is cold" not in warnings(warm)
    text = warnings([*warm, activate(wider), NEXT | {"id": "after", "device": 1}])
    assert "profile 'device' has 0.0 of" in text
    assert "'card'" not in text
