"""History in, bundle out."""

import numpy as np
from msgspec.structs import replace

from casegate_engine.model.bundle.format import (
    Bundle,
    HistoryFacts,
    Manifest,
    Plan,
)
from casegate_engine.schema.config import Config
from casegate_engine.values.arrays import Floats
from casegate_engine.values.daytime import (
    BIN_SECONDS,
    DAY,
    HOUR,
    MINUTE,
    MINUTES_A_DAY,
    local_times,
)
from casegate_engine.values.errors import CasegateError
from casegate_engine.values.spelling import column_key
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import blindness
from casegate_offline.evaluation.uptime import Uptime, find_uptime
from casegate_offline.evaluation.usual_days import UsualDays
from casegate_offline.history.files.pieces import spread
from casegate_offline.history.history import History
from casegate_offline.history.suspects import CARD_NAME, holds_card_numbers
from casegate_offline.progress import Progress, log, silent
from casegate_offline.solver.methods import Method, check_size, choose_method, solve
from casegate_offline.solver.problem import desk_problem
from casegate_offline.training.arrivals import learn_plan_rates
from casegate_offline.training.classifier import Classifier, fit_classifier
from casegate_offline.training.features import profile_feature_name
from casegate_offline.training.forced_reviews import plan_prices
from casegate_offline.training.sampling import sample_of
from casegate_offline.training.tuning import tune_baselines

_LEAST_HOURS = 20
_LEAST_ROWS = 100
_LEAST_ARRIVALS = 20


def check_desk(config: Config, method: Method | None) -> None:
    """Refuse a desk that is too large whatever arrives, before any file is read."""
    classes = len(config.classes)
    bins = len(config.roster()) * MINUTE // BIN_SECONDS
    idle = desk_problem(config, np.zeros((classes, bins)), [np.zeros(1)] * classes)
    check_size(idle, method or Method("order-stats"))


def build_bundle(
    history: History, config: Config, method: Method | None = None, progress: Progress = silent
) -> Bundle:
    """The bundle has no id until a store takes it. With no method, the budget chooses one."""
    _check_history(history, config)
    if config.labels:  # The bundle holds the curve that was learned.
        config = replace(config, labels=replace(config.labels, maturity=history.maturity))
    classifier = fit_classifier(sample := sample_of(history), config, progress)
    latest, scored = classifier.probabilities[-sample.latest :], np.zeros(len(history), bool)
    scored[-sample.latest :] = ~np.isnan(latest)
    days = ScoredDays(history.take(scored), latest[~np.isnan(latest)], config)
    uptime = find_uptime(history.times, config.desk.timezone)
    if warning := blindness(days):
        log.warning("%s", warning)
    progress("Learning arrivals and prices")
    offered, premium = plan_prices(days)
    rates, prices = _learn_arrivals(days, offered, history.take(~scored), uptime)
    problem = desk_problem(config, rates, prices)
    solution = solve(problem, method or choose_method(problem), progress)
    assert solution.table
    value = round(solution.value / problem.days - premium, 4)
    planned = solution.planned_value and round(solution.planned_value / problem.days - premium, 4)
    manifest = Manifest(
        config,
        classifier.features,
        classifier.calibration,
        Plan(solution.method, problem.states, value, planned, round(premium, 4)),
        _facts(history, uptime, days, classifier),
        tune_baselines(days, progress),
        classifier.facts,
        history.spelling,
    )
    columns = history.names
    names = tuple(
        profile_feature_name(f) if f.profile else columns[f.key] for f in classifier.features
    )
    bundle = Bundle("", manifest, names, classifier.model, solution.table, rates, prices)
    if not config.desk.max_wait_seconds:
        return bundle
    progress("Valuing the wait")
    value = round(UsualDays(bundle).of(bundle).value - premium, 4)
    return bundle.amended(plan=replace(manifest.plan, value=value))


