"""How the classifier does on some days, and how far those days have drifted from training."""

import numpy as np
from sklearn.metrics import average_precision_score

from casegate_engine.model.bundle.format import Bundle
from casegate_offline.backtest.results import CalibrationGroup, ClassifierResult, Drift
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import Scored, auc_of

VOLUME_RATIOS = (0.7, 1.4)
SCORE_SHIFT = 0.2
MISSING_SHIFT = 0.2
_FEATURES_SHOWN = 10
_CALIBRATION_QUANTILES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.98)


def judge_classifier(days: ScoredDays, bundle: Bundle) -> ClassifierResult:
    known = days.history.evidence.known
    evidence, scores = days.history.evidence[known], days.probabilities[known]
    labels = evidence.targets
    auc = auc_of(evidence, scores)
    groups = np.zeros(len(scores), int)
    if len(scores):
        groups = np.searchsorted(np.quantile(scores, _CALIBRATION_QUANTILES), scores)
    members = [groups == group for group in np.unique(groups)]
    return ClassifierResult(
        auc=auc,
        average_precision=_average_precision(days),
        mean_probability=float((scores if len(scores) else days.probabilities).mean()),
        fraud_rate=evidence.rate if len(labels) else None,
        auto_share=float(days.auto.mean()),
        auto_share_of_fraud=float(days.auto[known] @ labels / labels.sum())
        if labels.any()
        else None,
        calibration=tuple(
            CalibrationGroup(float(scores[own].mean()), evidence[own].rate, int(own.sum()))
            for own in members
        ),
        importances=_most_important(bundle),
    )


def _average_precision(days: ScoredDays) -> float | None:
    """By the labels alone, so without the payments that were declined."""
    known = ~np.isnan(labels := days.history.labels)
    if len(np.unique(labels[known])) < 2:
        return None
    return float(average_precision_score(labels[known], days.probabilities[known]))


def _most_important(bundle: Bundle) -> dict[str, float]:
    shares = dict(zip(bundle.feature_names, bundle.manifest.fit.importances, strict=False))
    ranked = sorted(filter(shares.get, shares), key=lambda name: -shares[name])
    return {name: shares[name] for name in ranked[:_FEATURES_SHOWN]}


def measure_drift(scored: Scored, bundle: Bundle) -> Drift:
    facts, scores = bundle.manifest.history, scored.days.probabilities
    volume = scored.days.uptime.per_day(len(scores)) / facts.rows_per_day
    groups = np.searchsorted(facts.score_edges, scores)
    now = np.bincount(groups, minlength=len(facts.score_shares)) / len(scores) + 1e-4
    before = np.array(facts.score_shares) + 1e-4
    shift = float((now - before) @ np.log(now / before))
    shares = zip(facts.missing_shares, scored.missing_shares.tolist(), strict=True)
    features = zip(bundle.manifest.features, bundle.feature_names, shares, strict=True)
    # A profile's statistics are missing less as it warms up, which is no drift.
    by_feature = {name: pair for feature, name, pair in features if not feature.profile}
    moved = sorted(by_feature.items(), key=lambda item: -abs(item[1][1] - item[1][0]))

    reasons = []
    if not VOLUME_RATIOS[0] <= volume <= VOLUME_RATIOS[1]:
        reasons.append(f"volume is {volume:.2f} times that of training")
    if shift > SCORE_SHIFT:
        reasons.append(f"the scores have shifted (stability index {shift:.2f})")
    if far := [name for name, (then, today) in moved if abs(today - then) > MISSING_SHIFT]:
        some = ", ".join(far[:3]) + (f" and {len(far) - 3} more" if len(far) > 3 else "")
        reasons.append(f"how often a feature is missing has changed sharply ({some})")
    return Drift(volume, shift, dict(moved[:5]), tuple(reasons))
