"""Times that are far ahead, and real gaps."""

import random
from unittest import mock

import pytest

from casegate_engine.desk import desk as desk_module
from casegate_engine.desk.state import CompletionRule
from casegate_engine.desk.warmth import cold_profiles
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.records import Decision
from tests.support.bundles import bundle_of, payment, profiled_bundle, store_of
from tests.support.commands import as_batch

HOUR, DAY, START = 3600, 86_400, 1_000_000


@pytest.fixture
def decider_for(tmp_path):
    def make(bundle=None):
        bundle = bundle or bundle_of(analysts=3)
        return Decider(store_of(tmp_path, default=bundle), CompletionRule("simulated"))

    return make


def process(decider, events):
    return decider.process(as_batch(events, 2e9))


def decisions(decider, events):
    return [each for each in process(decider, events).records if isinstance(each, Decision)]


def steady(count=400):
    return [payment(number, START + 40 * number) for number in range(count)]


def affected(found, events):
    """Those that were stale, or were decided when the clock was far off."""
    times = {str(each["id"]): START + 40 * each["id"] for each in events if "_event" not in each}
    return [d.id for d in found if d.reason == "stale" or abs(d.time - times[d.id]) > HOUR]


@pytest.mark.parametrize("place", [0, 1, 100])
@pytest.mark.parametrize("wrong", [100 * START, START + DAY])
def test_one_time_that_is_far_ahead_affects_at_most_five(decider_for, place, wrong):
    decider, events = decider_for(), steady()
    events[place]["at"] = wrong
    result = process(decider, events)
    found = [each for each in result.records if isinstance(each, Decision)]
    assert affected(found, events) == [str(place + each) for each in range(4)]
    assert "turned its clock back" in result.notices["clock default"]
    assert sum(each.decision == "accept" for each in found[place + 5 :]) > 100


@pytest.mark.parametrize(
    "event", [{"_event": "tick"}, {"_event": "clock"}, {"_event": "staffing", "analysts": 3}]
)
def test_so_does_any_other_event(decider_for, event):
    events = steady()
    events.insert(100, event | {"time": START + DAY})
    assert len(affected(decisions(decider_for(), events), events)) == 3


def test_a_sender_whose_clock_stays_a_day_fast_affects_only_the_first_few(decider_for):
    events = steady(4000)
    for event in events[100::10]:
        event["at"] += DAY
    assert len(affected(decisions(decider_for(), events), events)) == 4


@pytest.mark.parametrize("seed", range(5))
def test_a_stream_with_real_gaps_and_late_events_decides_as_if_no_time_were_doubted(
    decider_for, seed
):
    rng, at, events = random.Random(seed), START, []
    for number in range(600):
        at += rng.choice([10, 10, 10, 50, 2 * HOUR, 3 * DAY])
        events.append(payment(number, at - (2 * HOUR if number % 7 == 3 else 0)))
    with mock.patch.object(desk_module, "weigh", lambda _, __, time, votes: (None, time, False)):
        trusting = process(decider_for(), events).records
    assert process(decider_for(), events).records == trusting
    assert any(isinstance(each, Decision) and each.reason == "stale" for each in trusting)


def test_a_wary_desk_still_follows_a_real_gap(decider_for):
    events = steady(50)
    events[10]["at"] += DAY
    events += [payment(f"next{number}", START + 5 * HOUR + number) for number in range(6)]
    found = decisions(decider_for(), events)
    assert [each.time for each in found[-3:]] == [each["at"] for each in events[-3:]]


def test_an_operator_can_set_a_clock_that_many_wrong_times_have_run_ahead(decider_for):
    decider = decider_for()
    process(decider, [payment(f"wrong{number}", 100 * START + number) for number in range(8)])
    assert {each.reason for each in decisions(decider, steady(20))} == {"stale"}
    process(decider, [{"_event": "clock", "time": START}])
    cases = decider.desks["default"].state.cases.values()
    assert {case.opened_at for case in cases} == {START}
    later = decisions(decider, steady()[20:])
    assert not affected(later, steady())
    assert sum(each.decision == "accept" for each in later) > 100


def test_profiles_stay_warm_and_the_entity_goes_on_after_a_wrong_time(decider_for):
    bundle = profiled_bundle(warm_up_seconds=HOUR)
    decider, events = decider_for(bundle), [each | {"card": 1, "shop": 2} for each in steady()]
    events[200]["at"] = 100 * START
    label = {"_event": "label", "fraud": False, "time": START, "transaction": events[0]}
    process(decider, [label, *events[:210]])
    desk = decider.desks["default"]
    assert not cold_profiles(desk.state, desk.bundle)
    [card] = desk.profile_store.profiles[1].entities_changed_since(0)
    assert (card["paid_at"], round(card["payments"][-1])) == (events[209]["at"], 10)
