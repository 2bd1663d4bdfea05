"""The Python API. Results are plain data, with the fields of the commands' `--json`."""

import asyncio
import json
import os
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, TypedDict, TypeVar, Unpack

import msgspec
import numpy as np

from casegate._nightly import export_to_file, publish_bundle
from casegate_engine.decoding.batch import Batch
from casegate_engine.desk.state import CompletionRule
from casegate_engine.model.bundle.store import Store
from casegate_engine.pipeline.decider import Decider
from casegate_engine.pipeline.notices import NoticeLog
from casegate_engine.schema.defaults import (
    DEFAULT_CHECK_DAYS,
    DEFAULT_DESK,
    DEFAULT_DRAWS,
    DEFAULT_PREFIX,
)
from casegate_engine.schema.settings import Spelling
from casegate_engine.streaming.kafka.connection import Connection
from casegate_engine.streaming.kafka.topics import Topics
from casegate_engine.values.errors import CasegateError
from casegate_engine.values.spelling import DateOrder, DecimalMark, TimeUnit
from casegate_offline.backtest.replay import backtest
from casegate_offline.backtest.walk_forward import schedule_of
from casegate_offline.history.history import HistoryFile
from casegate_offline.history.settings import read_config
from casegate_offline.outcomes.tally import find_results
from casegate_offline.training.job import Job, run_job
from casegate_offline.training.window import Window

Location = str | os.PathLike[str]
Answer = TypeVar("Answer")


class _SpellingKeywords(TypedDict, total=False):
    encoding: str
    decimal: DecimalMark
    date_order: DateOrder
    time_unit: TimeUnit


class _LoginKeywords(TypedDict, total=False):
    tls: bool
    tls_ca: Location
    tls_cert: Location
    tls_key: Location
    sasl_mechanism: str
    sasl_username: str
    sasl_password: str
    sasl_token_file: Location
    sasl_extensions: str


_LOGIN_FILES = ("tls_ca", "tls_cert", "tls_key", "sasl_token_file")
#: The processes that have read a history. A forked child inherits this.
_readers: set[int] = set()


def train(
    history: Location,
    *,
    store: Location,
    identity: Location | None = None,
    labels: Location | None = None,
    decisions: Location | None = None,
    config: Location | None = None,
    days: str | None = None,
    completions: Location | None = None,
    last_days: int | None = None,
    label_delay: int = 0,
    publish: bool = False,
    if_better: bool = False,
    check_days: int = DEFAULT_CHECK_DAYS,
    desk: str = DEFAULT_DESK,
    **spelling: Unpack[_SpellingKeywords],
) -> dict[str, Any]:
    """Learn from a history and add a bundle to the store, as `casegate train` does.

    The bundle's id is under `"bundle"`. If the gate keeps the current one, `"published"` is false.
    """
    job = Job(
        file=_file(history, identity, days, spelling, labels, decisions, desk),
        config=read_config(_path(config)),
        store=Store(store),
        completions=_path(completions),
        window=Window(last_days, label_delay, check_days),
        publish=publish,
        if_better=if_better,
    )
    return _plain(run_job(job))


def publish(
    bundle: str,
    *,
    store: Location,
    desk: str = DEFAULT_DESK,
    broker: str | None = None,
    prefix: str = DEFAULT_PREFIX,
    **login: Unpack[_LoginKeywords],
) -> None:
    """Make a bundle the desk's current one. A running desk switches only if `broker` is given."""
    opened, connection = Store(store), _connection(broker, login) if broker else None
    bundle_id = opened.resolve(bundle)
    _outside_any_loop(lambda: publish_bundle(opened, bundle_id, desk, connection, Topics(prefix)))


def export(
    out: Location,
    *,
    broker: str,
    prefix: str = DEFAULT_PREFIX,
    only: Literal["decisions", "completions"] | None = None,
    last_days: int | None = None,
    **login: Unpack[_LoginKeywords],
) -> int:
    """Save decisions and completions from Kafka as JSON Lines, and return how many there were."""
    if last_days is not None and last_days < 1:
        raise CasegateError(f"last_days is {last_days}. Give 1 or more, or None for all days.")
    connection, topics = _connection(broker, login), Topics(prefix)
    return _outside_any_loop(lambda: export_to_file(connection, topics, Path(out), only, last_days))


def replay(
    history: Location,
    *,
    store: Location,
    identity: Location | None = None,
    labels: Location | None = None,
    decisions: Location | None = None,
    days: str | None = None,
    bundle: str | None = None,
    desk: str = DEFAULT_DESK,
    seed: int = 0,
    draws: int = DEFAULT_DRAWS,
    retrain_every: int | None = None,
    last_days: int | None = None,
    label_delay: int = 0,
    **spelling: Unpack[_SpellingKeywords],
) -> dict[str, Any]:
    """Backtest a bundle, by default the desk's current one, against the baselines."""
    if draws < 1:
        raise CasegateError(f"draws is {draws}. Give 1 or more.")
    chosen = Store(store).choose(bundle, desk)
    file = _file(history, identity, days, spelling, labels, decisions, desk)
    schedule = schedule_of(retrain_every, last_days, label_delay)
    return _plain(backtest(file, [chosen], seed, draws, schedule=schedule).summary)


