"""Fits the fraud classifier.

A price follows from the probability, so calibration matters as much as ranking. Each row
counts for as many as it stands for. Every choice is made by walk-forward validation:

1. Choose the groups of profile statistics, and then the size of the trees and their number. The
   last fifth of the rows has no say in this.
2. Score each of the last three fifths of the rows with a model fitted on all rows before it.
3. Calibrate on those scores, which also give the prices. The last fifth gives the AUC.
4. Fit the bundle's model on all the rows.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import lightgbm
import numpy as np

from casegate_engine.model.bundle.format import FitFacts
from casegate_engine.model.profiles.statistics import LABEL_GROUPS, STATISTIC_PLACES, STATISTICS
from casegate_engine.model.scoring.features import UNSEEN, Encoder, Feature, Statistics
from casegate_engine.model.scoring.scorer import Calibration
from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import Columns
from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.cards import holds_card_number
from casegate_engine.values.daytime import DAY, WEEK
from casegate_engine.values.errors import CasegateError
from casegate_offline.evaluation.profiling import profile_statistics, rows_of
from casegate_offline.evaluation.scoring import SCORED_AT_ONCE, auc_of, fit_logistic
from casegate_offline.history.evidence import Evidence
from casegate_offline.history.files.pieces import spans
from casegate_offline.history.history import History
from casegate_offline.history.suspects import sounds_late
from casegate_offline.progress import Progress, log
from casegate_offline.training.boosting import Examples, margins_of, model_text, side_by_side
from casegate_offline.training.features import column_features, profile_features
from casegate_offline.training.sampling import Sample
from casegate_offline.training.selection import (
    choose_groups,
    choose_size,
    choosing_folds,
    forward_folds,
    group_of,
)

LEAST_OF_EACH_LABEL = 20
# In calibration, a row counts half as much as one that is this much later.
_HALF_LIFE_SECONDS = WEEK
_DOMINANT_SHARE = 0.4


@dataclass(frozen=True)
class Classifier:
    """A fitted model, or the user's own probabilities in its place."""

    features: tuple[Feature, ...]
    model: str | None
    calibration: Calibration
    #: For each row of the sample, from a model that saw neither it nor any later label. NaN for
    #: the earliest rows, which have no such model.
    probabilities: Floats
    missing_shares: tuple[float, ...] = ()
    facts: FitFacts = field(default_factory=FitFacts)
    #: These two come from held-out rows, which were used neither to fit nor to choose settings.
    #: Drift is measured from the scores.
    auc: float | None = None
    usual_scores: Floats | None = None


def fit_classifier(sample: Sample, config: Config, progress: Progress) -> Classifier:
    history = sample.rows
    if config.columns.probability:
        auc = auc_of(sample.evidence, history.probabilities)
        return Classifier((), None, Calibration(), history.probabilities, auc=auc)
    fitted = np.flatnonzero(sample.weights)
    labelled, evidence = history.take(fitted), sample.evidence[fitted]
    _check_labels(evidence.targets, config.columns)
    progress("Choosing features")
    offered = features = column_features(labelled, config) + profile_features(config)
    encode = partial(_encode, history, profile_statistics(history, config, progress))
    if config.profiles:
        features = choose_groups(
            offered,
            lambda span: _hide_unusable(offered, encode(offered, fitted[span])),
            evidence,
            progress,
            reports_untried=_reports_untried(labelled),
        )
    matrix = encode(features, fitted)
    missing = (np.average(np.isnan(row), weights=evidence.weights) for row in matrix)
    missing_shares = np.fromiter(missing, float).round(6)
    examples = Examples(features, _hide_unusable(features, matrix), evidence)
    size, trees = choose_size(examples, progress)
    folds = forward_folds(evidence.targets)
    booster, *fold_boosters = side_by_side(
        partial(examples.fit, size, trees),
        [len(labelled), *(fold.start for fold in reversed(folds))],
        partial(progress, "Fitting the classifier"),
    )

    def margins_at(model: lightgbm.Booster, rows: Integers) -> Floats:
        return margins_of(model, lambda span: encode(features, rows[span]), len(rows))

    margins, later = np.full(len(history), np.nan), fitted[folds[0].start :]
    is_known = history.evidence.known
    starts = [*(fitted[fold.start] for fold in folds), len(history)]
    for fold_booster, (start, end) in zip(reversed(fold_boosters), pairwise(starts), strict=True):
        rows = start + np.flatnonzero(is_known[start:end])
        margins[rows] = margins_at(fold_booster, rows)
    if len(rows := np.flatnonzero(~is_known & (history.times >= history.times[later[0]]))):
        margins[rows] = margins_at(booster, rows)
    calibration = _calibrate(margins[later], history.times[later], evidence[folds[0].start :])
    gains = booster.feature_importance("gain")
    facts = FitFacts(
        trees=booster.num_trees(),
        leaves=size.leaves,
        importances=tuple((gains / (gains.sum() or 1)).round(4).tolist()),
        dropped_groups=_dropped_groups(offered, features),
        warm_up_seconds=_warm_up_seconds(features, labelled),
    )
    for feature, share in zip(features, facts.importances, strict=True):
        if share > _DOMINANT_SHARE and not feature.profile and sounds_late(feature.key):
            log.warning(
                "Column %r carries %.0f%% of the signal, and sounds as if it is filled in "
                "afterwards. If live transactions lack it, add it to `ignore` under [columns].",
                history.names[feature.key],
                100 * share,
            )
    probabilities, shares = calibration.probabilities(margins), tuple(missing_shares.tolist())
    last = fitted[folds[-1].start :]
    auc = auc_of(evidence[folds[-1].start :], probabilities[last])
    # The bundle's own model is the better guide, where it has scored enough unlabelled days.
    after = probabilities[last[-1] + 1 :]
    usual = after if len(after) >= len(last) / 2 else probabilities[last[0] :]
    usual = usual[-sample.latest :]
    return Classifier(
        features, model_text(booster), calibration, probabilities, shares, facts, auc, usual
    )


