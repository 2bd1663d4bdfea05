"""The compiled profile against a plain reference, which keeps every event and adds them up."""

import math
from collections import OrderedDict
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from casegate_engine.model.profiles import kernel
from casegate_engine.model.profiles.keys import hash_texts
from casegate_engine.model.profiles.profile import Profile, ProfileState
from casegate_engine.model.profiles.statistics import STATISTIC_PLACES, STATISTICS, in_words
from casegate_engine.schema.settings import ProfileSettings
from casegate_engine.values.daytime import DAY, HOUR, MINUTE, MONTH, WEEK

pytestmark = pytest.mark.kernel
PAYMENT, FRAUD, CLEAN = kernel.PAYMENT, kernel.FRAUD_LABEL, kernel.CLEAN_LABEL
WINDOWS = {"minute": MINUTE, "hour": HOUR, "day": DAY, "week": WEEK, "month": MONTH}
NAN = math.nan


def faded(pairs, time, window):
    return sum(value * math.exp((at - time) / window) for at, value in pairs)


def ratio(part, whole):
    return part / whole if whole > 1e-6 else NAN


def mean_amount(payments, window, of=float):
    last = payments[-1]["time"] if payments else 0
    amounts = [(each["time"], of(each["amount"])) for each in payments]
    return ratio(faded(amounts, last, window), faded([(at, 1) for at, _ in amounts], last, window))


def recent_partners(payments):
    return list(dict.fromkeys(each["partner"] for each in payments[::-1] if each["partner"]))[:4]


def plain_statistics(events, time, amount, partner):
    """What a transaction sees, from all of its entity's earlier events."""
    paid = [each for each in events if each["kind"] == PAYMENT]
    labels = [each for each in events if each["kind"] != PAYMENT]
    frauds = [each for each in labels if each["kind"] == FRAUD]
    new = [e for n, e in enumerate(paid) if e["partner"] not in (0, *recent_partners(paid[:n]))]
    usual, seen = mean_amount(paid, MONTH), {}

    def count(some, window, at=time):
        return faded([(each["time"], 1) for each in some], at, window)

    for name, window in WINDOWS.items():
        spent = faded([(each["time"], each["amount"]) for each in paid], time, window)
        last_label = labels[-1]["time"] if labels else 0
        share = ratio(count(frauds, window, last_label), count(labels, window, last_label))
        seen |= {
            f"payments in the last {name}": count(paid, window),
            f"amount in the last {name}": spent,
            f"new partners in the last {name}": count(new, window) if partner else NAN,
            f"frauds reported in the last {name}": count(frauds, window),
            f"share of fraud in the last {name}": share if frauds else 0,
            f"the {name}'s amounts over the usual": ratio(mean_amount(paid, window), usual),
        }
    mean = mean_amount(paid, MONTH, math.log1p)
    variance = mean_amount(paid, MONTH, lambda each: math.log1p(each) ** 2) - mean**2
    peaks = [
        ratio(each["amount"], mean_amount(paid[:n], MONTH)) * math.exp((each["time"] - time) / WEEK)
        for n, each in enumerate(paid)
    ]
    run = [each for n, each in enumerate(labels) if len({e["kind"] for e in labels[n:]}) == 1]
    fraud_run = [each for each in run if each["kind"] == FRAUD]
    return seen | {
        "seconds since the last payment": time - paid[-1]["time"] if paid else NAN,
        "amount over the last one": ratio(amount, paid[-1]["amount"]) if paid else NAN,
        "partner is new": partner not in recent_partners(paid) if paid and partner else NAN,
        "amount over the usual": ratio(amount, usual),
        "deviations from the usual amount": (math.log1p(amount) - mean) / (variance + 0.05) ** 0.5,
        "usual amount": usual,
        "recent peak over the usual": np.nanmax([0, *peaks]) if paid else NAN,
        "seconds known": time - paid[0]["time"] if paid else 0,
        "seconds since a known fraud": time - frauds[-1]["paid_at"] if frauds else NAN,
        "seconds since its frauds began": time - fraud_run[0]["paid_at"] if fraud_run else NAN,
        "frauds reported for each payment": count(frauds, MONTH) / (count(paid, MONTH) + 1),
        "frauds in a row": len(fraud_run),
        "clean since a fraud": len(run) - len(fraud_run) if frauds else NAN,
    }


def reference(events, max_entities):
    entities, counted, rows = OrderedDict(), set(), []
    for event in events:
        key, known = event["key"], entities.get(event["key"], [])
        if event["kind"] == PAYMENT:
            seen = plain_statistics(known, event["time"], event["amount"], event["partner"])
            rows.append([seen[each.name] if key else NAN for each in STATISTICS])
        if key and (event["id"], event["kind"]) not in counted:
            counted.add((event["id"], event["kind"]))
            entities[key] = [*known, event]
            entities.move_to_end(key)
            if len(entities) > max_entities:
                entities.popitem(last=False)
    return np.array(rows, float).reshape(-1, len(STATISTICS))


def profile_of(max_entities=100):
    return Profile(
        ProfileState(1, ProfileSettings("card", ("card",), None, None, max_entities), "")
    )


