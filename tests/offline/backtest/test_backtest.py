from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from msgspec import structs
from scipy.optimize import linprog
from scipy.stats import ttest_rel

from casegate_engine.model.bundle.store import Store
from casegate_engine.schema.settings import Shift
from casegate_offline.backtest.contenders import Contender
from casegate_offline.backtest.oracle_bound import oracle_bound
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import score
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.loading import read_history
from tests.support.commands import run

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def days(history, trained):
    bundle = trained.choose(None)
    return score(
        read_history(HistoryFile(history[0], history[2], "6..8"), bundle.config), bundle
    ).days


def with_desk(days, rows=slice(None), shifts=(), **desk):
    settings = structs.replace(days.config.desk, **desk)
    config = structs.replace(days.config, desk=settings, shifts=shifts)
    return ScoredDays(days.history.take(rows), days.probabilities[rows], config)


def replay(history, store, *options):
    return run("replay", *history, "--store", store, "--json", *options)


def test_published_beats_the_baselines_and_stays_under_the_ceiling(history, trained):
    result = replay(history, trained.path, "--days", "6..8").json
    values = {name: each["expected_per_day"] for name, each in result["policies"].items()}
    assert (
        values["first-come"]
        < values["score-cutoff"]
        < values["published"]
        < result["foresight_per_day"]
    )
    assert max(values, key=values.get) == "published"
    by_day = (result["policies"][name]["expected_by_day"] for name in ("published", "score-cutoff"))
    assert result["gain"]["interval"] == pytest.approx(ttest_rel(*by_day).confidence_interval())
    assert result["warnings"] == []


def test_one_draw_is_what_decide_does(history, trained):
    result = replay(history, trained.path, "--days", "6..8", "--draws", 1, "--seed", 5).json
    events = run("feed", *history, "--days", "6..8").out.encode()
    simulated = ["--completions", "simulated", "--seed", 5]
    records = run("decide", "--store", trained.path, *simulated, stdin=events).records
    prices = [record["price"] for record in records if record["event"] == "completion"]
    assert result["policies"]["published"]["reviews_per_day"] == pytest.approx(len(prices) / 3)
    assert result["policies"]["published"]["expected_per_day"] == pytest.approx(sum(prices) / 3)


def test_it_warns_of_training_days_and_of_drift(history, trained):
    ran = replay(history[:1], trained.path, "--days", "5..6", "--draws", 1)
    assert "trained on 1 of these 2 days" in ran.err
    assert (
        "missing has changed sharply (DeviceType, id_01)"
        in ran.json["drift"]["retrain_reasons"][-1]
    )


def test_part_days_and_unknown_labels_do_not_dilute_the_figures(days):
    def figures(each):
        return (
            Contender(each, partial(policies.score_cutoff, cutoff=0.0)).play(range(1)).result(None)
        )

    whole, shifted = figures(days), with_desk(days, timezone="America/Chicago")
    assert (len(days.days), days.whole_days, len(shifted.days)) == (3, 3, 4)
    assert figures(shifted).expected_per_day == pytest.approx(whole.expected_per_day, rel=0.02)
    all_fraud, half_known = (
        figures(ScoredDays(replace(days.history, labels=labels), days.probabilities, days.config))
        for labels in (np.ones(len(days.history)), np.resize([1, np.nan], len(days.history)))
    )
    assert half_known.labelled_per_day == pytest.approx(all_fraud.labelled_per_day, rel=0.15)


@pytest.mark.parametrize("amount", [50, -50])
def test_a_single_row_replays_and_reports(trained, tmp_path, amount):
    (tmp_path / "row.csv").write_text(
        f"TransactionID,TransactionDT,TransactionAmt\n1,900000,{amount}"
    )
    result = replay([tmp_path / "row.csv"], trained.path, "--report", tmp_path / "r.html").json
    assert (result["policies"]["published"]["expected_per_day"], result["gain"]["interval"]) == (
        0,
        None,
    )


@pytest.mark.kernel
def test_the_fast_simulator_is_the_desk(days, trained):
    bundle = trained.choose(None)
    shifts = (Shift("22:10", "06:00", 3), Shift("14:00", "23:45", 5))
    shifted = with_desk(days, shifts=shifts, analysts=None, timezone="Asia/Kathmandu")
    for each in (days, shifted):
        own = bundle.amended(config=each.config)
        opened = policies.published(each, 1, own)
        assert np.isfinite(opened.opened).sum() > 100
        np.testing.assert_array_equal(policies.by_table(each, 1, bundle.table), opened)


@pytest.mark.kernel
def test_the_queue_keeps_the_head_count_and_the_deadline_and_takes_the_best(days):
    waiting = with_desk(days, max_wait_seconds=600.0)
    stream, opened = waiting.stream(0), policies.priority_queue(waiting, 0, 1e-3).opened
    priorities, taken = waiting.prices / waiting.mean_seconds, np.flatnonzero(np.isfinite(opened))
    assert 0 < (opened - stream.times)[taken].max() <= 600
    for each in taken:
        now = opened[each]
        assert ((opened <= now) & (opened + stream.review_seconds > now)).sum() <= 8
        left = (stream.times < now) & (stream.times + 600 >= now) & ~(opened <= now)
        assert priorities[each] >= max(1e-3, priorities[left].max(initial=0))
    at_once = np.isfinite(policies.priority_queue(days, 0, 0.0).opened)
    np.testing.assert_array_equal(at_once, np.isfinite(policies.score_cutoff(days, 0, 0.0).opened))


def test_the_ceiling_is_the_linear_programmes_from_just_above(days):
    few = with_desk(days, slice(1200, 1700), analysts=3)
    times, means = few.arrivals.times, few.mean_seconds
    ages = times[:, None] - times
    loads = np.tril(np.exp(-np.abs(ages) / means))
    gains = few.prices * -np.expm1(-(few.history.times[-1] - times) / means)
    best = -linprog(-gains, loads, np.full(len(times), 3), bounds=(0, 1)).fun
    assert best <= oracle_bound(few) * few.whole_days <= 1.03 * best


def test_waiting_adds_value_and_bundles_can_be_compared(history, trained, tmp_path):
    (tmp_path / "desk.toml").write_text("[desk]\nanalysts = 8\nmax_wait_seconds = 900")
    store, options = (
        Store(tmp_path / "store"),
        ["--days", "1..5", "--config", tmp_path / "desk.toml"],
    )
    waits = run("train", *history, *options, "--store", store.path, "--json").json["bundle"]
    plain = store.add(trained.choose(None)).id
    result = replay(
        history, store.path, "--days", "6..8", "--bundle", waits[:6], "--bundle", plain
    ).json
    values = {name: each["expected_per_day"] for name, each in result["policies"].items()}
    assert 1.03 * values[plain] < values["published"] < result["foresight_per_day"]
    assert values["score-cutoff"] < values["priority-queue"] < 1.01 * values["published"]
