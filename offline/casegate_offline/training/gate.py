"""Whether a candidate may replace the current bundle.

Neither bundle's own prices can judge, since the more confident one would win, and a few days'
labelled value is mostly luck. So a logistic regression is fitted to the days' labels on both
bundles' scores. Each bundle is credited, at those probabilities, with all that it reviewed or sent
to `auto`.
As that alone would reward sending everything to `auto`, the log loss must not worsen either.
"""

from dataclasses import dataclass

import numpy as np
from msgspec import structs
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from casegate_engine.arrays import Floats
from casegate_engine.bundle.format import Bundle
from casegate_engine.config import Config
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import score
from casegate_offline.reading.history import History

LEAST_FRAUDS = 10
LOG_LOSS_SLACK = 1.02
_SEEDS = range(10)


@dataclass(frozen=True)
class GateResult:
    publish: bool
    reason: str


def judge(candidate: tuple[Bundle, History], current: tuple[Bundle, History]) -> GateResult:
    """Each bundle comes with the same rows, read by its own configuration."""
    bundles = candidate[0], _with_review_times(current[0], candidate[0].config)
    scored = [score(candidate[1], bundles[0]).days, score(current[1], bundles[1]).days]
    labels = candidate[1].labels
    known, days = ~np.isnan(labels), len(scored[0].days)
    scores = np.clip([each.probabilities for each in scored], 1e-6, 1 - 1e-6)
    if np.array_equal(*scores):
        pooled, losses = scores[0], None
    elif min((labels == 1).sum(), (labels == 0).sum()) < LEAST_FRAUDS:
        return GateResult(False, f"the days held out have under {LEAST_FRAUDS} frauds to judge by")
    else:
        fit = LogisticRegression().fit(logit(scores.T[known]), labels[known])
        pooled = fit.predict_proba(logit(scores.T))[:, 1]
        losses = [log_loss(labels[known], each[known]) for each in scores]
    prices = pooled * candidate[1].amounts.clip(0)
    new, old = (_caught(*pair, prices) for pair in zip(bundles, scored, strict=True))
    reason = (
        f"on {days} held-out day{'s' * (days > 1)}, the candidate catches {new:,.0f} a day and "
        f"bundle {bundles[1].id} catches {old:,.0f}"
    )
    if losses:
        reason += f"; their log losses are {losses[0]:.4f} and {losses[1]:.4f}"
    return GateResult(
        new >= old and (not losses or losses[0] <= LOG_LOSS_SLACK * losses[1]), reason
    )


def _with_review_times(bundle: Bundle, latest: Config) -> Bundle:
    """Reviews take as long under either bundle, and the candidate has the later estimate."""
    if bundle.config.bounds != latest.bounds:
        return bundle
    return bundle.amended(config=structs.replace(bundle.config, classes=latest.classes))


def _caught(bundle: Bundle, days: ScoredDays, prices: Floats) -> float:
    done = [days.completed(seed, policies.published(days, seed, bundle)) for seed in _SEEDS]
    reviewed = float(np.mean(done, axis=0) @ prices[days.eligible])
    return (reviewed + float(prices[days.auto].sum())) / days.whole_days
