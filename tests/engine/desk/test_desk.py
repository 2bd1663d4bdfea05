"""The rules of the desk, one by one."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy import stats

from casegate_engine.desk import state
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.inputs import ReviewEnded, StaffingChange, Tick, Transaction
from casegate_engine.desk.state import CompletionRule, DeskState, drawn_length
from tests.support.bundles import COSTS, bundle_of


def desk_of(completions="live", **settings):
    bundle = bundle_of(**settings)
    return Desk(DeskState("default", bundle.id, bundle.id), bundle, CompletionRule(completions, 7))


def offer(desk, id_, time, amount=50.0, probability=0.05):
    return desk.step(Transaction(str(id_), time, amount, probability))


def reasons(records):
    return [getattr(each, "reason", None) or each.outcome for each in records]


def test_the_rules_apply_in_order():
    desk = desk_of(analysts=1)
    assert reasons(offer(desk, 1, 9000, probability=0.01)) == ["below_threshold"]
    assert reasons(offer(desk, 2, 9000, probability=0.02)) == ["above_threshold"]  # Just at it.
    assert reasons(offer(desk, 3, 9000, probability=0.001)) == ["no_analyst"]
    assert reasons(offer(desk, 4, 9000, amount=-5)) == ["no_value"]
    assert reasons(offer(desk, 5, 5400, amount=0)) == ["no_value"]
    assert reasons(offer(desk, 6, 5399, amount=0)) == ["stale"]
    assert reasons(offer(desk, 7, 0, amount=0, probability=0.1)) == ["auto_review"]


def test_with_costs_auto_leaves_refunds_and_card_checks_to_their_own_rule():
    desk = desk_of(costs=COSTS, auto_review=0.2)
    found = [offer(desk, n, 0, *each)[0] for n, each in enumerate([(-50, 0.9), (0, 0.3), (0, 0.9)])]
    assert [(each.decision, each.action) for each in found] == [
        ("reject", "approve"),
        ("reject", "approve"),
        ("reject", "decline"),
    ]
    [paid] = offer(desk, "paid", 0, 50, 0.2)
    assert (paid.decision, paid.action) == ("auto", "decline")


def test_a_decision_shows_the_desk_as_it_was_before():
    desk = desk_of(threshold=1, per_busy=2, analysts=3)
    [first], [second] = offer(desk, 1, 10), offer(desk, 2, 5, amount=100)
    assert (first.seq, first.busy, first.threshold) == (1, {"small": 0, "large": 0}, 1)
    assert (second.seq, second.busy, second.threshold) == (2, {"small": 1, "large": 0}, 3)
    assert (second.time, second.class_name, second.price, second.analyst) == (10, "large", 5, 2)


def test_a_completion_frees_its_seat_for_the_next_case():
    desk = desk_of()
    offer(desk, 1, 0), offer(desk, 2, 0)
    [done] = desk.step(ReviewEnded("1", 30))
    assert (done.seq, done.outcome, done.analyst, done.seconds) == (3, "completed", 1, 30)
    assert offer(desk, 3, 40)[0].analyst == 1


def test_an_unreported_case_expires_after_eight_mean_reviews():
    desk = desk_of()
    offer(desk, 1, 0)
    assert desk.step(Tick(799)) == []
    [expired] = desk.step(ReviewEnded("1", 5000))
    assert (expired.outcome, expired.time, expired.seconds) == ("expired", 800, 800)
    assert desk.state.stray_completions == 1


def test_dropped_events_are_counted_and_do_not_move_the_clock():
    desk = desk_of()
    offer(desk, 1, 0)
    assert offer(desk, 1, 9000) == desk.step(ReviewEnded("2", 9000)) == []
    assert (desk.state.duplicates, desk.state.stray_completions, desk.state.clock) == (1, 1, 0)


def test_an_id_is_remembered_for_the_last_hundred_thousand():
    desk = desk_of(threshold=100)
    for number in range(100_000):
        offer(desk, number, 0)
    assert offer(desk, 0, 0) == []
    offer(desk, "one more", 0)
    assert offer(desk, 1, 0) == []
    assert len(offer(desk, 0, 0)) == 1


def test_simulated_cases_last_as_drawn_whatever_is_reported():
    desk = desk_of("simulated")
    offer(desk, "a", 0)
    assert desk.step(ReviewEnded("a", 0)) == []
    [done] = desk.step(Tick(1e6))
    assert (done.outcome, done.seconds) == ("completed", 100 * drawn_length(7, "a"))


def test_drawn_lengths_are_exponential_and_differ_by_seed():
    one, two = ([drawn_length(seed, str(n)) for n in range(20_000)] for seed in (1, 2))
    assert stats.kstest(one, "expon").pvalue > 0.01
    assert abs(np.corrcoef(one, two)[0, 1]) < 0.03


def test_lowering_the_head_count_evicts_nobody_and_null_returns_to_the_plan():
    desk = desk_of()
    offer(desk, 1, 0), offer(desk, 2, 0)
    assert desk.step(StaffingChange(1, 1)) == []
    desk.step(ReviewEnded("1", 2))
    assert reasons(offer(desk, 3, 3)) == ["no_analyst"]
    desk.step(StaffingChange(None, 4))
    assert reasons(offer(desk, 4, 5)) == ["above_threshold"]


def test_a_team_above_the_plan_fills_every_seat_and_asks_less():
    planned, larger, smaller = (desk_of(threshold=1, per_busy=0.1, analysts=4) for _ in range(3))
    larger.step(StaffingChange(9, 0)), smaller.step(StaffingChange(2, 0))
    assert larger.thresholds[0] < planned.thresholds[0] < smaller.thresholds[0]
    assert [offer(larger, n, 0)[0].analyst for n in range(10)] == [*range(1, 10), None]


def test_switching_bundles_keeps_cases_and_sorts_them_into_the_new_classes():
    desk = desk_of()
    offer(desk, 1, 0), offer(desk, 2, 0, amount=500)
    desk.switch(bundle_of(analysts=1, classes=[{"name": "all", "mean_review_seconds": 5}]))
    [refused] = offer(desk, 3, 1)
    assert (refused.reason, refused.busy) == ("no_analyst", {"all": 2})
    assert [(r.class_name, r.time) for r in desk.step(Tick(9000))] == [
        ("small", 800),
        ("large", 8000),
    ]
    assert desk.busy == {"all": 0}


@pytest.mark.parametrize(
    ("utc", "present"),
    [
        ("2024-03-30T21:59", 0),
        ("2024-03-30T22:00", 2),
        ("2024-03-31T04:30", 3),  # The clocks have gone forward, so it is 05:30.
        ("2024-03-31T05:00", 1),
        ("2024-10-27T05:59", 3),  # And back.
        ("2024-10-27T08:00", 0),
    ],
)
def test_shifts_follow_the_wall_clock_across_midnight_and_daylight_saving(utc, present):
    shifts = [
        {"from": "22:00", "to": "06:00", "analysts": 2},
        {"from": "05:15", "to": "08:00", "analysts": 1},
    ]
    desk = desk_of(shifts=shifts, timezone="Europe/London")
    time = datetime.fromisoformat(utc).replace(tzinfo=ZoneInfo("UTC")).timestamp()
    assert sum(offer(desk, n, time)[0].decision == "accept" for n in range(5)) == present


def test_staffing_opens_a_desk_in_an_hour_where_nobody_was_planned():
    desk = desk_of(shifts=[{"from": "09:00", "to": "17:00", "analysts": 2}])
    desk.step(StaffingChange(1, 0))
    assert reasons(offer(desk, 1, 0) + offer(desk, 2, 0)) == ["above_threshold", "no_analyst"]


class TestCosts:
    """At these costs and an amount of 100, an approved fraud loses 115, and a wrong decline 30."""

    def decided(self, desk, *transaction):
        [record] = offer(desk, *transaction)
        return record.reason, record.action, pytest.approx(record.price)

    def test_the_price_is_what_a_review_saves_and_the_rest_get_the_cheaper_action(self):
        desk = desk_of(threshold=5, analysts=1, costs=COSTS)
        assert self.decided(desk, 1, 0, 100, 0.02) == ("below_threshold", "approve", 2.3 - 0.23)
        assert self.decided(desk, 2, 0, 100, 0.7) == ("below_threshold", "decline", 9 - 8.05)
        assert self.decided(desk, 3, 0, 100, 0.9) == ("no_value", "decline", 3 - 10.35)
        assert self.decided(desk, 4, 9000, 100, 0.3) == ("above_threshold", "review", 21 - 3.45)
        assert self.decided(desk, 5, 9000, 100, 0.2) == ("no_analyst", "approve", 23 - 2.3)
        assert self.decided(desk, 6, 0, 100, 0.3) == ("stale", "decline", 21 - 3.45)

    def test_false_alarms_and_fees_lower_the_price(self):
        costs = COSTS | {"false_alarm_rate": 0.1, "review_fee": 2, "decline_fee": 10}
        assert offer(desk_of(costs=costs), 1, 0, 100, 0.5)[0].price == pytest.approx(
            20 - 5.75 - 2 - 2
        )

    def test_without_costs_there_is_no_action_and_with_them_auto_is_off_unless_given(self):
        assert self.decided(desk_of(), 1, 0, 100, 0.1) == ("auto_review", None, 10)
        desk = desk_of(costs=COSTS, auto_review=0.01)
        assert self.decided(desk, 1, 0, 100, 0.01)[:2] == ("auto_review", "decline")

    @pytest.mark.parametrize(
        ("amount", "probability", "action"),
        [(-50, 0.01, "approve"), (-50, 0.99, "approve"), (0, 0.4, "approve"), (0, 0.6, "decline")],
    )
    def test_a_refund_or_a_zero_amount_is_never_reviewed(self, amount, probability, action):
        desk = desk_of(threshold=0, costs=COSTS)
        assert self.decided(desk, 1, 0, amount, probability) == ("no_value", action, 0)

    def test_no_amount_overflows_a_price(self):
        assert np.isfinite(offer(desk_of(costs=COSTS | {"fraud_share": 9}), 1, 0, 1e308)[0].price)

    def test_what_waits_gets_its_action_at_its_deadline_by_the_costs_then_in_force(self):
        settings = {"analysts": 1, "max_wait_seconds": 300}
        desk = desk_of(costs=COSTS, **settings)
        offer(desk, "first", 0)
        assert offer(desk, 1, 1, 100, 0.1) == offer(desk, 2, 200, 100, 0.1) == []
        assert desk.step(Tick(301))[0].action == "approve"
        desk.switch(bundle_of(costs=COSTS | {"decline_share": 0.1}, **settings))
        [late] = desk.step(Tick(500))
        assert (late.action, late.price) == ("decline", pytest.approx(9 - 1.15))


@pytest.mark.parametrize(
    ("local", "present"),
    [
        ("2024-04-05T23:00", 3),
        ("2024-04-06T23:00", 1),
        ("2024-04-08T05:59", 1),
        ("2024-04-08T06:00", 0),
    ],
)
def test_a_shift_works_on_the_days_on_which_it_starts(local, present):
    night = {"from": "22:00", "to": "06:00"}
    shifts = [
        night | {"analysts": 3, "days": ["fri"]},
        night | {"analysts": 1, "days": ["sat", "sun"]},
    ]
    desk = desk_of(shifts=shifts, timezone="Asia/Tokyo")
    time = datetime.fromisoformat(local).replace(tzinfo=ZoneInfo("Asia/Tokyo")).timestamp()
    assert sum(offer(desk, n, time)[0].decision == "accept" for n in range(5)) == present


def test_a_seat_that_a_rebuild_left_with_two_cases_is_freed_once():
    bundle = bundle_of(analysts=3)
    cases = {id_: state.Case("small", 50.0, 2.5, 1, 0.0, 800.0) for id_ in "ab"}
    desk = Desk(DeskState("default", bundle.id, bundle.id, cases=cases), bundle, CompletionRule())
    desk.step(ReviewEnded("a", 1))
    assert offer(desk, 1, 2)[0].analyst == 2
    desk.step(ReviewEnded("b", 3))
    assert [offer(desk, id_, 4)[0].analyst for id_ in (2, 3)] == [1, 3]


class TestSpotChecks:
    def decisions(self, share, count=2000, amount=50.0, probability=0.99, **settings):
        """Each case ends before the next payment comes."""
        desk = desk_of(threshold=1e9, costs=COSTS, spot_checks=share, **settings)
        return [offer(desk, n, n * 1000, amount, probability)[-1] for n in range(count)]

    @pytest.mark.parametrize("settings", [{}, {"auto_review": 0.5}, {"probability": 0.4}])
    def test_that_share_of_the_declines_gets_an_analyst(self, settings):
        decisions = self.decisions(0.1, **settings)
        checked = [each for each in decisions if each.action != "decline"]
        assert 160 < len(checked) < 240
        assert {(e.decision, e.reason, e.action) for e in checked} == {
            ("accept", "spot_check", "review")
        }
        assert {each.spot_check_probability for each in decisions} == {0.1}

    @pytest.mark.parametrize("settings", [{"probability": 0.01}, {"amount": 0.0}])
    def test_an_approval_or_a_zero_amount_is_never_drawn(self, settings):
        decisions = self.decisions(1.0, 5, **settings)
        assert {(e.decision, e.spot_check_probability) for e in decisions} == {("reject", None)}

    def test_with_nobody_free_a_decline_had_no_chance_of_one(self):
        desk = desk_of(threshold=1e9, costs=COSTS, spot_checks=1.0, analysts=1)
        first, second = offer(desk, 1, 0, 50.0, 0.99) + offer(desk, 2, 1, 50.0, 0.99)
        assert (first.reason, first.spot_check_probability) == ("spot_check", 1.0)
        assert (second.action, second.spot_check_probability) == ("decline", None)