def advance(profile, events, past=False):
    def column(name, kind=float):
        return np.array([each[name] for each in events], kind)

    def hashes(name):
        return hash_texts([str(each[name]) for each in events]) * column(name, bool)

    kinds = column("kind", np.int8)
    rows = np.where(kinds == PAYMENT, (kinds == PAYMENT).cumsum() - 1, -1)
    ids = hash_texts([str(each["id"]) for each in events])
    numbers = column("paid_at"), column("time"), column("amount")
    batch = kernel.Events(kinds, ids, *numbers, np.full(len(events), past), rows)
    return profile.advance(batch, hashes("key"), hashes("partner"), np.count_nonzero(rows >= 0))


def paid(id_, time, key=1, amount=10.0):
    entity = {"key": key, "partner": 0, "kind": PAYMENT}
    return entity | {"id": id_, "time": time, "paid_at": time, "amount": amount}


def seen(profile, name, time, key=1):
    return advance(profile, [paid("probe", time, key)])[0, STATISTIC_PLACES[name]]


EVENT = st.fixed_dictionaries(
    {
        "gap": st.sampled_from([0, 1, 45, 3000, 50_000]),
        "id": st.integers(0, 60),
        "key": st.sampled_from([0, 1, 1, 1, 2, 3, 4]),
        "partner": st.integers(0, 6),
        "amount": st.sampled_from([0.0, 3.5, 20.0, 900.0]),
        "kind": st.sampled_from([PAYMENT] * 4 + [FRAUD, CLEAN]),
    }
)


@settings(max_examples=80)
@given(
    st.lists(EVENT, min_size=8, max_size=30),
    st.sampled_from([1, 2, 9]),
    st.sets(st.integers(1, 30)),
)
def test_it_equals_the_reference_however_the_input_is_cut(events, max_entities, cuts):
    times = np.cumsum([each["gap"] for each in events]) + 1.7e9
    events = [e | {"time": t, "paid_at": t - 500} for e, t in zip(events, times, strict=True)]
    whole = advance(profile_of(max_entities), events)
    np.testing.assert_allclose(whole, reference(events, max_entities), rtol=1e-4, atol=1e-4)
    profile = profile_of(max_entities)
    parts = [advance(profile, events[a:b]) for a, b in pairwise(sorted({0, *cuts, 30}))]
    np.testing.assert_array_equal(np.concatenate(parts), whole)


def test_a_late_event_counts_as_if_it_had_come_in_time():
    events = [paid(n, 1000.0 * n, amount=5.0 * n) for n in range(8)]
    in_order, reversed_ = profile_of(), profile_of()
    advance(in_order, events), advance(reversed_, events[::-1])
    probes = [advance(each, [paid("next", 9000)])[0] for each in (in_order, reversed_)]
    same = np.arange(len(STATISTICS)) != STATISTIC_PLACES["recent peak over the usual"]
    np.testing.assert_allclose(probes[0][same], probes[1][same], rtol=1e-5)


def test_no_amount_spoils_an_entity():
    profile = profile_of()
    advance(profile, [paid(1, 0, amount=1e308), paid(2, 1, amount=-1e308)])
    assert seen(profile, "usual amount", 2) == pytest.approx(5e14)


def test_a_second_warm_up_counts_nothing_twice_even_beyond_the_window_of_ids(monkeypatch):
    monkeypatch.setattr(kernel, "WINDOW_EVENTS", 50)
    events, profile = [paid(n, DAY + 600.0 * n) for n in range(500)], profile_of()
    advance(profile, events[300:])  # The desk went live before it was warmed.
    for _ in range(2):
        advance(profile, events[:294], past=True)
        assert profile.state.counted == 494
    advance(profile, events[310:490], past=True)
    assert profile.state.counted == 494
    assert profile.state.warm_seconds == pytest.approx(492 * 600)


def test_a_warm_up_adds_labels_once_to_a_desk_that_has_only_seen_payments(monkeypatch):
    monkeypatch.setattr(kernel, "WINDOW_EVENTS", 50)
    payments, profile = [paid(n, DAY + 600.0 * n) for n in range(500)], profile_of()
    labels = [each | {"kind": FRAUD, "time": each["time"] + 1} for each in payments]
    advance(profile, payments)
    advance(profile, labels[:100], past=True)
    advance(profile, labels[480:])  # Live labels begin in the middle of the warm-up.
    advance(profile, labels[100:480], past=True)
    assert (profile.state.labels, profile.skipped) == (500, 0)
    advance(profile, labels[:470], past=True)
    assert (profile.state.labels, profile.skipped) == (500, 430)


def test_a_long_silence_cools_a_profile():
    profile = profile_of()
    advance(profile, [paid(n, n * DAY) for n in range(11)])
    assert profile.state.warm_seconds == 10 * DAY
    advance(profile, [paid("later", 18 * DAY)])
    assert profile.state.warm_seconds == 4 * DAY


@pytest.mark.parametrize(
    ("statistic", "value", "words"),
    [
        ("payments in the last hour", 8.7, "about 9 payments in the last hour"),
        ("payments in the last day", 0.2, "no payments in the last day"),
        ("new partners in the last hour", 1.2, "about 1 new card in the last hour"),
        ("partner is new", 1.0, "not one of its latest cards"),
        ("seconds since the last payment", 400.0, "last payment 6 minutes ago"),
        ("seconds since a known fraud", None, "no known fraud in the last month"),
    ],
)
def test_statistics_read_as_words(statistic, value, words):
    assert in_words(statistic, value, "card") == words
