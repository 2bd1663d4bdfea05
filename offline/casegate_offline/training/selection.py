"""Chooses the profile statistics and the classifier's size, by walk-forward validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from casegate_engine.model.profiles.statistics import STATISTIC_PLACES, STATISTICS, Group
from casegate_engine.model.scoring.features import Feature
from casegate_engine.values.arrays import Floats
from casegate_offline.history.evidence import Evidence
from casegate_offline.progress import Progress
from casegate_offline.training.boosting import MAX_TREES, Examples, Fold, Size, side_by_side

SIZES = (Size(31, 0.06), Size(15, 0.1), Size(6, 0.12))
# Groups are compared at a size that is quick to fit.
_TRIAL_SIZE = Size(20, 0.2)
# The folds begin at these shares of the rows.
_FOLD_STARTS = (0.4, 0.6, 0.8)
# With more rows than this, one fold is enough to choose by.
_FEW_ROWS = 20_000
_MOST_TRIAL_ROWS = 300_000
# In standard errors of the log loss.
_CLEAR_GAIN, _CLEAR_HARM = 1, -2


@dataclass(frozen=True)
class _Trial:
    trees: int
    #: The log loss of each later row.
    losses: Floats

    def gain_over(self, other: "_Trial") -> float:
        """How much lower its loss is, in standard errors of the difference."""
        gains = other.losses - self.losses
        return float(gains.mean() / (gains.std() / np.sqrt(len(gains)) + 1e-12))


def forward_folds(labels: Floats, starts: Sequence[float] = _FOLD_STARTS) -> list[Fold]:
    """Folds that begin at these shares of the rows, each to be predicted from the rows before it.

    If far too few or too many frauds come before the first fold, the shares are of the frauds.
    """
    edges = (np.array(starts) * len(labels)).astype(int)
    frauds = np.flatnonzero(labels)
    if not 0.5 * starts[0] <= np.mean(frauds < edges[0]) <= 0.5 + 0.5 * starts[0]:
        edges = frauds[(np.array(starts) * len(frauds)).astype(int)]
    return [Fold(*ends) for ends in pairwise([*edges.tolist(), len(labels)])]


def choosing_folds(labels: Floats) -> list[Fold]:
    """They end before the last of `forward_folds`, which is held out from every choice."""
    folds = forward_folds(labels)[:-1]
    return folds if len(labels) < _FEW_ROWS else folds[1:]


def choose_size(examples: Examples, progress: Progress) -> tuple[Size, int]:
    """The size with the least loss, and how many trees to grow on all the rows."""
    report = partial(progress, "Choosing the classifier's size")
    trial = partial(_trial, examples, choosing_folds(examples.evidence.targets))
    trials = side_by_side(trial, SIZES, report)
    best = min(range(len(SIZES)), key=lambda place: trials[place].losses.mean())
    # The final fit has more rows than the fold had, so it can support more trees.
    return SIZES[best], min(MAX_TREES, round(1.3 * trials[best].trees))


def group_of(feature: Feature) -> Group | None:
    return STATISTICS[STATISTIC_PLACES[feature.statistic]].group if feature.profile else None


def choose_groups(
    features: Sequence[Feature],
    matrix_of: Callable[[slice], Floats],
    evidence: Evidence,
    progress: Progress,
    *,
    reports_untried: bool,
) -> tuple[Feature, ...]:
    """Which features to keep: those of columns, and the groups that lower the loss.

    A group is kept if adding it gains one standard error. Fraud reports come late, so the earlier
    rows of a short history have too few to learn from. Where that is so (`reports_untried`), they
    are kept unless they do clear harm.
    """
    # A few good rows with large weights would drown out any gain, so a sample is tried unweighted.
    evidence = replace(evidence, weights=np.ones(len(evidence)))
    groups = [group_of(each) for each in features]
    # Features that come from columns have the group None. Every trial of another group includes
    # those, and the fraud reports.
    base: set[str | None] = {None, "fraud reports"} & set(groups)
    others = [group for group in dict.fromkeys(groups) if group not in base]
    has_reports = len(base) > 1
    choices = [base, *(base | {group} for group in others)]
    if has_reports:
        choices.append({None})
    # A long history is tried on its latest rows, unless those hold too few of the frauds.
    folds, targets = choosing_folds(evidence.targets), evidence.targets
    latest = slice(max(0, folds[-1].end - _MOST_TRIAL_ROWS), folds[-1].end)
    if latest.start and targets[latest].sum() >= targets.sum() / 10:
        folds = forward_folds(targets[latest], (0.7,))
    else:
        latest = slice(folds[-1].end)
    matrix = matrix_of(latest)

    def try_groups(chosen: set[str | None]) -> _Trial:
        places = [place for place, group in enumerate(groups) if group in chosen]
        some = Examples([features[p] for p in places], matrix[places], evidence[latest])
        return _trial(some, folds, _TRIAL_SIZE)

    with_base, *rest = side_by_side(try_groups, choices, partial(progress, "Trying the profiles"))
    gains = (trial.gain_over(with_base) for trial in rest)
    kept = base | {group for group, gain in zip(others, gains, strict=False) if gain > _CLEAR_GAIN}
    needed = _CLEAR_HARM if reports_untried else _CLEAR_GAIN
    if has_reports and with_base.gain_over(rest[-1]) <= needed:
        kept.remove("fraud reports")
    return tuple(each for each in features if group_of(each) in kept)


def _trial(examples: Examples, folds: Sequence[Fold], size: Size) -> _Trial:
    losses = []
    for fold in folds:
        booster = examples.fit_until_no_gain(size, fold)
        losses.append(examples.losses(examples.margins(booster, fold), fold))
    return _Trial(max(1, booster.best_iteration), np.concatenate(losses))