def _check_history(history: History, config: Config) -> None:
    hours = float(np.ptp(history.times)) / HOUR if len(history) else 0.0
    if hours < _LEAST_HOURS or len(history) < _LEAST_ROWS:
        raise CasegateError(
            f"The history has {len(history):,} rows over {hours:.1f} hours. Learning a day's "
            f"arrivals takes at least {_LEAST_ROWS} rows over {_LEAST_HOURS} hours. Give more "
            f"days, and check that {config.columns.time!r} holds seconds or dates with times. "
            "If it counts hours, give --time-unit hours."
        )
    some = history.take(spread(len(history)))
    if len(np.unique(local_times(some.times, config.desk.timezone) % DAY)) <= 2:
        raise CasegateError(
            f"{config.columns.time!r} has dates but no times of day. Export it with the time, "
            'or name both columns, as `time = ["date", "clock"]`.'
        )
    if CARD_NAME.search(column_key(config.columns.id)) and holds_card_numbers(some.ids):
        raise CasegateError(
            f"The id column {config.columns.id!r} holds card numbers, and every decision shows its "
            "id. Name another column, or a new one with `number_rows = true`."
        )


def _learn_arrivals(
    days: ScoredDays, offered: Floats, unscored: History, uptime: Uptime
) -> tuple[Floats, tuple[Floats, ...]]:
    """Return the arrival rates and the sorted prices of each class, from those `offered`.

    The earliest rows have no score. Each counts as a fraction of an arrival: the share of its
    class's scored rows that are arrivals.
    """
    if len(days.arrivals) < _LEAST_ARRIVALS:
        raise CasegateError(_why_few_arrivals(days))
    by_class, prices = [], []
    scored_classes, unscored_classes = (
        days.config.class_indexes(each.amounts) for each in (days.history, unscored)
    )
    for class_index, name in enumerate(days.config.class_names):
        own = days.class_indexes == class_index
        if not own.any():
            log.warning(
                "No arrival is of class %r, so the plan expects none. It is still served.", name
            )
        share = own.sum() / max(1, np.count_nonzero(scored_classes == class_index))
        counts = uptime.count(days.arrivals.times[own])
        counts += share * uptime.count(unscored.times[unscored_classes == class_index])
        by_class.append(counts)
        prices.append(np.sort(offered[own]) if own.any() else np.zeros(1))
    weekly_shifts = len(days.config.roster()) > MINUTES_A_DAY
    return learn_plan_rates(uptime, by_class, weekly=weekly_shifts), tuple(prices)


def _why_few_arrivals(days: ScoredDays) -> str:
    cause = "Check the amount column" + (
        ", [costs] and any [[rules]]." if days.config.costs else "."
    )
    if days.auto.mean() > 0.5:
        cause = (
            f"The fraud rate is about {days.probabilities.mean():.0%}, so {days.auto.mean():.0%} "
            f"of the rows score over auto_review = {days.config.auto_review}. Raise `auto_review` "
            "under [desk], or give [costs] in its place."
        )
    return (
        f"Only {len(days.arrivals)} rows have a positive price and are not `auto`, which leaves "
        f"the analysts nothing to choose from. {cause}"
    )


def _facts(
    history: History, uptime: Uptime, days: ScoredDays, classifier: Classifier
) -> HistoryFacts:
    scores = days.probabilities
    fitted_days = history.labelled_days(uptime.zone).tolist() if classifier.model else []
    unreviewed, positive = None, history.amounts[history.amounts > 0]
    if costs := days.config.costs:
        loss = days.losses(costs, scores, days.declined, [policies.no_review(days, 0)])
        unreviewed = round(loss / len(scores) * uptime.per_day(len(history)), 4)
    usual = scores if classifier.usual_scores is None else classifier.usual_scores
    edges = np.unique(np.quantile(usual, np.arange(1, 10) / 10))
    # A margin keeps rounding from moving a group of equal scores across an edge.
    edges = edges * (1 + 1e-9)
    shares = np.bincount(np.searchsorted(edges, usual), minlength=len(edges) + 1) / len(usual)
    return HistoryFacts(
        start=float(history.times[0]),
        rows=len(history),
        frauds=int(np.nansum(history.labels)),
        days=tuple(uptime.days.tolist()),
        fitted_days=tuple(fitted_days),
        auc=classifier.auc,
        rows_per_day=uptime.per_day(len(history)),
        score_edges=tuple(edges.tolist()),
        score_shares=tuple(shares.tolist()),
        missing_shares=classifier.missing_shares,
        unreviewed_loss_per_day=unreviewed,
        end=float(history.times[-1]),
        median_amount=float(np.median(positive)) if len(positive) else None,
    )