def results(
    history: Location,
    *,
    decisions: Location,
    labels: Location | None = None,
    config: Location | None = None,
    store: Location | None = None,
    days: str | None = None,
    desk: str = DEFAULT_DESK,
    **spelling: Unpack[_SpellingKeywords],
) -> dict[str, Any]:
    """What a live desk really lost, caught and declined, by week and by bundle.

    The columns and costs come from `config`, or else from the desk's current bundle in `store`.
    """
    file = _file(history, None, days, spelling, labels, decisions, desk)
    return _plain(find_results(file, _path(config), _path(store)))


class Engine:
    """The engine in this process, as `casegate decide` runs it. Its desks live in memory."""

    def __init__(
        self,
        store: Location,
        *,
        completions: Literal["live", "simulated"] = "live",
        seed: int = 0,
        holds: bool = False,
    ) -> None:
        if completions not in ("live", "simulated"):
            raise CasegateError(f"completions is {completions!r}. Give 'live' or 'simulated'.")
        opened = Store(store)
        opened.require_published()
        self._decider = Decider(opened, CompletionRule(completions, seed), holds=holds)
        self._taken = 0
        self._notices = NoticeLog()
        self._fault: CasegateError | None = None

    def process(self, events: Iterable[Mapping[str, Any] | str | bytes]) -> list[dict[str, Any]]:
        """Take events in order, as mappings or JSON, and return the records that they led to.

        If an event needs a bundle that cannot be read, the engine stops there. The records
        before it are returned, if there are any, and every further call raises the cause.
        """
        if isinstance(events, Mapping | str | bytes):
            raise TypeError("process takes several events; put a single one in a list")
        if self._fault:
            raise self._fault
        values = [_as_json(event) for event in events]
        lines = range(self._taken + 1, self._taken + 1 + len(values))
        result = self._decider.process(Batch(values, [time.time()] * len(values), lines))
        self._taken += len(values)
        self._notices.show(result.notices)
        self._fault = result.fault
        if result.fault and not result.records:
            raise result.fault
        return [_plain(record) for record in result.records]


def _as_json(event: Mapping[str, Any] | str | bytes) -> bytes:
    if isinstance(event, bytes):
        return event
    text = event if isinstance(event, str) else json.dumps(dict(event), default=_as_json_value)
    return text.encode(errors="surrogatepass")


def _as_json_value(value: object) -> object:
    """A number must stay one, since text is read by the history's spelling. A date becomes text."""
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, np.floating | Decimal):
        text = str(value)  # The shortest that stands for it: 0.1, and not 0.10000000149.
        with suppress(ValueError):
            return int(text) if text.lstrip("-").isdigit() else float(text)
    return str(value)


def _outside_any_loop(call: Callable[[], Answer]) -> Answer:
    """Reaching Kafka takes an event loop, and a notebook's thread already runs one."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(call).result()
    return call()


def _file(
    history: Location,
    identity: Location | None,
    days: str | None,
    spelling: _SpellingKeywords,
    labels: Location | None,
    decisions: Location | None,
    desk: str,
) -> HistoryFile:
    _readers.add(os.getpid())
    if len(_readers) > 1:  # Polars would wait for ever for threads that a fork does not copy.
        raise CasegateError(
            "This process was forked from one that had read a history, so it would hang. Start it "
            'with `spawn`, as in multiprocessing.get_context("spawn").'
        )
    written = Spelling(**spelling)
    return HistoryFile(
        Path(history), _path(identity), days, written, _path(labels), _path(decisions), desk
    )


def _path(location: Location | None) -> Path | None:
    return Path(location) if location else None


def _connection(broker: str, login: _LoginKeywords) -> Connection:
    if unknown := set(login) - set(_LoginKeywords.__annotations__):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    files = {key: Path(str(value)) for key, value in login.items() if key in _LOGIN_FILES and value}
    return Connection(
        broker,
        tls=login.get("tls", False),
        ca_file=files.get("tls_ca"),
        sasl_mechanism=login.get("sasl_mechanism"),
        username=login.get("sasl_username"),
        password=login.get("sasl_password") or os.environ.get("CASEGATE_SASL_PASSWORD"),
        token_file=files.get("sasl_token_file"),
        sasl_extensions=login.get("sasl_extensions"),
        certificate_file=files.get("tls_cert"),
        key_file=files.get("tls_key"),
        key_password=os.environ.get("CASEGATE_TLS_KEY_PASSWORD"),
    )


def _plain(result: msgspec.Struct) -> dict[str, Any]:
    return msgspec.json.decode(msgspec.json.encode(result), type=dict[str, Any])
