"""The demo's steps: train, decide held-out days, and compare policies."""

import asyncio
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from casegate._broker import java_command
from casegate._cli.demo.local_kafka import TOPICS, audit, local_kafka, running
from casegate._cli.demo.watch import watch
from casegate._cli.results import print_replay, print_trained
from casegate._cli.terminal import figure, print_table, progress_bar, say
from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.state import CompletionRule
from casegate_engine.model.bundle.store import Store
from casegate_engine.pipeline.decider import Decider
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.records import Decision, decode_record
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.log import open_log
from casegate_engine.streaming.kafka.sender import send_events
from casegate_engine.streaming.kafka.topics import Topics
from casegate_engine.values.daytime import DAY
from casegate_engine.values.errors import CasegateError
from casegate_offline.backtest.replay import backtest
from casegate_offline.history.history import History, HistoryFile
from casegate_offline.history.loading import read_history
from casegate_offline.history.playback import paced_events
from casegate_offline.history.settings import read_config
from casegate_offline.history.synthetic import write_synthetic
from casegate_offline.reports.page import write_report
from casegate_offline.training.job import Job, run_job
from casegate_offline.training.window import Window

_DRAWS = 3
_LABEL_DAYS = 2
_SYNTHETIC = "a synthetic history"
_COSTS = """\
# These costs are examples, and not measurements.
[costs]
fraud_fee = 15
decline_share = 0.3
catch_rate = 0.9
"""
_PROFILES = f"""
[[profiles]]
name = "card"
columns = ["card_id"]

[[profiles]]
name = "merchant"
columns = ["merchant_id"]

[labels]
after_days = {_LABEL_DAYS}
reported = "fraud"
"""


def run_demo(data: Path, out: Path, *, kafka: bool, watch_speed: float | None) -> None:
    if kafka:
        java_command()  # If Java or Maven is missing, say so before the long steps.
    settings = out / "casegate.toml"
    if settings.exists() and not settings.read_bytes().startswith(_COSTS.encode().split(b"\n")[0]):
        raise CasegateError(f"{settings} is not the demo's, and would be lost. Give another --out.")
    training, held_out, source = _choose_data(data, out)
    out.mkdir(parents=True, exist_ok=True)
    settings.write_text(_COSTS + _PROFILES * (source == _SYNTHETIC))
    store, config = Store(out / "store"), read_config(settings)
    say(f"The costs are examples. They are in {settings}.\n")
    say(f"1. Training on days {training.days} of {source}\n")
    # Meanwhile another core compiles what the second step needs.
    with running("casegate_engine.streaming.precompile") as compiling, progress_bar() as progress:
        # Labels that would not have come yet are left out, so that the backtest has no hindsight.
        window = Window(label_delay_days=_LABEL_DAYS if config.labels else 0)
        trained = run_job(Job(training, config, store, window=window, publish=True), progress)
        compiling.wait()
    print_trained(trained)

    by_kafka = kafka and not watch_speed  # One start of a broker is enough.
    say(
        f"\n2. Deciding days {held_out.days}, "
        f"{'through Kafka' if by_kafka else 'in this process'}\n"
    )
    history = read_history(held_out, config)
    _print_decisions((_through_kafka if by_kafka else _in_process)(history, store))

    say(f"\n3. Comparing policies on those days of {source}\n")
    with progress_bar() as progress:
        result = backtest(held_out, [store.load(trained.bundle)], 0, _DRAWS, progress)
        write_report(
            report := out / "report.html",
            result,
            held_out.path.name,
            synthetic=source == _SYNTHETIC,
            example_costs=True,
        )
    print_replay(result.summary)
    say(f"\nThe full report is {report}.")

    if watch_speed:
        say(f"\n4. Working cases, {'through Kafka' if kafka else 'in this process'}\n")
        desk = "synthetic-demo" if source == _SYNTHETIC else "demo"
        watch(history, store.choose(None), desk, watch_speed, kafka=kafka)


def _choose_data(data: Path, out: Path) -> tuple[HistoryFile, HistoryFile, str]:
    identity = data / "train_identity.csv"
    for name in ("train_transaction.csv", "ieee-fraud-detection.zip"):
        if (data / name).is_file():
            file = HistoryFile(data / name, identity if identity.is_file() else None, "1..14")
            return file, replace(file, days="15..28"), "IEEE-CIS"
    say(f"IEEE-CIS is not in {data}/, so every figure below comes from synthetic data.\n")
    file = HistoryFile(*write_synthetic(out, 21, 3000, entities=True), "1..14")
    return file, replace(file, days="15..21"), _SYNTHETIC


def _in_process(history: History, store: Store) -> list[Decision]:
    events = list(paced_events(history, store.choose(None).config, warm_up="first"))
    batch = Batch(events, [time.time()] * len(events), range(1, len(events) + 1))
    records = Decider(store, CompletionRule("simulated")).process(batch).records
    return [record for record in records if isinstance(record, Decision)]


def _through_kafka(history: History, store: Store) -> list[Decision]:
    with local_kafka(store, "simulated") as connection:
        events = paced_events(history, store.choose(None).config, warm_up="first")
        send_events(connection, TOPICS, 1, DEFAULT_DESK, events)
        audit(connection, store)
        return asyncio.run(_read_decisions(connection, TOPICS))


async def _read_decisions(connection: Connection, topics: Topics) -> list[Decision]:
    async with open_log(connection) as log:
        batches = log.read(topics.decisions, 0, *await log.span(topics.decisions, 0))
        records = [decode_record(each.value) async for batch in batches for each in batch]
    return [record for record in records if isinstance(record, Decision)]


def _print_decisions(decisions: list[Decision]) -> None:
    """Show two of each action and reason, from the busy evening of the first day."""
    evening = decisions[0].time // DAY * DAY + 0.75 * DAY
    shown: Counter[str] = Counter()
    rows = []
    for each in (each for each in decisions if each.time >= evening):
        shown[kind := f"{each.action} {each.reason}"] += 1
        if shown[kind] <= 2:
            figures = each.amount, each.probability * 100, each.price, each.threshold
            rows.append(
                (
                    each.id,
                    each.action,
                    each.reason,
                    *(figure(x, 2) for x in figures),
                    sum(each.busy.values()),
                )
            )
    header = ("id", "action", "reason", "amount", "fraud %", "price", "threshold", "busy")
    print_table(header, rows, left=3)
    for case in (each for each in decisions if each.time >= evening):
        if any(each.text for each in case.contributions):
            reasons = (each.text or f"{each.feature} = {each.value}" for each in case.contributions)
            say(f"\nWhat moved the score of {case.id} most: {'; '.join(reasons)}.")
            break
    totals = Counter(each.action for each in decisions)
    say(f"\nIn all: {', '.join(f'{count:,} {name}' for name, count in totals.most_common())}.")
