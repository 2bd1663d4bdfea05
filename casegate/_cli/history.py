"""Commands that learn from history, or look back on it."""

import logging
import re
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from casegate._cli.options import (
    AsJson,
    Clusters,
    ConfigFile,
    DecisionsFile,
    DeskName,
    File,
    HistoryOptions,
    LabelDelay,
    LabelsFile,
    LastDays,
    MethodOption,
    ReportFile,
    RequiredDecisions,
    Seed,
    SpellingOptions,
    StoreFolder,
    TimeStep,
    with_groups,
)
from casegate._cli.results import print_replay, print_results, print_staffing, print_trained
from casegate._cli.terminal import print_json, progress_bar, say
from casegate_engine.schema.defaults import DEFAULT_CHECK_DAYS, DEFAULT_DESK, DEFAULT_DRAWS
from casegate_engine.values.errors import CasegateError, quoted

KEPT_CURRENT = 3


@with_groups
def init(
    *,
    file: File,
    spelling: SpellingOptions,
    labels: LabelsFile = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Write the configuration to this file, instead of printing it."
        ),
    ] = None,
) -> None:
    """Look at a file, and write a configuration to start from.

    \b
    Example:
      casegate init payments.csv --out casegate.toml
    """
    from casegate_offline.history.starter.draft import draft_config

    if out and out.exists():
        raise CasegateError(f"{out} already exists. Remove it, or give another --out.")
    draft = draft_config(file, spelling.chosen(), labels)
    if out:
        out.write_text(draft.config, "utf-8")
        say("\n".join([f"Wrote {out}. Check it, then pass it as --config.\n", *draft.summary]))
    else:
        say(draft.config.rstrip())
        logging.getLogger("casegate").info("%s", "\n".join(draft.summary))


@with_groups
def train(
    *,
    file: File,
    history: HistoryOptions,
    decisions: DecisionsFile = None,
    store_folder: StoreFolder,
    config: ConfigFile = None,
    method: MethodOption = None,
    clusters: Clusters = None,
    time_step: TimeStep = None,
    completions: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            envvar="CASEGATE_COMPLETIONS_FILE",
            help="Learn review times from the completion records in this JSON Lines file.",
        ),
    ] = None,
    last_days: LastDays = None,
    label_delay: LabelDelay = 0,
    publish: Annotated[
        bool, Option("--publish", help="Make the new bundle the desk's current one.")
    ] = False,
    if_better: Annotated[
        bool,
        Option(
            "--if-better",
            help="Publish only if it does no worse than the current bundle. Otherwise exit 3.",
        ),
    ] = False,
    check_days: Annotated[
        int, Option(min=1, help="How many labelled days --if-better holds out to compare on.")
    ] = DEFAULT_CHECK_DAYS,
    desk: DeskName = DEFAULT_DESK,
    as_json: AsJson = False,
) -> None:
    """Learn from a history, and add a bundle to the store.

    \b
    Example:
      casegate train data/train_transaction.csv --days 1..14 --store store --publish
    """
    from casegate_engine.model.bundle.store import Store
    from casegate_offline.history.settings import read_config
    from casegate_offline.solver.methods import Method
    from casegate_offline.training.job import Job, run_job
    from casegate_offline.training.window import Window

    chosen = method or clusters is not None or time_step is not None
    job = Job(
        history.of(file, decisions, desk),
        read_config(config),
        Store(store_folder),
        Method(method or "exact", clusters, time_step) if chosen else None,
        completions,
        Window(last_days, label_delay, check_days),
        publish,
        if_better,
    )
    with progress_bar() as progress:
        trained = run_job(job, progress)
    (print_json if as_json else print_trained)(trained)
    if publish and not trained.published:
        raise Exit(KEPT_CURRENT)