def _encode(
    history: History, statistics: Statistics, features: tuple[Feature, ...], rows: Integers
) -> Floats:
    encoder, matrix = Encoder(features), np.empty((len(features), len(rows)))
    for span in spans(len(rows), SCORED_AT_ONCE):
        own = rows[span]
        matrix[:, span] = encoder.encode_table(history.take(own), rows_of(statistics, own))
    return matrix


def _check_labels(labels: Floats, columns: Columns) -> None:
    frauds = int(labels.sum())
    if not len(labels):
        raise CasegateError(
            f"No row has a label in {columns.label!r}. Set `label` under [columns], give "
            "--labels, shorten --label-delay, or set `probability` to a column with your own "
            "model's scores."
        )
    if min(frauds, len(labels) - frauds) < LEAST_OF_EACH_LABEL:
        raise CasegateError(
            f"{columns.label!r} marks {frauds:,} of {len(labels):,} labelled rows as fraud. A "
            f"classifier needs at least {LEAST_OF_EACH_LABEL} of each kind. Give more history."
        )


def _hide_unusable(features: tuple[Feature, ...], matrix: Floats) -> Floats:
    """Make rare categories missing, in place, as LightGBM expects.

    A stray card number among a column's numbers goes too, or it could become a split's threshold.
    """
    for feature, row in zip(features, matrix, strict=True):
        if feature.categories:
            row[row == UNSEEN] = np.nan
        else:
            large = np.flatnonzero(row > 1e12)
            row[large[np.array(list(map(holds_card_number, row[large].tolist())), bool)]] = np.nan
    return matrix


def _first_label_at(history: History) -> float:
    return float(np.nanmin((history.whole or history).labelled_at, initial=np.inf))


def _reports_untried(labelled: History) -> bool:
    """Whether the training rows of the last selection fold saw under a week of fraud reports."""
    fold = choosing_folds(labelled.evidence.targets)[-1]
    return bool(labelled.times[fold.start] < _first_label_at(labelled) + WEEK)


def _dropped_groups(offered: tuple[Feature, ...], kept: tuple[Feature, ...]) -> tuple[str, ...]:
    used = set(map(group_of, kept))
    dropped = tuple(g for g in dict.fromkeys(map(group_of, offered)) if g and g not in used)
    if dropped:
        log.info("These statistics did not help on later days: %s.", ", ".join(dropped))
    return dropped


def _warm_up_seconds(features: tuple[Feature, ...], labelled: History) -> dict[str, float]:
    """How much history each profile needs before it is warm.

    That is as far as its features look back, but at most half of the history that preceded the
    last training row.
    """
    start = (labelled.whole or labelled).times[0]
    most = float(labelled.times[-1] - start) / 2 // (DAY / 10) * (DAY / 10)
    needs: dict[str, float] = {}
    for feature in features:
        if feature.profile:
            statistic = STATISTICS[STATISTIC_PLACES[feature.statistic]]
            delay = _first_label_at(labelled) - start if statistic.group in LABEL_GROUPS else 0.0
            need = min(most, statistic.window_seconds + float(delay))
            needs[feature.profile] = max(needs.get(feature.profile, 0.0), need)
    return needs


def _calibrate(margins: Floats, times: Floats, evidence: Evidence) -> Calibration:
    """Platt scaling, with more weight on the latest rows, which the days ahead resemble most."""
    labels = evidence.targets
    # Days whose frauds are mostly unreported say little, so they make the others age more slowly.
    elapsed = np.cumsum(np.diff(times, prepend=times[0]) * evidence.completeness)
    weights = 0.5 ** ((elapsed[-1] - elapsed) / _HALF_LIFE_SECONDS)
    # Every row gets a base weight too, so that older frauds still count where frauds are few.
    weights += LEAST_OF_EACH_LABEL / max(labels.sum(), 1)
    weights *= evidence.weights
    rate = min((weights @ labels + 0.5) / (weights @ evidence.completeness + 1), 1 - 1e-6)
    slope, intercept = 0.0, float(np.log(rate / (1 - rate)))
    if 0 < labels.sum() < len(labels):
        centre = float(margins.mean())
        [fitted], at_centre = fit_logistic(margins[:, None] - centre, evidence, weights, 0.01)
        # A negative slope is noise from scores with no signal, and would reverse the ranking.
        if fitted > 0:
            slope, intercept = float(fitted), at_centre - float(fitted) * centre
    # Rounding hides the last digits, which depend on the linear algebra's threads.
    return Calibration(round(slope, 4), round(intercept, 4))
