"""Runs bundles and baselines over the same days, with the same review times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import t as student

from casegate_engine.arrays import Floats
from casegate_engine.bundle.format import Bundle
from casegate_engine.daytime import day_name
from casegate_offline.evaluation import policies
from casegate_offline.evaluation.scored_days import ScoredDays
from casegate_offline.evaluation.scoring import score
from casegate_offline.progress import Progress, log, silent
from casegate_offline.reading.history import HistoryFile, read_history, reads_alike
from casegate_offline.replay.diagnosis import judge_classifier, measure_drift
from casegate_offline.replay.foresight import foresight_bound
from casegate_offline.replay.results import Gain, PolicyResult, Replay
from casegate_offline.solver import budget
from casegate_offline.solver.method_names import MethodName
from casegate_offline.solver.methods import Method, find_policy
from casegate_offline.solver.problem import desk_problem

DRAWS = 10

#: When a policy opened each arrival's case, for a seed of review times.
Run = Callable[[ScoredDays, int], Floats]


@dataclass(frozen=True)
class Backtest:
    """A replay's figures, with what the report draws its charts from."""

    summary: Replay
    bundle: Bundle
    days: ScoredDays


def backtest(
    file: HistoryFile,
    bundles: Sequence[Bundle],
    seed: int = 0,
    draws: int = DRAWS,
    progress: Progress = silent,
) -> Backtest:
    """The first bundle is `published`, and sets the baselines. Others go by their ids."""
    bundle, *rivals = bundles
    history = read_history(file, bundle.config, progress)
    progress("Scoring")
    scored = score(history, bundle)
    days, seeds = scored.days, range(seed, seed + draws)
    runs = {"published": (days, partial(policies.published, bundle=bundle))}
    for rival in rivals:
        same = reads_alike(rival.config, bundle.config)
        rows = history if same else read_history(file, rival.config, progress)
        runs[rival.id] = score(rows, rival).days, partial(policies.published, bundle=rival)
    progress("Solving the baselines")
    runs |= {name: (days, run) for name, run in _baselines(bundle).items()}
    results = {}
    for done, (name, (own_days, run)) in enumerate(runs.items()):
        progress("Replaying", done / len(runs))
        results[name] = replay_policy(own_days, run, seeds)

    progress("Finding the ceiling")
    drift = measure_drift(scored, bundle)
    warnings = [text for each in bundles if (text := _overlap(days, each))]
    if drift.retrain_reasons:
        warnings.append(f"Retraining is due: {'; '.join(drift.retrain_reasons)}.")
    for text in warnings:
        log.warning("%s", text)
    summary = Replay(
        bundle=bundle.id,
        days=tuple(map(day_name, days.days.tolist())),
        rows=len(history),
        unusable_rows=history.unusable,
        draws=draws,
        seed=seed,
        policies=results,
        foresight_per_day=foresight_bound(days),
        gain=_gain(days, bundle, results, seeds),
        classifier=judge_classifier(days, bundle),
        drift=drift,
        warnings=tuple(warnings),
    )
    return Backtest(summary, bundle, days)


def replay_policy(days: ScoredDays, run: Run, seeds: range) -> PolicyResult:
    tallies = [days.tally(seed, run(days, seed)) for seed in seeds]
    by_day = np.mean([each.expected for each in tallies], axis=0)
    labelled, reviews = (
        np.mean([(t.labelled.sum(), t.reviews.sum()) for t in tallies], axis=0) / days.whole_days
    )
    known = float(np.mean(~np.isnan(days.history.labels)))  # An unknown label is not "no fraud".
    return PolicyResult(
        expected_per_day=float(by_day.sum()) / days.whole_days,
        labelled_per_day=float(labelled) / known if known else None,
        reviews_per_day=float(reviews),
        expected_by_day=tuple(by_day.tolist()),
    )


def _baselines(bundle: Bundle) -> dict[str, partial[Floats]]:
    """All of them are made from the training days alone."""
    tuned = bundle.manifest.baselines
    runs = {"score-cutoff": partial(policies.score_cutoff, cutoff=tuned.score_cutoffs[0])}
    if tuned.queue_cutoff is not None:
        runs["priority-queue"] = partial(policies.priority_queue, cutoff=tuned.queue_cutoff)
    problem = desk_problem(bundle.config, bundle.rates, bundle.prices)
    names: list[MethodName] = ["grid", "average-class", "first-come"]
    if budget.exact(problem).within(budget.EVALUATION_BUDGET):
        names.insert(0, "stationary")
    for name in names:
        if name != "average-class" or problem.states < budget.LIMIT.memory_bytes / 100:
            runs[name] = partial(policies.by_table, table=find_policy(problem, Method(name))[1])
    return runs


def _gain(days: ScoredDays, bundle: Bundle, results: dict[str, PolicyResult], seeds: range) -> Gain:
    ours, theirs = results["published"], results["score-cutoff"]
    gaps = np.subtract(ours.expected_by_day, theirs.expected_by_day)[days.coverage == 1]
    gap, interval = ours.expected_per_day - theirs.expected_per_day, None
    if len(gaps) > 1:
        reach = float(student.ppf(0.975, len(gaps) - 1) * gaps.std(ddof=1) / np.sqrt(len(gaps)))
        interval = gap - reach, gap + reach
    analysts, cutoffs = max(bundle.config.roster()), bundle.manifest.baselines.score_cutoffs

    def matches(extra: int) -> bool:
        run = partial(policies.score_cutoff, cutoff=cutoffs[extra], extra_analysts=extra)
        return replay_policy(days, run, seeds).expected_per_day >= ours.expected_per_day

    needed = next((analysts + extra for extra in sorted(cutoffs) if matches(extra)), None)
    ratio = ours.expected_per_day / theirs.expected_per_day if theirs.expected_per_day else None
    return Gain(gap, interval, ratio, analysts, needed, analysts + max(cutoffs))


def _overlap(days: ScoredDays, bundle: Bundle) -> str | None:
    seen = np.isin(days.days, bundle.manifest.history.days).sum()
    if not seen:
        return None
    return (
        f"Bundle {bundle.id} was trained on {seen} of these {len(days.days)} days, so its results "
        "are flattering. Replay later days with --days."
    )