@with_groups
def replay(
    *,
    file: File,
    history: HistoryOptions,
    decisions: DecisionsFile = None,
    store_folder: StoreFolder,
    bundle: Annotated[
        list[str] | None,
        Option(
            metavar="ID",
            help="Replay this bundle, not the desk's current one. Repeat it to compare several.",
        ),
    ] = None,
    desk: DeskName = DEFAULT_DESK,
    seed: Seed = 0,
    draws: Annotated[
        int, Option(min=1, max=1000, help="How many random draws of review times to average over.")
    ] = DEFAULT_DRAWS,
    retrain_every: Annotated[
        int | None,
        Option(
            min=1,
            metavar="DAYS",
            help="Walk forward: retrain every DAYS days on what was known then, and switch only if "
            "the new bundle is no worse.",
        ),
    ] = None,
    last_days: LastDays = None,
    label_delay: LabelDelay = 0,
    report: ReportFile = None,
    as_json: AsJson = False,
) -> None:
    """Backtest a bundle against the simple policies that teams run.

    \b
    Example:
      casegate replay data/train_transaction.csv --days 15..28 --store store --report out.html
    """
    from casegate_engine.model.bundle.store import Store
    from casegate_offline.backtest.replay import backtest
    from casegate_offline.backtest.walk_forward import schedule_of

    store, schedule = Store(store_folder), schedule_of(retrain_every, last_days, label_delay)
    bundles = [store.choose(each, desk) for each in bundle or [""]]
    with progress_bar() as progress:
        result = backtest(
            history.of(file, decisions, desk), bundles, seed, draws, progress, schedule
        )
        if report:
            from casegate_offline.reports.page import write_report

            progress(f"Writing {report}")
            synthetic = file.name.startswith("synthetic")
            write_report(report, result, file.name, synthetic=synthetic)
    (print_json if as_json else print_replay)(result.summary)


@with_groups
def results(
    *,
    file: File,
    history: HistoryOptions,
    decisions: RequiredDecisions,
    config: ConfigFile = None,
    store_folder: Annotated[
        Path | None,
        Option(
            "--store",
            metavar="DIR",
            help="Without --config, take the columns and costs from the desk's current bundle.",
        ),
    ] = None,
    desk: DeskName = DEFAULT_DESK,
    report: ReportFile = None,
    as_json: AsJson = False,
) -> None:
    """Show what a live desk really lost, caught and declined, by week and by bundle.

    \b
    Example:
      casegate results payments.csv --decisions decisions --labels chargebacks.csv --store store
    """
    from casegate_offline.outcomes.tally import find_results

    with progress_bar() as progress:
        found = find_results(history.of(file, decisions, desk), config, store_folder, progress)
        if report:
            from casegate_offline.reports.page import write_results

            write_results(report, found, file.name, synthetic=file.name.startswith("synthetic"))
    (print_json if as_json else print_results)(found)


def staffing(
    store_folder: StoreFolder,
    bundle: Annotated[
        str | None, Option(metavar="ID", help="Study this bundle, not the desk's current one.")
    ] = None,
    desk: DeskName = DEFAULT_DESK,
    analysts: Annotated[
        str | None, Option(metavar="A..B", help="The range of head counts to try.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what one more analyst is worth, and in which hours.

    \b
    Example:
      casegate staffing --store store --analysts 15..25
    """
    from casegate_engine.model.bundle.store import Store
    from casegate_offline.backtest.staffing import study_staffing

    head_counts = _head_counts(analysts) if analysts else None
    with progress_bar() as progress:
        result = study_staffing(Store(store_folder).choose(bundle, desk), head_counts, progress)
    (print_json if as_json else print_staffing)(result)


def _head_counts(text: str) -> range:
    match = re.fullmatch(r"(\d{1,3})(?:\.\.(\d{1,3}))?", text.strip())
    counts = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not counts or not counts[0]:
        raise CasegateError(
            f"--analysts is {quoted(text)}. Write the least and the most, as 15..25."
        )
    return counts
