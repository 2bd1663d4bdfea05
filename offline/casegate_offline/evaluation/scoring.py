"""Scores a history with a bundle, as the worker would."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.values.arrays import Floats
from casegate_offline.evaluation.profiling import profiled_pieces, rows_of
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.history.evidence import Evidence
from casegate_offline.history.files.pieces import spans
from casegate_offline.history.history import History

#: Fewer frauds than this say nothing about a classifier.
LEAST_FRAUDS = 10
SCORED_AT_ONCE = 20_000
_WEAK_AUC = 0.65


@dataclass(frozen=True)
class Scored:
    """A scored history, and how often each feature was missing in it."""

    days: ScoredDays
    #: By feature.
    missing_shares: Floats


def score(history: History, bundle: Bundle) -> Scored:
    if bundle.scorer is None:
        return Scored(ScoredDays(history, history.probabilities, bundle.config), np.empty(0))
    probabilities, missing = [], np.zeros(len(bundle.feature_names))
    for piece, statistics in profiled_pieces(history, bundle.config):
        rows = history.take(piece)
        for span in spans(len(rows), SCORED_AT_ONCE):
            matrix = bundle.scorer.encoder.encode_table(rows.take(span), rows_of(statistics, span))
            scores = bundle.scorer.score(matrix)
            probabilities.append(scores.probabilities)
            missing += scores.missing
    days = ScoredDays(history, np.concatenate(probabilities), bundle.config)
    return Scored(days, missing / len(history))


def auc_of(evidence: Evidence, probabilities: Floats) -> float | None:
    """The area under the ROC curve, or None without labels of both kinds.

    An assumed label counts partly as fraud and partly as good.
    """
    targets = evidence.targets
    fraud, good = targets > 0, targets < 1
    if not (fraud.any() and good.any()):
        return None
    kinds = np.repeat([1, 0], [fraud.sum(), good.sum()])
    scores = np.append(probabilities[fraud], probabilities[good])
    weights = np.append(
        (targets * evidence.weights)[fraud], ((1 - targets) * evidence.weights)[good]
    )
    return round(float(roc_auc_score(kinds, scores, sample_weight=weights)), 6)


def has_both_labels(targets: Floats) -> bool:
    return bool(min(np.nansum(targets), np.nansum(1 - targets)) >= LEAST_FRAUDS)


def blindness(days: ScoredDays) -> str | None:
    """A warning, if the labels do not show the scores to be clearly better than chance."""
    targets = days.history.evidence.targets
    auc = auc_of(days.history.evidence, days.probabilities)
    if auc is None:
        return None
    # The standard error of the AUC of random scores.
    error = float(np.sqrt((1 / np.nansum(targets) + 1 / np.nansum(1 - targets)) / 12))
    if auc >= max(_WEAK_AUC, 0.5 + 2 * error):
        return None
    how = "little" if auc >= 0.5 + 2 * error else "no"
    return (
        f"The classifier is {how} better than chance: its AUC is {auc:.2f}, where guessing gives "
        "0.50. Any gain comes from reviewing large amounts. Add columns that tell fraud apart, "
        "[[profiles]], or more history."
    )


def recalibrated(history: History, *scores: Floats) -> Floats:
    """Probabilities that fit these rows' labels, by logistic regression on scores and amounts.

    Judging at them is far less noisy than judging by the labels, and does not trust any one score.
    Without labels of both kinds, the first score stands.
    """
    if not has_both_labels(history.evidence.targets):
        return scores[0]
    columns = [*logit(np.clip(scores, 1e-6, 1 - 1e-6)), np.log1p(history.amounts.clip(0))]
    inputs, evidence = np.column_stack(columns), history.evidence
    inputs -= inputs.mean(axis=0)
    slopes, intercept = fit_logistic(inputs[evidence.known], evidence[evidence.known])
    # Rounding hides the last digits, which depend on the linear algebra's threads.
    return np.asarray(expit(inputs @ slopes.round(4) + round(intercept, 4)))


def completed(history: History, *scores: Floats) -> History:
    """The history as it is expected to end up, once all its frauds are reported.

    A young row that is good so far gets an assumed label, by the scores and its completeness.
    """
    if not (is_young := (history.completeness < 1) & (history.labels == 0)).any():
        return history
    frauds = history.evidence.frauds(recalibrated(history, *scores))
    return replace(
        history,
        labels=np.where(is_young, np.nan, history.labels),
        assumed=np.where(is_young, frauds, history.assumed),
        completeness=np.ones(len(history)),
    )


def fit_logistic(
    inputs: Floats, evidence: Evidence, weights: Floats | None = None, penalty: float = 1.0
) -> tuple[Floats, float]:
    """The slopes and the intercept of a logistic regression, with an L2 penalty on the slopes."""
    weights = evidence.weights if weights is None else weights

    def loss(fitted: Floats) -> tuple[float, Floats]:
        slopes, margins = fitted[1:], inputs @ fitted[1:] + fitted[0]
        value = weights @ evidence.log_losses(margins) + penalty * slopes @ slopes / 2
        by_row = weights * evidence.gradients(margins)
        gradient = np.append(by_row.sum(), by_row @ inputs + penalty * slopes)
        return float(value) / len(evidence), gradient / len(evidence)

    start = np.append(logit(np.clip(evidence.rate, 1e-4, 0.99)), np.zeros(inputs.shape[1]))
    fitted = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x
    return fitted[1:], float(fitted[0])
