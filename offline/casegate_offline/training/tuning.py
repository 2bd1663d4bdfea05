"""Tunes the baselines' cut-offs by replaying the training days."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from operator import itemgetter

import numpy as np
from msgspec.structs import replace

from casegate_engine.model.bundle.format import Baselines
from casegate_engine.schema.costs import Costs
from casegate_engine.values.arrays import Flags, Floats
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.policies import Policy
from casegate_offline.evaluation.scored_days import Draw, ScoredDays
from casegate_offline.evaluation.scoring import recalibrated
from casegate_offline.progress import Progress

# A replay's seeds are never negative, so nothing is tuned to the review times that it will draw.
_SEEDS = (-1, -2, -3)
_LARGER_TEAMS = 20
_HALVINGS = 0.5 ** np.arange(13)
# A cut-off that no probability reaches.
_NEVER = 2.0


def tune_baselines(days: ScoredDays, progress: Progress) -> Baselines:
    """Where holding has a fee, a baseline lets transactions wait only if it does better so."""
    config, priorities = days.config, days.prices_per_second
    may_wait = config.desk.max_wait_seconds > 0
    choices = (False, True) if may_wait and config.hold_fee_per_second else (may_wait,)
    waiting = {}
    waiting["first-come"] = max(
        choices, key=lambda waits: _earned(days, partial(policies.first_come, waits=waits))
    )
    _, share, waiting["score-cutoff"] = max(
        (*_best_share(days, days.scores, partial(policies.score_cutoff, waits=waits)), waits)
        for waits in choices
    )
    tuned = Baselines(_for_larger_teams(days, share, waiting["score-cutoff"], progress))
    if may_wait:
        share = _best_share(days, priorities, policies.priority_queue)[1]
        tuned = replace(tuned, queue_cutoff=_cutoff(priorities, share))
    if costs := config.costs:
        progress("Tuning the baselines", 1.0)
        search = _LeastLoss(days, costs)
        _, price, waiting["price-cutoff"] = max((*search.price_cutoff(w), w) for w in choices)
        _, pair, waiting["two-cutoffs"] = max((*search.two_cutoffs(waits=w), w) for w in choices)
        fifo = search.two_cutoffs(in_turn=True)[1] if may_wait else None
        tuned = replace(tuned, price_cutoff=price, two_cutoffs=pair, fifo_cutoffs=fifo)
    return replace(tuned, waiting=tuple(name for name, waits in waiting.items() if waits))


def _for_larger_teams(
    days: ScoredDays, share: float, waits: bool, progress: Progress
) -> dict[int, float]:
    """The score cut-off by how many analysts are added. `share` is the best for none."""
    analysts, cutoffs = max(days.config.roster()), {0: _cutoff(days.scores, share)}
    extras = np.unique(np.linspace(0, max(analysts, 4), _LARGER_TEAMS + 1).astype(int)).tolist()
    for done, (fewer, extra) in enumerate(pairwise(extras)):
        progress("Tuning the baselines", done / len(extras))
        # The best share grows about as the team does, so only shares near that are tried.
        near = share * (analysts + extra) / (analysts + fewer) * 2 ** np.linspace(-0.3, 0.3, 5)
        policy = partial(policies.score_cutoff, waits=waits, extra_analysts=extra)
        share = _best_share(days, days.scores, policy, near)[1]
        cutoffs[extra] = _cutoff(days.scores, share)
    return cutoffs


class _LeastLoss:
    """Cut-offs that lose the least, at probabilities that fit the training days' labels.

    Each method returns minus the loss, and then the cut-off, so that `max` picks the best.
    """

    def __init__(self, days: ScoredDays, costs: Costs) -> None:
        self._days, self._costs = days, costs
        self._frauds = recalibrated(days.history, days.probabilities)

    def price_cutoff(self, waits: bool) -> tuple[float, float]:
        days = self._days
        priorities = days.prices_per_second

        def saved(share: float) -> float:
            policy = partial(policies.price_cutoff, cutoff=_cutoff(priorities, share), waits=waits)
            return self._saved(days, days.declined, policy)

        value, share = _search(saved)
        return value, _cutoff(priorities, share)

    def two_cutoffs(
        self, *, waits: bool = False, in_turn: bool = False
    ) -> tuple[float, tuple[float, float]]:
        every = self._days.unfiltered

        def pair(review_share: float, decline_share: float) -> tuple[float, float]:
            # The smallest share tried stands for declining nothing.
            declines = decline_share > _HALVINGS[-1]
            decline_from = _cutoff(every.scores, decline_share) if declines else _NEVER
            return _cutoff(every.scores, review_share + decline_share * declines), decline_from

        def saved(review_share: float, decline_share: float) -> float:
            cutoffs = pair(review_share, decline_share)
            policy = partial(policies.two_cutoffs, cutoffs=cutoffs, waits=waits, in_turn=in_turn)
            return self._saved(every, every.overruled(every.probabilities >= cutoffs[1]), policy)

        review = 0.0
        for _ in range(2):  # Each cut-off in turn, with the other held.
            _, decline = _search(partial(saved, review))
            value, review = _search(partial(saved, decline_share=decline))
        return value, pair(review, decline)

    def _saved(self, days: ScoredDays, declined: Flags, policy: Policy) -> float:
        draws = [policy(days, seed) for seed in _SEEDS]
        return -days.losses(self._costs, self._frauds, declined, draws)


def _search(earned: Callable[[float], float]) -> tuple[float, float]:
    """The most earned, and at which share. It tries 1, 1/2, ... 1/4096, and then a finer grid."""
    near = max(_HALVINGS, key=earned) * 2 ** np.linspace(-0.875, 0.875, 15)
    return _best_of(near, earned)


def _best_of(shares: Floats, earned: Callable[[float], float]) -> tuple[float, float]:
    return max(((earned(each), each) for each in shares.clip(max=1).tolist()), key=itemgetter(0))


def _earned(days: ScoredDays, policy: Policy) -> float:
    return sum(days.expected(seed, policy(days, seed)) for seed in _SEEDS)


def _cutoff(values: Floats, share: float) -> float:
    """The cut-off that this share of the values reaches."""
    return float(np.quantile(values, 1 - share, method="lower")) if share < 1 else 0.0


def _best_share(
    days: ScoredDays,
    values: Floats,
    policy: Callable[..., Draw],
    shares: Floats | None = None,
) -> tuple[float, float]:
    """The most that a cut-off earns, and the share of arrivals that it lets through."""

    def earned(share: float) -> float:
        return _earned(days, partial(policy, cutoff=_cutoff(values, share)))

    return _search(earned) if shares is None else _best_of(shares, earned)
