"""Scores a history with a bundle, as the worker would."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics import roc_auc_score

from casegate_engine.arrays import Floats
from casegate_engine.bundle.format import Bundle
from casegate_offline.evaluation.profiling import profile_statistics, rows_of
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.reading.history import History


@dataclass(frozen=True)
class Scored:
    days: ScoredDays
    #: By feature.
    missing_shares: Floats


def score(history: History, bundle: Bundle) -> Scored:
    if bundle.scorer is None:
        return Scored(ScoredDays(history, history.probabilities, bundle.config), np.empty(0))
    probabilities, missing = [], np.zeros(len(bundle.feature_names))
    statistics, encoder = profile_statistics(history, bundle.config), bundle.scorer.encoder
    for span in history.spans():
        scores = bundle.scorer.score(
            encoder.encode_table(history.take(span), rows_of(statistics, span))
        )
        probabilities.append(scores.probabilities)
        missing += np.isnan(scores.matrix).sum(axis=1)
    days = ScoredDays(history, np.concatenate(probabilities), bundle.config)
    return Scored(days, missing / len(history))


def auc_of(labels: Floats, probabilities: Floats) -> float | None:
    """The area under the ROC curve, or None without labels of both kinds."""
    known = ~np.isnan(labels)
    if len(np.unique(labels[known])) < 2:
        return None
    return round(float(roc_auc_score(labels[known], probabilities[known])), 6)
