"""A training job, from files to store: what it warns of, and whether it publishes."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from msgspec import Struct

from casegate_engine.model.bundle.catalog import check_desk_name
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.bundle.store import Store
from casegate_engine.schema.config import Config
from casegate_engine.values.daytime import HOUR
from casegate_engine.values.errors import CasegateError
from casegate_offline.evaluation.uptime import find_uptime
from casegate_offline.history.history import History, HistoryFile
from casegate_offline.history.ids import IdIndex
from casegate_offline.history.loading import read_history, reads_alike
from casegate_offline.history.suspects import mixed_currencies
from casegate_offline.progress import Progress, each_message_once, log, silent
from casegate_offline.solver.methods import Method
from casegate_offline.training.gate import GateResult, judge
from casegate_offline.training.label_checks import (
    LabelCounts,
    count_labels,
    labels_stop,
    likely_leak,
    only_frauds_are_labelled,
    stopped_as_good,
)
from casegate_offline.training.pipeline import build_bundle, check_desk
from casegate_offline.training.review_times import learn_review_times
from casegate_offline.training.window import Window


@dataclass(frozen=True)
class Job:
    """One run of `casegate train`."""

    file: HistoryFile
    config: Config
    store: Store
    method: Method | None = None
    completions: Path | None = None
    window: Window = field(default_factory=Window)
    publish: bool = False
    if_better: bool = False


class Trained(Struct, frozen=True):
    """What `train --json` prints."""

    bundle: str
    #: On the last fifth of the labelled rows, which is held out. None without labels.
    auc: float | None
    rows: int
    unusable_rows: int
    labels: LabelCounts
    features: tuple[str, ...]
    mean_review_seconds: dict[str, float]
    method: str
    states: int
    #: What the thresholds earn in a day, if days are like the training days.
    value: float
    #: With costs: what such a day is expected to lose.
    loss_per_day: float | None
    #: 7 if the plan spans a week, and otherwise 1.
    plan_days: int
    published: bool
    #: Why the bundle was or was not published, with `--if-better`.
    reason: str | None


def run_job(job: Job, progress: Progress = silent) -> Trained:
    config, desk, zone = _checked_config(job), job.file.desk, job.config.desk.timezone
    current = _current_bundle(job)
    with each_message_once():
        history = job.window.of(read_history(job.file, config, progress), zone)
        theirs = _as_read_by(current, history, job) if current else None
    _warn_about(history, config)
    doubt = None
    if current and theirs and current.config.costs and (doubt := stopped_as_good(theirs, current)):
        log.warning("%s", doubt)
    held_out = history.take(slice(0))
    if current and job.if_better:
        history, held_out = job.window.hold_out(history, zone, current)
    bundle = job.store.add(build_bundle(history, config, job.method, progress))
    if warning := likely_leak(bundle):
        log.warning("%s", warning)

    outcome = GateResult(job.publish, "the desk has no bundle yet")
    if job.if_better and doubt:
        outcome = GateResult(False, "the labels show declined payments as good; give --decisions")
    elif job.if_better and current and theirs is not None:
        progress("Comparing with the current bundle")
        outcome = judge((bundle, held_out), (current, _same_rows(theirs, held_out)))
    if outcome.publish:
        job.store.publish(
            bundle.id, desk, replacing=current.id if job.if_better and current else None
        )
    manifest = bundle.manifest
    unreviewed = manifest.history.unreviewed_loss_per_day
    return Trained(
        bundle=bundle.id,
        auc=manifest.history.auc,
        rows=len(history),
        unusable_rows=history.unusable,
        labels=count_labels(history),
        features=bundle.feature_names,
        mean_review_seconds=dict(zip(config.class_names, config.review_seconds, strict=True)),
        method=manifest.plan.method,
        states=manifest.plan.states,
        value=manifest.plan.value,
        loss_per_day=None if unreviewed is None else unreviewed - manifest.plan.value,
        plan_days=bundle.plan_days,
        published=outcome.publish,
        reason=outcome.reason if job.if_better else None,
    )


def _checked_config(job: Job) -> Config:
    """The configuration with the learned review times, once the job is known to make sense."""
    config, desk = job.config, job.file.desk
    if job.if_better and not job.publish:
        raise CasegateError("--if-better decides whether to publish. Add --publish.")
    if config.costs and config.auto_review <= 1:
        log.warning(
            "With [costs], auto_review = %s declines every score from there up, even where "
            "approving or reviewing would lose less. Remove it to decide by the costs alone.",
            config.auto_review,
        )
    check_desk_name(desk)
    if job.completions:
        encoding = config.spelling.overridden_by(job.file.spelling).encoding
        config = learn_review_times(job.completions, config, desk, encoding)
    check_desk(config, job.method)
    return config


def _current_bundle(job: Job) -> Bundle | None:
    """The gate needs it. Otherwise it only checks the labels, so training goes on without it."""
    with suppress(*(() if job.if_better else (CasegateError,))):
        if bundle_id := job.store.desks().get(job.file.desk):
            bundle = job.store.load(bundle_id)
            return bundle if job.if_better or bundle.config.costs else None
    return None


def _warn_about(history: History, config: Config) -> None:
    if hours := find_uptime(history.times, config.desk.timezone).outage_seconds / HOUR:
        log.warning(
            "Gaps of %.1f hours in all are taken as outages, and do not lower the rates.", hours
        )
    for check in (mixed_currencies, only_frauds_are_labelled, labels_stop):
        if warning := check(history, config):
            log.warning("%s", warning)


def _as_read_by(bundle: Bundle, history: History, job: Job) -> History | None:
    """The history's rows with the features that another bundle reads from the file."""
    if reads_alike(bundle.config, job.config):
        return history
    with suppress(*(() if job.if_better else (CasegateError,))):
        theirs = read_history(job.file, bundle.config, known=bundle.manifest.spelling)
        theirs = _same_rows(theirs, history)
        if not np.array_equal(theirs.id_hashes, history.id_hashes):
            return job.window.of(theirs, job.config.desk.timezone) if len(theirs) else theirs
        return replace(
            theirs,
            labels=history.labels,
            assumed=history.assumed,
            completeness=history.completeness,
        )
    return None


def _same_rows(history: History, wanted: History) -> History:
    return history.take(IdIndex(wanted.id_hashes).find(history.id_hashes) >= 0)
