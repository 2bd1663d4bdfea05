"""Bundles made to order, and events for them. They take the user's probability, `p`."""

import random
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np

from casegate_engine.model.bundle.format import (
    Baselines,
    Bundle,
    FitFacts,
    HistoryFacts,
    Manifest,
    Plan,
)
from casegate_engine.model.bundle.store import Store
from casegate_engine.model.bundle.table import ThresholdTable, state_count
from casegate_engine.model.scoring.scorer import Calibration
from casegate_engine.schema.config import Config
from casegate_offline.solver.states import enumerate_states
from casegate_offline.training.features import profile_feature_name, profile_features

COLUMNS = {"id": "id", "time": "at", "amount": "amount", "label": "fraud", "probability": "p"}
CLASSES = [
    {"name": "small", "below": 100, "mean_review_seconds": 100},
    {"name": "large", "mean_review_seconds": 1000},
]


COSTS = {"fraud_fee": 15, "decline_share": 0.3, "catch_rate": 0.9}
RULES = [
    {"name": "trusted", "when": {"shop": ["s1"]}, "action": "approve"},
    {"name": "stolen", "when": {"card": [3, 4]}, "action": "decline"},
    {"name": "large", "when": {"amount": {"from": 200}}, "action": "review"},
    {"name": "test shop", "when": {"shop": "s2"}, "action": "skip"},
]


def config_of(
    classes=CLASSES, shifts=(), costs=None, spot_checks=0, rules=(), currencies=None, **desk
):
    desk = desk if shifts else {"analysts": 2} | desk
    settings = {"columns": COLUMNS, "desk": desk, "classes": classes, "shifts": shifts}
    settings |= {"spot_checks": {"share": spot_checks}} if spot_checks else {}
    if currencies:
        settings |= {"columns": COLUMNS | {"currency": "currency"}, "currencies": currencies}
    return msgspec.convert(settings | {"costs": costs, "rules": rules}, Config)


def bundle_of(threshold=1.0, per_busy=0.0, start=0.0, **settings):
    """The threshold rises by `per_busy` with each busy analyst."""
    config = config_of(**settings)
    analysts, classes = max(config.roster()), len(config.classes)
    busy = enumerate_states(analysts, classes).counts.sum(0)[: state_count(analysts - 1, classes)]
    values = np.tile((threshold + per_busy * busy)[None, :, None], classes).astype(np.float32)
    facts = HistoryFacts(start, 1, 0, (0,), (0,), None, 1.0, (), (1.0,), ())
    plan, tuned = Plan("exact", 1, 0.0), Baselines({0: 0.0})
    manifest = Manifest(config, (), Calibration(), plan, facts, tuned)
    prices = np.linspace(0.05, 2, 40)
    table = ThresholdTable(np.zeros(1), values)
    rates = np.full((classes, len(config.roster()) // 10), 0.01)
    return Bundle("0" * 16, manifest, (), None, table, rates, (prices,) * classes)


def crowded_bundle():
    """A team so large that thousands of transactions are worth holding until it comes at 09:00."""
    shifts = [{"from": "09:00", "to": "17:00", "analysts": 150}]
    return bundle_of(
        classes=[{"name": "all", "mean_review_seconds": 100}],
        shifts=shifts,
        max_wait_seconds=86_400,
    )


PROFILES = [{"name": "card", "columns": ["card"]}, {"name": "shop", "columns": ["shop"]}]


@cache
def _model_of(features):
    """A forest that every feature moves."""
    import lightgbm

    random = np.random.default_rng(0)
    matrix = random.lognormal(0, 3, (4000, features))
    labels = np.log(matrix).sum(axis=1) + random.normal(0, 3, 4000) > 5 * features**0.5
    settings = {"objective": "binary", "verbosity": -1, "num_threads": 1, "feature_fraction": 0.2}
    return lightgbm.train(settings, lightgbm.Dataset(matrix, labels), 20).model_to_string()


def profiled_bundle(profiles=PROFILES, warm_up_seconds=0.0, threshold=1.0, **settings):
    """Scores each transaction on every statistic of its profiles, and on nothing else."""
    bundle = bundle_of(threshold, **settings)
    own = {"columns": COLUMNS | {"probability": None}, "profiles": profiles}
    own |= {"labels": {"after_days": 0}}
    config = msgspec.convert(msgspec.to_builtins(bundle.config) | own, Config)
    features = profile_features(config)
    fit = FitFacts(warm_up_seconds={each["name"]: warm_up_seconds for each in profiles})
    bundle = bundle.amended(
        config=config, features=features, fit=fit, calibration=Calibration(1, 1)
    )
    names = tuple(map(profile_feature_name, features))
    return replace(bundle, feature_names=names, model=_model_of(len(features)))


def store_of(folder, **bundles):
    """A store with a bundle published for each desk."""
    store = Store(folder)
    for desk, bundle in (bundles or {"default": bundle_of()}).items():
        store.publish(store.add(bundle).id, desk)
    return store


def payment(id_, at, amount=50.0, p=0.05, **more):
    return {"id": id_, "at": at, "amount": amount, "p": p} | more


def traffic(seed, desks=("default",), start=0):
    """Endless events of every kind, with repeats, late ones and bad ones among them."""
    rng, at, number = random.Random(seed), float(start), 0
    while True:
        at, number = round(at + rng.expovariate(1 / 10), 2), number + 1
        desk, luck = {"_desk": rng.choice(desks)}, rng.random()
        recent = f"{seed}-{number - rng.randrange(1, 30)}"
        if luck < 0.01:
            yield rng.choice(
                [b"{oops", b"\xff\xfe", payment(None, at) | desk, {"_event": 1} | desk]
            )
        elif luck < 0.02:
            yield payment(recent, at) | desk
        elif luck < 0.025:
            yield {
                "_event": "staffing",
                "analysts": rng.choice([None, None, 0, 1, 7]),
                "time": at,
            } | desk
        elif luck < 0.03:
            action = [None, "approve", "decline", "review"][number % 4]
            listed = {"column": "card", "value": number % 11, "action": action, "until": at + 3000}
            yield {"_event": "list", "time": at} | listed | desk
        elif luck < 0.15:
            verdict = {"verdict": [None, "fraud", "good"][number % 3], "by": f"a{number % 4}"}
            yield {"_event": "completion", "id": recent, "time": at} | verdict | desk
        else:
            when = max(0, at - rng.choice([0] * 30 + [20, 5000]))
            amount, p = round(rng.lognormvariate(4, 1) - 5, 2), round(rng.betavariate(1, 20), 4)
            entities = {"card": rng.choice([None, *range(40)]), "shop": f"s{rng.randrange(9)}"}
            row = payment(f"{seed}-{number}", when, amount, p, **entities)
            if luck < 0.17:
                yield {"_event": "remember", "transaction": row} | desk
            elif luck < 0.22:
                yield {
                    "_event": "label",
                    "fraud": luck < 0.19,
                    "time": at,
                    "transaction": row,
                } | desk
            else:
                yield row | desk
