"""Rules and currencies, on live events."""

import msgspec
import pytest

from casegate_engine.decoding.json_object import parse
from casegate_engine.pipeline.transactions import read_transaction
from tests.support.bundles import COSTS, RULES, bundle_of, config_of, payment, store_of
from tests.support.commands import as_bytes, as_lines, run


def decide(folder, events, **settings):
    store = store_of(folder, default=bundle_of(**{"costs": COSTS} | settings))
    return run("decide", "--store", store.path, stdin=as_lines(events))


def gists(ran):
    decisions = (each for each in ran.records if each["event"] == "decision")
    return [(e["id"], e["decision"], e["action"], e["reason"], e["rule"]) for e in decisions]


def test_the_first_rule_that_matches_overrules_the_model(tmp_path):
    events = [
        payment("a", 1, 500, 0.99, shop="S1", card=3),
        payment("b", 2, 500, 0.0, card="004"),
        payment("c", 3, 200, 0.0),
        payment("d", 4, 199, 0.0),
        payment("e", 5, 300, 0.0),
        payment("f", 6, 300, 0.99),
        {"shop": "s2"},
        {"_event": "remember", "transaction": {"shop": "s2"}},
    ]
    ran = decide(tmp_path, events, rules=RULES, auto_review=0.5)
    assert gists(ran) == [
        ("a", "reject", "approve", "rule", "trusted"),
        ("b", "reject", "decline", "rule", "stolen"),
        ("c", "accept", "review", "rule", "large"),
        ("d", "reject", "approve", "no_value", None),
        ("e", "accept", "review", "rule", "large"),
        ("f", "reject", "decline", "no_analyst", "large"),
    ]
    assert len(ran.records) == 6
    assert "skipped by a rule 2" in ran.err


def test_a_forced_review_waits_at_the_front_and_the_costs_decide_at_its_deadline(tmp_path):
    events = [
        payment("busy", 0, 90, 0.3),
        payment("valuable", 1, 99, 0.25),
        payment("forced", 2, 300, 0.0),
        payment("second", 3, 300, 0.0),
        {"_event": "completion", "id": "busy", "time": 10},
        {"_event": "tick", "time": 700},
    ]
    ran = decide(tmp_path, events, rules=RULES, analysts=1, max_wait_seconds=600)
    found = {each[0]: each[1:] for each in gists(ran)}
    assert found["forced"] == ("accept", "review", "rule", "large")
    assert found["second"] == ("reject", "approve", "no_analyst", "large")
    waited = {each["id"]: each.get("waited") for each in ran.records}
    assert (waited["forced"], waited["second"]) == (8, 600)
    assert waited["valuable"] > 0


@pytest.mark.parametrize(
    ("condition", "matching", "others"),
    [
        (["BR", "NA"], ["br", " BR ", "NA"], [None, "", "US", ["BR"]]),
        ([7, True], [7.0, "7", "007", "TRUE", True, 1.0, "t"], [0, 7.5, {}]),
        ([7, "8.50", ""], [7.0, 8.5, None], [0.0, 9.0]),
        ({"not": 7}, [8.0], [7.0, None]),
        ([""], [None, "", "n/a"], [0, False]),
        ({"not": ["charge"]}, ["payout", 0], ["Charge", None, ""]),
        ({"from": 5, "below": 10}, [5, "9.99"], [10, 4.9, None, "x", True]),
        ({"from": 5, "not": [7]}, [6], [7, 4]),
    ],
)
def test_a_condition_reads_values_as_people_write_them(tmp_path, condition, matching, others):
    rules = [{"name": "r", "when": {"Data.Some Field": condition}, "action": "decline"}]
    values = [*matching, *others]
    events = [payment(n, n, data={"some_field": each}) for n, each in enumerate(values)]
    expected = ["r"] * len(matching) + [None] * len(others)
    assert [each["rule"] for each in decide(tmp_path, events, rules=rules).records] == expected
    bundle = bundle_of(costs=COSTS, rules=rules)
    audited = (read_transaction(parse(as_bytes(each)), 99, bundle).rule for each in events)
    assert [each and each.name for each in audited] == expected


@pytest.mark.parametrize(
    ("when", "costs", "words"),
    [
        ({"x": []}, COSTS, "can never match"),
        ({"x": {"from": 5, "below": 5}}, COSTS, "can never match"),
        ({"fraud": [1]}, COSTS, "can never match live"),
        ({"at": {"from": 5}}, COSTS, "gives a range for the time"),
        ({}, COSTS, "would match everything"),
        ({"x": [1]}, None, "needs .costs."),
    ],
)
def test_a_rule_that_cannot_work_is_refused_by_name(when, costs, words):
    with pytest.raises(msgspec.ValidationError, match=f"rule 'mine' {words}"):
        config_of(costs=costs, rules=[{"name": "mine", "when": when, "action": "review"}])


def test_amounts_are_converted_before_any_rule_and_one_with_no_rate_is_a_dead_letter(tmp_path):
    names = ["eur", "MXN", "JPY", None]
    events = [payment(n, n, 1000, currency=name) for n, name in enumerate(names)]
    records = decide(tmp_path, events, rules=RULES, currencies={"EUR": 1, "MXN": 0.05}).records
    assert [(each["amount"], each["rule"]) for each in records[:2]] == [(1000, "large"), (50, None)]
    assert [each["reason"] for each in records[2:]] == ["bad_currency"] * 2
    assert "'JPY'" in records[2]["detail"]


def test_a_converted_amount_is_the_round_sum_that_people_expect(tmp_path):
    [decision] = decide(
        tmp_path, [payment(1, 1, 100, currency="EUR")], currencies={"EUR": 1.15}
    ).records
    assert decision["amount"] == 115


@pytest.mark.parametrize(("bad", "is_warned"), [(40, False), (60, True)])
def test_the_log_says_when_most_records_are_dead_letters(tmp_path, bad, is_warned):
    events = [payment(n, n, "?" if n < bad else 5) for n in range(100)] + [b"{oops"]
    ran = decide(tmp_path, events)
    assert ("The commonest cause is bad_amount: amount is '?'" in ran.err) == is_warned
