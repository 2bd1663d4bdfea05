"""Commands that carry events without being the worker."""

import io
import logging
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, cast

from typer import Option

from casegate._cli.options import (
    Completions,
    ConfigFile,
    DecisionsFile,
    DeskName,
    Encoding,
    EventFormat,
    File,
    HistoryOptions,
    Holds,
    MaskCards,
    OptionalBroker,
    Partitions,
    Prefix,
    Security,
    Seed,
    StoreFolder,
    with_groups,
)
from casegate_engine.schema.defaults import DEFAULT_DESK, DEFAULT_PREFIX
from casegate_engine.values.errors import CasegateError

log = logging.getLogger("casegate")


def decide(
    store_folder: StoreFolder,
    completions: Completions = None,
    seed: Seed = 0,
    encoding: Encoding = None,
    format_name: EventFormat = "json",
    mask_card_numbers: MaskCards = False,
    holds: Holds = False,
) -> None:
    """Run the engine as a filter: JSON Lines in, JSON Lines out.

    At the end of the input, open cases stay open, and waiting transactions get no decision.

    \b
    Example:
      casegate feed data/train_transaction.csv | casegate decide --store store
    """
    from casegate_engine.decoding.envelopes import format_named
    from casegate_engine.decoding.lines import read_batches
    from casegate_engine.desk.state import CompletionRule
    from casegate_engine.model.bundle.store import Store
    from casegate_engine.pipeline.decider import Decider
    from casegate_engine.pipeline.input_watch import missing_warning
    from casegate_engine.pipeline.letter_watch import LetterWatch
    from casegate_engine.pipeline.notices import NoticeLog
    from casegate_engine.schema.records import encode_lines

    if format_name == "avro":
        raise CasegateError("`decide` reads JSON Lines. For Avro, use `serve --format avro`.")
    store = Store(store_folder)
    decider = Decider(
        store,
        CompletionRule(completions or "live", seed),
        event_format=format_named(format_name, None),
        mask_card_numbers=mask_card_numbers,
        holds=holds,
    )
    store.require_published()
    counts, notices, letter_watch = Counter[str](), NoticeLog(), LetterWatch()
    for batch in read_batches(cast(io.BufferedIOBase, sys.stdin.buffer), encoding):
        result = decider.process(batch)
        sys.stdout.buffer.write(encode_lines(result.records))
        sys.stdout.buffer.flush()
        letter_watch.see(result.letters, len(result.records))
        notices.show(result.notices | letter_watch.notices("the input"))
        counts.update(result.counts, dead_letters=len(result.letters))
        counts.update({_passed_over(kind): n for kind, n in result.passed_over.items()})
        if result.fault:
            raise CasegateError(
                f"Stopped at line {batch.positions[result.handled]}. {result.fault}"
            )
    for state in (desk.state for desk in decider.desks.values()):
        counts.update(duplicates=state.duplicates, stray_completions=state.stray_completions)
        counts.update(open_cases=len(state.cases), waiting=len(state.waiting))
    for name, watch in decider.watches.items():
        if never := [each for each in watch.never_seen if each not in watch.gone]:
            log.warning("%s", missing_warning(name, never))
    if told := [f"{name.replace('_', ' ')} {count:,}" for name, count in counts.items() if count]:
        log.info("At the end of the input: %s.", ", ".join(told))


def _passed_over(kind: str) -> str:
    return "skipped by a rule" if kind == "skipped" else f"{kind}s skipped"


@with_groups
def feed(
    *,
    file: File,
    history: HistoryOptions,
    decisions: DecisionsFile = None,
    config: ConfigFile = None,
    broker: OptionalBroker = None,
    prefix: Prefix = DEFAULT_PREFIX,
    partitions: Partitions = None,
    desk: DeskName = DEFAULT_DESK,
    speed: Annotated[float | None, Option(metavar="X", help="Play at X times real time.")] = None,
    warm_up: Annotated[
        bool, Option("--warm-up", help="First send the rows before --days, to warm the profiles.")
    ] = False,
    warm_up_only: Annotated[
        bool,
        Option("--warm-up-only", help="Send the rows only to warm the profiles. None is decided."),
    ] = False,
    labels_only: Annotated[
        bool, Option("--labels-only", help="Send only the labels, as a nightly job does.")
    ] = False,
    sent: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="With --labels-only: note in this file what was sent, and send only what is new.",
        ),
    ] = None,
    security: Security,
) -> None:
    """Send a history as events, in time order and without the label.

    With [labels] in --config, each label follows as an event of its own, at the time when it
    became known. Without --broker the events are printed.

    \b
    Example:
      casegate feed data/train_transaction.csv --days 15..28 --broker localhost:9092
    """
    from casegate_engine.model.bundle.catalog import check_desk_name
    from casegate_engine.streaming.kafka.sender import send_events
    from casegate_engine.streaming.kafka.topics import Topics, sending_partitions
    from casegate_offline.history.labels.sent import SentLabels
    from casegate_offline.history.loading import read_history
    from casegate_offline.history.playback import WarmUp, label_events, paced_events
    from casegate_offline.history.settings import read_config

    check_desk_name(desk)
    if speed is not None and not speed > 0:
        raise CasegateError(f"--speed is {speed}. Give a number above zero, such as 60.")
    settings, topics = read_config(config), Topics(prefix)
    if warm_up + warm_up_only + labels_only > 1:
        raise CasegateError("Give either --warm-up or --warm-up-only or --labels-only.")
    if sent and not labels_only:
        raise CasegateError("--sent remembers which labels were sent. Add --labels-only.")
    if (warm_up or warm_up_only) and not settings.profiles:
        log.warning(
            "--config has no [[profiles]], so the warm-up may lack their columns and labels."
        )
    if labels_only and not settings.profiles_take_labels:
        log.warning("No label is sent, since [labels] in --config has no `after_days` or `time`.")
    connection = security.connection(broker) if broker else None
    partitions = sending_partitions(connection, topics, partitions) if connection else 0
    before = SentLabels.read(sent)
    rows = read_history(history.of(file, decisions, desk), settings)
    if labels_only:
        rows, after = before.news_in(rows)
        events = label_events(rows, settings, desk, before.until)
    else:
        warming: WarmUp = "only" if warm_up_only else "first" if warm_up else "none"
        events = paced_events(rows, settings, desk, speed, warming)
    if connection:
        count = send_events(connection, topics, partitions, desk, events)
        log.info("Sent %s events to %s.", f"{count:,}", topics.events)
    else:
        _print_events(events, at_once=bool(speed))
    if sent:  # Only now, so that a run which fails sends them again.
        after.write(sent)


def _print_events(events: Iterable[bytes], *, at_once: bool) -> None:
    for event in events:
        sys.stdout.buffer.write(event + b"\n")
        if at_once:
            sys.stdout.buffer.flush()
    sys.stdout.buffer.flush()
