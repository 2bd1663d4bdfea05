"""Settings that are chosen by replaying the training days: ours, and the baselines' alike."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np

from casegate_engine.arrays import Floats
from casegate_engine.bundle.format import Baselines, Bundle, WaitingDiscount
from casegate_engine.daytime import DAY
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.progress import Progress

# A replay's seeds are never negative, so nothing is tuned to the review times that it will draw.
_SEEDS = (-1, -2, -3)
_LARGER_TEAMS = 20
_DISCOUNT_DAYS = 14


def tune_baselines(days: ScoredDays, progress: Progress) -> Baselines:
    analysts = max(days.config.roster())
    extras = np.unique(np.linspace(0, max(analysts, 4), _LARGER_TEAMS + 1).astype(int)).tolist()
    share = _best_share(days, days.scores, policies.score_cutoff)
    cutoffs = {0: _cutoff(days.scores, share)}
    for done, (fewer, extra) in enumerate(pairwise(extras)):
        progress("Tuning the baselines", done / len(extras))
        # The best share grows about as the team does, so only shares near that are tried.
        near = share * (analysts + extra) / (analysts + fewer) * 2 ** np.linspace(-0.3, 0.3, 5)
        policy = partial(policies.score_cutoff, extra_analysts=extra)
        share = _best_share(days, days.scores, policy, near)
        cutoffs[extra] = _cutoff(days.scores, share)
    if not days.config.desk.max_wait_seconds:
        return Baselines(cutoffs)
    priorities = days.prices / days.mean_seconds
    return Baselines(
        cutoffs, _cutoff(priorities, _best_share(days, priorities, policies.priority_queue))
    )


def _cutoff(values: Floats, share: float) -> float:
    """The cut-off that this share of the values reaches."""
    return float(np.quantile(values, 1 - share, method="lower")) if share < 1 else 0.0


def _best_share(
    days: ScoredDays,
    values: Floats,
    policy: Callable[[ScoredDays, int, float], Floats],
    shares: Floats | None = None,
) -> float:
    """The share of arrivals that earns the most when the cut-off lets it through.

    Unless `shares` lists those to try, it halves from all down to one in 4,000, and then searches
    more finely around the best.
    """

    def earned(share: float) -> float:
        cutoff = _cutoff(values, share)
        return sum(days.expected(seed, policy(days, seed, cutoff)) for seed in _SEEDS)

    if shares is None:
        shares = max(0.5 ** np.arange(13), key=earned) * 2 ** np.linspace(-0.875, 0.875, 15)
    return float(max(shares.clip(max=1), key=earned))


def tune_waiting_discount(days: ScoredDays, bundle: Bundle, progress: Progress) -> WaitingDiscount:
    """Climb to the discount with which the real desk earns the most."""
    if not days.config.desk.max_wait_seconds:
        return WaitingDiscount()
    recent = days.history.times > days.history.times[-1] - _DISCOUNT_DAYS * DAY
    days = ScoredDays(days.history.take(recent), days.probabilities[recent], days.config)

    @cache
    def value(discount: WaitingDiscount) -> float:
        progress("Tuning the thresholds for waiting")
        trial = bundle.amended(waiting_discount=discount)
        return sum(days.expected(seed, policies.published(days, seed, trial)) for seed in _SEEDS)

    stride = max(1, round(max(days.config.roster()) / 10))
    best = WaitingDiscount(0.8, stride)
    while (better := max([best, *_neighbours(best, stride)], key=value)) != best:
        best = better
    return best


def _neighbours(discount: WaitingDiscount, stride: int) -> list[WaitingDiscount]:
    scale, spare = discount.scale, discount.spare_seats
    near = [
        (scale - 0.1, spare),
        (scale + 0.1, spare),
        (scale, spare - stride),
        (scale, spare + stride),
    ]
    return [
        WaitingDiscount(round(by, 1), seats) for by, seats in near if 0.05 < by < 5 and seats >= 0
    ]
