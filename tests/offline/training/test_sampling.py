"""A long history is sampled, and its bundle is still calibrated and plans for all its rows."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import DeskSettings, LabelSettings
from casegate_offline.evaluation.scoring import score
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.labels.maturity import with_maturity
from casegate_offline.history.loading import read_history
from casegate_offline.solver import problem
from casegate_offline.solver.methods import Method, solve, true_value
from casegate_offline.training import sampling
from casegate_offline.training.pipeline import build_bundle

CONFIG = Config(desk=DeskSettings(analysts=3))


@pytest.fixture
def rows(history):
    return read_history(HistoryFile(history[0]), CONFIG)


@pytest.fixture
def _small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "GOOD_ROWS", 2500)
    monkeypatch.setattr(sampling, "LATEST_ROWS", 4000)


def test_a_short_history_is_not_sampled(rows):
    sample = sampling.sample_of(rows)
    assert (len(sample.rows), sample.latest, set(sample.weights)) == (len(rows), len(rows), {1})


@pytest.mark.usefixtures("_small_sample")
def test_every_fraud_is_kept_and_the_good_rows_stand_for_the_rest(rows):
    sample = sampling.sample_of(rows)
    is_fraud = sample.rows.labels == 1
    assert (sample.weights[is_fraud].sum(), is_fraud.sum()) == (rows.labels.sum(),) * 2
    assert np.count_nonzero(sample.weights[~is_fraud]) == pytest.approx(2500, rel=0.06)
    assert sample.weights.sum() == pytest.approx(len(rows), rel=0.06)
    assert np.array_equal(sample.rows.ids[-4000:], rows.ids[-4000:])


@pytest.mark.long
@pytest.mark.usefixtures("_small_sample")
@pytest.mark.parametrize("maturity", [None, ((1.0, 0.5), (9.0, 0.5))])
def test_a_sampled_bundle_is_calibrated_and_expects_every_arrival(rows, maturity):
    """With a curve, half of the frauds are unreported, and LightGBM runs our own objective."""
    config = structs.replace(CONFIG, labels=maturity and LabelSettings(maturity=maturity))
    reported = rows.labels * (np.arange(len(rows)) % 2 if maturity else 1)
    known = with_maturity(replace(rows, labels=reported, as_of=rows.as_of + 86_400), config)
    bundle = build_bundle(known, config)
    days = score(rows, bundle).days
    assert days.probabilities.mean() == pytest.approx(rows.labels.mean(), rel=0.2)
    assert bundle.rates.mean(1).sum() * 86_400 == pytest.approx(len(days.arrivals) / 8, rel=0.06)
    assert sum(map(len, bundle.prices)) <= 4000
    assert bundle.manifest.history.rows == len(rows)


@pytest.mark.long
def test_arrivals_out_of_the_teams_reach_are_left_out_of_the_plan_at_no_loss(trained, monkeypatch):
    bundle = trained.choose(None)
    crowded = CONFIG, 5 * bundle.rates, bundle.prices
    fewer = problem.desk_problem(*crowded)
    monkeypatch.setattr(problem, "_WORK_WITHIN_REACH", np.inf)
    whole = problem.desk_problem(*crowded)
    assert fewer.classes[0].rates.average() < whole.classes[0].rates.average() / 2
    earned, _ = true_value(whole, solve(fewer, Method()).table)
    assert earned == pytest.approx(solve(whole, Method()).value, rel=1e-3)
