"""A history, as the events that a payment system would have sent."""

import time
from collections.abc import Iterator
from typing import Any, Literal

import msgspec
import numpy as np

from casegate_engine.decoding.json_object import Row
from casegate_engine.schema.config import Config
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.values.spelling import column_key
from casegate_offline.history.files.pieces import spans
from casegate_offline.history.history import History
from casegate_offline.history.timeline import timeline

#: What to do with the rows before a history's first: nothing, or send them to warm the profiles.
#: With "only", the history's own rows are sent that way too, and none is decided.
WarmUp = Literal["none", "first", "only"]

_EVENTS_AT_ONCE = 2000


def paced_events(
    history: History,
    config: Config,
    desk: str = DEFAULT_DESK,
    speed: float | None = None,
    warm_up: WarmUp = "none",
) -> Iterator[bytes]:
    """At `speed` times real time, or else at once. A warm-up is never slowed."""
    started = None
    for event, moment in timed_events(history, config, desk, warm_up):
        if speed and moment is not None:
            started = started or time.monotonic()
            due = started + (moment - history.times[0]) / speed
            time.sleep(max(0, due - time.monotonic()))
        yield event


def timed_events(
    history: History, config: Config, desk: str, warm_up: WarmUp
) -> Iterator[tuple[bytes, float | None]]:
    """Transactions, with each label where it became known. A warm-up's events have no time."""
    whole, before = history.whole, int(history.places_in_whole[0]) - 1
    assert whole is not None
    # The history's own events start just after the row before its first. So consecutive ranges of
    # days send every label once between them.
    own_from = whole.times[before] if before >= 0 else -np.inf
    for events in timeline(history, 0 if warm_up == "first" else max(before, 0)):
        is_own = np.where(events.is_label, events.times >= own_from, events.rows > before)
        is_sent, is_past = is_own | (warm_up == "first"), ~is_own | (warm_up == "only")
        part = whole.take(events.rows[is_sent])
        columns = (each[is_sent].tolist() for each in (events.is_label, events.times, is_past))
        rows = zip(event_rows(part, config), part.labels, *columns, strict=True)
        for row, label, is_label, moment, past in rows:
            event: Row = {"_event": "remember", "transaction": row} if past else row
            if is_label:
                event = _label_event(row, label, moment, past=past)
            yield _encode(event, desk), None if past else moment


def label_events(rows: History, config: Config, desk: str, since: float | None) -> Iterator[bytes]:
    """The labels of these rows, in the order in which they became known.

    They have come `since` the last time that any were sent, so none counts as earlier than that.
    Without such a time they are a warm-up, which a desk skips where it has had labels already.
    """
    rows = rows.take(np.argsort(rows.labelled_at, kind="stable"))
    times = np.maximum(rows.labelled_at, since or 0.0).tolist()
    for row, label, moment in zip(event_rows(rows, config), rows.labels, times, strict=True):
        yield _encode(_label_event(row, label, moment, past=since is None), desk)


def _label_event(row: Row, label: float, moment: float, *, past: bool) -> Row:
    event = {"_event": "label", "fraud": bool(label), "time": _as_time(moment), "transaction": row}
    return event | {"past": True} if past else event


def _encode(event: Row, desk: str) -> bytes:
    return msgspec.json.encode(event if desk == DEFAULT_DESK else event | {"_desk": desk})


def event_rows(history: History, config: Config) -> Iterator[Row]:
    """Each transaction as it would have been sent: with no label, and no empty fields."""
    columns = config.columns
    for part in map(history.take, spans(len(history), _EVENTS_AT_ONCE)):
        fields: dict[str, list[Any]] = {columns.id: list(map(_as_number, part.ids))}
        # A time in several columns, or in a unit of its own, is sent as the file has it.
        if column_key(columns.times[0]) not in part.columns:
            fields[columns.times[0]] = list(map(_as_time, part.times.tolist()))
        fields |= {name: part.column(name).tolist() for name in part.sent_names}
        if columns.amount_scale != 1 or columns.currency:  # As the desk expects it.
            amount = part.columns[column_key(columns.amount)].name
            unconverted = part.amounts / config.exchange_rates(part)
            fields[amount] = (unconverted / columns.amount_scale).round(6).tolist()
        if columns.probability:
            fields[columns.probability] = part.probabilities.tolist()
        for values in zip(*fields.values(), strict=True):
            pairs = zip(fields, values, strict=True)
            yield {name: v for name, v in pairs if v is not None and v == v}


def _as_time(seconds: float) -> float:
    return int(seconds) if seconds.is_integer() else seconds


def _as_number(id_: str) -> int | str:
    """A number, where every JSON reader would give the same id back."""
    plain = id_.isascii() and id_.isdigit() and len(id_) < 16 and id_[0] != "0"
    return int(id_) if plain or id_ == "0" else id_
