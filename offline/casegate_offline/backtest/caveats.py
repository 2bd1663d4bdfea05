"""Reasons to doubt a whole backtest, which it must give before any figure."""

from bisect import bisect_left

import numpy as np

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.values.arrays import Floats
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import blindness
from casegate_offline.history.history import History

# A team can review everything if first come, first served gets to this share of the arrivals.
_EVERYTHING = 0.97
# Labelled and expected fraud disagree if they differ by this factor, and by so many
# standard errors.
_DISAGREEING_RATIO, _DISAGREEING_ERRORS = 1.5, 3.0


def find_caveats(days: ScoredDays, reviewed: Floats, seed: int) -> list[str]:
    """`reviewed` is the share of draws in which the published policy reviewed each row."""
    disagreement = _disagreement(days, np.ones(len(reviewed)), "all transactions")
    disagreement = disagreement or _disagreement(days, reviewed, "the transactions reviewed")
    return [
        text for text in (disagreement, blindness(days), _overstaffing_warning(days, seed)) if text
    ]


def hindsight(history: History, bundle: Bundle) -> list[str]:
    """What the bundle knew that no desk could have known when these days began."""
    facts, start = bundle.manifest.history, float(history.times[0])
    if start < facts.start:
        return [
            f"Some of these days come before bundle {bundle.id}'s training days, so it knows what "
            "came after them, and no live desk would. Replay later days with --days."
        ]
    if start <= (facts.end or 0) or not (cause := _unreported(history, bundle, start)):
        return []
    return [
        f"Bundle {bundle.id} has hindsight, so its results are flattering: {cause} not yet "
        "reported when these days began. Train with --label-delay, or replay later days."
    ]


def _unreported(history: History, bundle: Bundle, start: float) -> str | None:
    facts, settings, whole = bundle.manifest.history, bundle.config.labels, history.whole or history
    if not (settings and bundle.model and facts.fitted_days):
        return None
    if whole.times[0] > facts.start:  # The file lacks the training days.
        first_day = history.local_days(bundle.config.desk.timezone)[0]
        too_soon = first_day < facts.fitted_days[-1] + 1 + (settings.after_days or 0)
        return "by `after_days`, the latest labels that it learned from were" if too_soon else None
    fitted = np.isin(whole.local_days(bundle.config.desk.timezone), facts.fitted_days)
    frauds = whole.take(fitted & (whole.labels == 1))
    late = int(np.sum(np.fmin(frauds.labelled_at, frauds.reported_at) > start))
    # A bundle that was trained at the time lacks the frauds that have been reported since.
    count = min(late, facts.frauds - (len(frauds) - late))
    return (
        f"{count:,} of the {facts.frauds:,} frauds that it learned from were" if count > 0 else None
    )


def _disagreement(days: ScoredDays, weights: Floats, which: str) -> str | None:
    known = ~np.isnan(days.history.labels)
    amounts, chances = (weights * days.history.amounts.clip(0))[known], days.probabilities[known]
    chances = chances * days.history.completeness[known]
    labelled, expected = float(amounts @ days.history.labels[known]), float(amounts @ chances)
    error = float(np.sqrt(amounts**2 @ (chances * (1 - chances))))
    low, high = sorted((labelled, expected))
    if high <= _DISAGREEING_RATIO * low or high - low <= _DISAGREEING_ERRORS * error:
        return None
    return (
        f"The labels disagree with the expected value: among {which}, the labelled fraud is "
        f"{labelled:,.0f} in all, where the scores expect {expected:,.0f}. Trust no expected "
        "figure here. Check that these days' labels are complete, give --decisions if a live desk "
        "declined payments on them, and otherwise retrain."
    )


def _overstaffing_warning(days: ScoredDays, seed: int) -> str | None:
    analysts, arrivals = max(days.config.roster()), np.ones(len(days.arrivals), bool)
    staffed = days.stream(seed).head_counts > 0

    def keeps_up(team: int) -> bool:
        opened = policies.queue(days, seed, arrivals, None, team - analysts).opened
        return bool(np.mean(~np.isnan(opened[staffed])) >= _EVERYTHING)

    if not staffed.any() or not keeps_up(analysts):
        return None
    too_few = bisect_left(range(1, analysts + 1), True, key=keeps_up)
    smaller = f"A team of {too_few} or fewer could not" if too_few else "Even one analyst could"
    return (
        f"This team of {analysts} can review everything that arrives, so no policy has much to "
        f"choose. {smaller}. Check `analysts` and the review times."
    )
