"""An analyst's verdict: in the completion record, and in the profiles."""

import pytest
from msgspec import structs

from casegate_engine.desk.state import CompletionRule
from casegate_engine.model.profiles import kernel
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.settings import LabelSettings
from casegate_engine.streaming.changelog.format import STATE_FORMAT, Head
from casegate_engine.streaming.changelog.reader import rebuild
from casegate_engine.streaming.changelog.writer import Changelog
from tests.support.bundles import COSTS, bundle_of, payment, profiled_bundle, store_of
from tests.support.commands import as_batch

CASE = payment("case", 100, 9000, card=1, shop="a")
NEXT = payment("next", 5000, card=1, shop="a")


def ended(id_="case", **more):
    return {"_event": "completion", "id": id_, "time": 200} | more


def label(fraud=True, time=200):
    return {"_event": "label", "fraud": fraud, "time": time, "transaction": CASE}


def process(decider, events):
    return decider.process(as_batch(events)).records


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    bundle = profiled_bundle(threshold=1e-9, auto_review=2)
    return store_of(tmp_path_factory.mktemp("store"), default=bundle)


def score(store, *events):
    records = process(Decider(store), [CASE, *events, NEXT])
    assert records[0].decision == "accept"
    return records[-1].probability


@pytest.mark.parametrize(
    ("given", "verdict", "by", "action"),
    [
        ({"verdict": "fraud", "by": "a17"}, "fraud", "a17", "decline"),
        ({"verdict": " Good", "by": 17}, "good", "17", "approve"),
        ({"verdict": None, "by": ["a", "b"]}, None, None, None),
        ({}, None, None, None),
    ],
)
def test_the_record_repeats_the_verdict_and_gives_its_action(store, given, verdict, by, action):
    _, done = process(Decider(store), [CASE, ended(**given)])
    assert (done.verdict, done.by, done.action) == (verdict, by, action)


@pytest.mark.parametrize("verdict", ["maybe", "", True, 1, ["fraud"]])
def test_any_other_verdict_is_a_dead_letter_and_leaves_the_case_open(store, verdict):
    _, letter, done = process(Decider(store), [CASE, ended(verdict=verdict), ended(verdict="good")])
    assert letter.reason == "bad_verdict"
    assert "fraud or good" in letter.detail
    assert done.verdict == "good"


@pytest.mark.parametrize(
    ("costs", "chance", "action"),
    [(COSTS, 0.05, "approve"), (COSTS, 0.5, "decline"), (None, 0.05, None)],
)
def test_a_case_that_expires_gets_the_cheaper_action(tmp_path, costs, chance, action):
    decider = Decider(store_of(tmp_path, default=bundle_of(costs=costs)))
    _, done = process(decider, [CASE | {"p": chance}, ended(verdict="good", time=9000)])
    assert (done.outcome, done.verdict, done.action) == ("expired", None, action)


def test_fraud_reaches_the_next_payment_of_the_batch_as_a_label_would(store):
    unlabelled, labelled = score(store, ended()), score(store, ended(), label())
    assert score(store, ended(verdict="fraud")) == labelled != unlabelled
    assert score(store, ended(verdict="good")) == unlabelled
    assert score(store, ended(), ended(verdict="fraud")) == unlabelled, "The case had ended."


def test_a_chargeback_overrules_a_verdict_of_good_and_nothing_overrules_fraud(store):
    once = score(store, ended(verdict="fraud"))
    assert score(store, ended(verdict="good"), label()) == once
    assert score(store, label(), ended(verdict="fraud")) == once
    assert score(store, ended(verdict="fraud"), label(fraud=False, time=300)) == once


@pytest.mark.kernel
def test_a_label_counts_nothing_twice_after_a_restart_and_many_later_events(store, monkeypatch):
    monkeypatch.setattr(kernel, "WINDOW_EVENTS", 10)
    others = [payment(n, 300 + n, 0, card=2, shop="b") for n in range(50)]
    decider = Decider(store)
    changelog = Changelog(Head(STATE_FORMAT, "events", 1, CompletionRule(), 0, 0), decider.desks)
    log = []
    for events in ([CASE], [ended(verdict="fraud")], others):
        process(decider, events)
        saved = rebuild(log := log + changelog.entry(["default"], 0), "the list")
        decider.desks["default"] = saved.desk("default", store.choose(None))
    *_, last = process(decider, [label(time=4000), NEXT])
    assert last.probability == score(store, ended(), label(), *others)
    assert last.probability != score(store, ended(), label(), *others, label(time=4000))


def test_with_maturity_alone_no_profile_takes_a_verdict(store, tmp_path):
    bundle = store.choose(None)
    config = structs.replace(bundle.config, labels=LabelSettings(maturity=((30.0, 1.0),)))
    alone = store_of(tmp_path, default=bundle.amended(config=config))
    assert score(alone, ended(verdict="fraud")) == score(alone, ended())
