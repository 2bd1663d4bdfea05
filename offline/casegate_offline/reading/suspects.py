"""Finds columns that a classifier must not learn from: ids, clocks, and leaks of the label."""

import numpy as np
from scipy.stats import rankdata

from casegate_engine.arrays import Cells, Floats
from casegate_engine.spelling import read_category

# Ordinary words that happen to end as the name of an id does.
_WORDS_ENDING_IN_ID = ("paid", "valid", "android", "void", "grid", "hybrid", "rapid")


def objection(key: str, cells: Cells, labels: Floats) -> str | None:
    """Why a column, in time order, would teach the classifier something false."""
    if key.endswith("id") and not key.endswith(_WORDS_ENDING_IN_ID):
        return "is an id"
    is_text = cells.dtype == object
    values = _by_first_appearance(cells) if is_text else cells
    known = values[~np.isnan(values)]
    distinct = len(np.unique(known))
    if is_text and len(known) >= 100 and distinct > 0.9 * len(known):
        return "differs on almost every row, like an id or a time"
    if _gives_away(values, labels, is_text):
        return "gives the label away"
    if distinct > 1 and len(known) > len(values) / 2 and _follows_time(known):
        return "only counts time"
    return None


def _by_first_appearance(cells: Cells) -> Floats:
    codes: dict[str | None, float] = {None: np.nan}
    names = {text: read_category(text) for text in set(cells.tolist())}
    return np.array([codes.setdefault(names[text], len(codes)) for text in cells], float)


def _follows_time(values: Floats) -> bool:
    ranks = rankdata(values)
    steps = np.diff(ranks)
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    return bool(abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > 0.98)


def _gives_away(values: Floats, labels: Floats, is_text: bool) -> bool:
    """Whether this column alone all but separates fraud from the rest."""
    values, fraud = values[~np.isnan(labels)], labels[~np.isnan(labels)] == 1
    if not 10 <= fraud.sum() <= len(fraud) - 10:
        return False
    distinct, groups = np.unique(values, return_inverse=True)
    scores = [] if is_text else [groups, np.where(np.isnan(values), -1, groups)]
    if len(distinct) <= 20:
        scores.append((np.bincount(groups, fraud) / np.bincount(groups))[groups])
    else:
        scores.append(np.isnan(values))
    for score in scores:
        ranks = rankdata(score)
        auc = 0.5 + (ranks[fraud].mean() - ranks[~fraud].mean()) / len(ranks)
        if max(auc, 1 - auc) >= 0.998:
            return True
    return False
