"""Lists: what a `list` event does to the transactions after it."""

import pytest

from casegate_engine.desk import lists
from casegate_engine.pipeline.decider import Decider
from tests.support.bundles import COSTS, RULES, bundle_of, payment, profiled_bundle, store_of
from tests.support.commands import as_batch


def listed(value, action="decline", column="card", **more):
    return {"_event": "list", "column": column, "value": value, "action": action, "time": 0} | more


def process(decider, *events):
    return decider.process(as_batch(events))


def gists(decider, *events):
    return [(e.action, e.reason, e.rule) for e in process(decider, *events).records]


UNLISTED = ("approve", "no_value", None)


@pytest.fixture
def decider(tmp_path):
    return Decider(store_of(tmp_path, default=bundle_of(costs=COSTS, rules=RULES)))


def test_a_listing_acts_from_the_next_event_of_its_batch_until_it_is_taken_off(decider):
    first, second, third, fourth = (payment(n, n, p=0, card=9) for n in range(4))
    events = first, listed(9), second, listed(9, "review"), third, listed(9, None), fourth
    assert gists(decider, *events) == [
        UNLISTED,
        ("decline", "list", "card"),
        ("review", "list", "card"),
        UNLISTED,
    ]


def test_a_listing_ends_by_the_transactions_own_time(decider):
    payments = [payment(n, at, p=0, card=9) for n, at in enumerate([99, 100, 98])]
    found = gists(decider, listed(9, until=100), *payments)
    assert [reason for _, reason, _ in found] == ["list", "no_value", "list"]


def test_skip_comes_first_then_approve_decline_review_and_then_the_other_rules(decider):
    process(decider, listed(9, "review"), listed("x", column="ip"), listed(1, "approve", "user"))
    assert gists(
        decider,
        payment(1, 1, card=9, ip="x", user=1, shop="s2"),
        payment(2, 2, card=9, ip="x", user=1),
        payment(3, 3, card=9, ip="x"),
        payment(4, 4, card=9, shop="s1"),
    ) == [("approve", "list", "user"), ("decline", "list", "ip"), ("review", "list", "card")]


@pytest.mark.parametrize(
    ("value", "same", "others"),
    [(81, [81.0, "81", " 81 "], [810, None, "c81"]), ("C81", ["c81 "], ["", {"a": "C81"}])],
)
def test_a_value_and_its_column_match_however_they_are_spelled(decider, value, same, others):
    rows = [payment(n, n, p=0, data={"card_id": e}) for n, e in enumerate([*same, *others])]
    found = gists(decider, listed(value, column="Data.Card ID"), *rows)
    assert found == [("decline", "list", "Data.Card ID")] * len(same) + [UNLISTED] * len(others)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (listed(None), "value is missing"),
        (listed([1]), "one text or number"),
        (listed(1, "block"), "approve, decline or review"),
        ({"_event": "list", "column": "card", "value": 1, "time": 0}, "action is missing"),
        (listed(1, column=" "), "the name of one of"),
        (listed(1, until=0), "a later time"),
        (listed(1, until="soon"), "until is 'soon'"),
    ],
)
def test_a_listing_that_cannot_work_is_a_dead_letter(decider, event, words):
    [letter] = process(decider, event).records
    assert (letter.reason, words in letter.detail) == ("bad_list", True)


def test_lists_outlast_a_switch_and_rest_while_a_bundle_has_no_costs(decider):
    store = decider.catalog
    plain, costed = store.add(bundle_of()).id, store.current("default")
    process(decider, listed(9), {"_event": "activate", "bundle": plain})
    result = process(decider, payment(1, 1, p=0, card=9), listed(8))
    assert [each.reason for each in result.records] == ["no_value", "bad_list"]
    assert "ignores its lists" in result.notices["lists default"]
    again = {"_event": "activate", "bundle": costed}, payment(2, 2, p=0, card=9)
    assert gists(decider, *again) == [("decline", "list", "card")]


def test_a_listed_transaction_is_scored_and_counts_in_its_profiles(tmp_path):
    store = store_of(tmp_path, default=profiled_bundle(threshold=1e9, costs=COSTS))
    rows = [payment(n, n, card=9, shop="a") for n in range(3)]
    with_list = process(Decider(store), listed(9), *rows).records
    assert {each.reason for each in with_list} == {"list"}
    without = process(Decider(store), *rows).records
    assert [e.probability for e in with_list] == [e.probability for e in without]


def test_full_lists_refuse_a_new_value_unless_one_has_expired(decider, monkeypatch):
    monkeypatch.setattr(lists, "MAX_LISTINGS", 3)
    monkeypatch.setattr(lists, "MAX_LISTS", 2)

    def refusals(*events):
        return [each.reason for each in process(decider, *events).records]

    assert refusals(listed(1, until=50), listed(2, column="ip")) == []
    assert refusals(listed(3, column="user")) == ["lists_full"]
    assert refusals(listed(3), listed(4), listed(3, "review")) == ["lists_full"]
    assert refusals(listed(4, time=50), listed(5, time=50)) == ["lists_full"]
    assert gists(decider, payment(1, 60, p=0, card=4)) == [("decline", "list", "card")]


def test_values_that_come_and_go_leave_nothing_but_what_the_changelog_needs(decider):
    process(decider, listed("saved"))
    kept = decider.desks["default"].lists
    [saved] = kept.take_changes()
    for value in ["saved", "saved", *range(50)]:
        process(decider, listed(value), listed(value, "review"), listed(value, None))
    assert kept.take_changes() == {saved: None}
