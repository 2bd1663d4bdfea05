"""Whether a candidate may replace the current bundle.

Neither bundle's own prices can judge, since the more confident one would win, and a few days'
labelled value is mostly luck. So both are valued at probabilities from a logistic regression,
fitted to the held-out days' labels on both bundles' scores.

With costs, the lower loss wins. Without, nothing says what `auto` is worth, so both bundles send
the same number of rows there, and the one that catches more wins. Where the difference is too
small to trust, the better calibrated scores win, by log loss.
"""

from dataclasses import dataclass

import numpy as np
from msgspec import structs
from scipy.special import logit

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.config import Config
from casegate_engine.schema.costs import Costs
from casegate_engine.values.arrays import Floats
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import Draw, ScoredDays
from casegate_offline.evaluation.scoring import LEAST_FRAUDS, has_both_labels, recalibrated, score
from casegate_offline.history.history import History

# A difference under this share of what the current bundle's reviews are worth is a tie. Where
# both bundles have the same scores, only the review times add noise, so the margin is smaller.
_TIE, _TIE_WITH_EQUAL_SCORES = 0.04, 0.015
# Without costs, a candidate whose log loss is this many times the current one's never wins.
_WORST_LOG_LOSS = 1.02
_SEEDS = range(10)


@dataclass(frozen=True)
class GateResult:
    """Whether to publish the candidate, and the reason that the user is shown."""

    publish: bool
    reason: str


@dataclass(frozen=True)
class _Value:
    """What a bundle is worth a day, where more is better, and how much of it its reviews add."""

    total: float
    of_reviews: float


def judge(candidate: tuple[Bundle, History], current: tuple[Bundle, History]) -> GateResult:
    """Each bundle comes with the held-out rows, read by its own configuration."""
    if candidate[0].id == current[0].id:
        return GateResult(True, "the candidate is the current bundle")
    if not len(candidate[1]):
        return GateResult(
            False,
            f"bundle {current[0].id} was fitted on the latest labelled days, so none is left to "
            "compare on; wait for later labels, or publish the candidate with `casegate publish`",
        )
    if not np.array_equal(candidate[1].id_hashes, current[1].id_hashes):
        return GateResult(
            False,
            f"bundle {current[0].id} reads other rows from the file, by its [columns], "
            "[currencies] or `skip` rules, so the two cannot be compared; publish the candidate "
            "with `casegate publish`",
        )
    bundles = [_comparable(each, candidate[0].config) for each in (candidate[0], current[0])]
    scored = score(candidate[1], bundles[0]).days, score(current[1], bundles[1]).days
    if bundles[1].config.rules:  # Only the candidate's rows are sure to have the rules' columns.
        scored = scored[0], ScoredDays(candidate[1], scored[1].probabilities, bundles[1].config)
    scores, labels = [each.probabilities for each in scored], candidate[1].labels
    same_scores = np.array_equal(scores[0], scores[1])
    if not same_scores and not has_both_labels(candidate[1].evidence.targets):
        return GateResult(False, f"the days held out have under {LEAST_FRAUDS} frauds to judge by")
    frauds = recalibrated(candidate[1], *scores)
    pairs = list(zip(bundles, scored, strict=True))
    auto_counts = [int(each.auto.sum()) for each in scored]
    if costs := bundles[0].config.costs or bundles[1].config.costs:
        new, old = (_by_loss(*pair, frauds, costs) for pair in pairs)
    else:
        new, old = (_by_fraud_caught(*pair, frauds, min(auto_counts)) for pair in pairs)

    days, verb = len(scored[0].days), "loses" if costs else "catches"
    reason = (
        f"on {days} held-out day{'s' * (days > 1)}, the candidate {verb} {abs(new.total):,.0f} a "
        f"day and bundle {bundles[1].id} {verb} {abs(old.total):,.0f}"
    )
    gain = new.total - old.total
    tie = abs(gain) <= (_TIE_WITH_EQUAL_SCORES if same_scores else _TIE) * abs(old.of_reviews)
    if same_scores:
        if tie and not costs and auto_counts[0] > auto_counts[1]:
            return GateResult(False, f"{reason}; the candidate only sends more to auto")
        return GateResult(tie or gain > 0, reason)
    # An assumed label is the current bundle's own score, so it is left out of this.
    known = ~np.isnan(labels)
    margins = (logit(each[known].clip(1e-6, 1 - 1e-6)) for each in scores)
    ours, theirs = (candidate[1].evidence[known].log_losses(each).mean() for each in margins)
    reason += f"; their log losses are {ours:.4f} and {theirs:.4f}"
    if tie:
        return GateResult(bool(ours <= theirs), reason)
    return GateResult(gain > 0 and bool(costs or ours <= _WORST_LOG_LOSS * theirs), reason)


def _comparable(bundle: Bundle, latest: Config) -> Bundle:
    """Reviews take as long under either bundle, and the candidate has the later estimate.

    Spot checks are left out, since they cost a little now to show something later. Rules are
    the team's choice whatever they cost, so both bundles get the candidate's.
    """
    classes = latest.classes if bundle.config.bounds == latest.bounds else bundle.config.classes
    rules = latest.rules if bundle.config.costs else ()
    config = structs.replace(bundle.config, classes=classes, spot_checks=None, rules=rules)
    return bundle.amended(config=config)


def _by_loss(bundle: Bundle, days: ScoredDays, frauds: Floats, costs: Costs) -> _Value:
    def loss(draws: list[Draw]) -> float:
        return days.losses(costs, frauds, days.declined, draws) / days.whole_days

    with_reviews = loss([policies.published(days, seed, bundle) for seed in _SEEDS])
    return _Value(-with_reviews, loss([policies.no_review(days, 0)]) - with_reviews)


def _by_fraud_caught(bundle: Bundle, days: ScoredDays, frauds: Floats, auto_count: int) -> _Value:
    """Only the bundle's `auto_count` highest scores go to `auto`, and the rest go to its desk."""
    auto = np.zeros(len(frauds), bool)
    auto[np.argsort(-days.probabilities, kind="stable")[:auto_count]] = True
    desk = structs.replace(bundle.config.desk, auto_review=2.0)
    bundle = bundle.amended(config=structs.replace(bundle.config, desk=desk))
    amounts = days.history.amounts.clip(0)
    eligible = ~auto & (days.probabilities * amounts > 0)
    days = ScoredDays(days.history, days.probabilities, bundle.config, eligible)
    done = [days.completed(seed, policies.published(days, seed, bundle).opened) for seed in _SEEDS]
    values = frauds * amounts / days.whole_days
    of_reviews = float(np.mean(done, axis=0) @ values[eligible])
    return _Value(of_reviews + float(values[auto].sum()), of_reviews)
