"""The fast path against the plain desk, which is its definition."""

import random
from collections import Counter
from itertools import groupby
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casegate_engine.desk import seen_ids
from casegate_engine.desk.desk import Desk
from casegate_engine.desk.fast_path import FastPath
from casegate_engine.desk.inputs import ReviewEnded, SetClock, StaffingChange, Tick, Transaction
from casegate_engine.desk.state import CompletionRule, DeskState
from casegate_engine.schema.records import encode_lines
from tests.support.bundles import COSTS, RULES, bundle_of

SHIFTS = [
    {"from": "00:10", "to": "01:07", "analysts": 3},
    {"from": "00:50", "to": "09:00", "analysts": 1},
]
DESKS = {
    "plain": {"analysts": 3},
    "costs": {"analysts": 3, "costs": COSTS | {"review_fee": 1}, "auto_review": 0.2},
    "waiting": {"analysts": 3, "max_wait_seconds": 120, "costs": COSTS},
    "spot checks": {"analysts": 3, "max_wait_seconds": 60, "costs": COSTS, "spot_checks": 0.5},
    "rules": {
        "analysts": 3,
        "costs": COSTS,
        "rules": RULES,
        "auto_review": 0.2,
        "spot_checks": 0.5,
    },
    "rules and waiting": {
        "shifts": SHIFTS,
        "max_wait_seconds": 300,
        "costs": COSTS,
        "rules": RULES,
    },
    "shifts": {"shifts": SHIFTS},
    "waiting for shifts": {"shifts": SHIFTS, "max_wait_seconds": 300},
}


def events_of(seed, count=400):
    """Mostly plain transactions, with every kind of trouble among them."""
    rng, at = random.Random(seed), 0.0
    trouble = rng.choice([0.02, 0.3])
    for number in range(count):
        at += rng.choice([0, 1, 20, 60, rng.random() * 30])
        recent = str(number - rng.randrange(1, 80))
        amount = rng.choice([round(rng.lognormvariate(4, 1), 2)] * 9 + [100.0, 0.0, -5.0, 1e308])
        probability = rng.choice([rng.betavariate(1, 30)] * 9 + [0.0, 0.1, 0.02, 1.0])
        if rng.random() > trouble:
            yield Transaction(str(number), at, amount, probability)
            continue
        at += rng.choice([0] * 30 + [3600, 5000])
        odd_time = max(0.0, at + rng.choice([-20, -20, -3600, -5000, 9000]))
        yield rng.choice(
            [
                Transaction(recent, at, amount, probability),
                Transaction(str(number), odd_time, amount, probability),
                ReviewEnded(recent, at),
                ReviewEnded(recent, at, "fraud"),
                StaffingChange(rng.choice([None, None, 0, 1, 7]), at),
                rng.choice([Tick(at)] * 9 + [SetClock(odd_time)]),
            ]
        )


def desks_of(name, completions):
    bundle = bundle_of(2.0, 1.0, **DESKS[name])
    rule = CompletionRule(completions)
    return [Desk(DeskState("default", bundle.id, bundle.id), bundle, rule) for _ in range(2)]


def step_fast(desk, events):
    own = [each for each in events if isinstance(each, Transaction)]
    numbers = np.array([(each.time, each.amount, each.probability) for each in own]).reshape(-1, 3)
    rules = desk.bundle.config.rules
    matches = np.array([rules.index(each.rule) if each.rule else -1 for each in own], int)
    path, records = FastPath(desk, [each.id for each in own], *numbers.T, matches), []
    for kind, alike in groupby(events, type):
        if kind is Transaction:
            records += path.step(len(list(alike)))
        else:
            records += [record for event in alike for record in desk.step(event)]
    return records


@pytest.mark.parametrize("name", DESKS)
@settings(max_examples=40)
@given(st.integers(), st.sampled_from(["live", "simulated"]), st.sampled_from([1, 7, 50, 400]))
def test_it_gives_the_records_and_the_state_of_the_plain_desk(name, seed, completions, size):
    (plain, fast), events = desks_of(name, completions), list(events_of(seed))
    rng, rules = random.Random(seed), [*plain.bundle.config.rules[:3], None, None, None]
    for each in (each for each in events if isinstance(each, Transaction)):
        each.rule = rng.choice(rules)
    for desk in (plain, fast):
        desk.seen.remember_at_most(30)
    with mock.patch.object(seen_ids, "_TRIMMED_AT_ONCE", 5):
        for start in range(0, len(events), size):
            batch = events[start : start + size]
            expected = [record for event in batch for record in plain.step(event)]
            assert encode_lines(step_fast(fast, batch)) == encode_lines(expected)
            assert fast.state == plain.state
            window = plain.seen.window
            assert fast.seen.ids(window.start, window.stop) == plain.seen.ids(
                window.start, window.stop
            )
    assert [each for _, each in fast.to_describe] == [each for _, each in plain.to_describe]


def test_the_desk_is_entered_only_for_what_may_change_it():
    _, desk = desks_of("plain", "simulated")
    events = [Transaction(str(n), n, 50.0, 0.05 if n % 10 == 0 else 0.01) for n in range(500)]
    with mock.patch.object(desk, "admit", wraps=desk.admit) as admit:
        kinds = Counter(getattr(each, "decision", None) for each in step_fast(desk, events))
    assert admit.call_count == kinds["accept"] > 0
    assert kinds["reject"] == 500 - kinds["accept"] >= 450
