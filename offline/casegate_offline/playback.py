"""A history, as the events that a payment system would have sent."""

import time
from collections.abc import Iterator
from typing import Any

import msgspec

from casegate_engine.bundle.store import DEFAULT_DESK
from casegate_engine.config import Config
from casegate_engine.decoding.json_object import Row
from casegate_offline.reading.history import History


def paced_events(
    history: History, config: Config, desk: str = DEFAULT_DESK, speed: float | None = None
) -> Iterator[bytes]:
    """At `speed` times real time, or else at once."""
    address = {} if desk == DEFAULT_DESK else {"_desk": desk}
    started, first = time.monotonic(), history.times[0]
    for row, moment in zip(event_rows(history, config), history.times, strict=True):
        if speed:
            time.sleep(max(0, started + (moment - first) / speed - time.monotonic()))
        yield msgspec.json.encode(row | address)


def event_rows(history: History, config: Config) -> Iterator[Row]:
    """With no label, and no empty fields."""
    columns = config.columns
    for part in history.parts(2000):
        fields: dict[str, list[Any]] = {
            columns.id: [_as_number(each) for each in part.ids],
            columns.time: [int(t) if t.is_integer() else t for t in part.times.tolist()],
        } | {name: part.column(name).tolist() for name in part.names.values()}
        if columns.probability:
            fields[columns.probability] = part.probabilities.tolist()
        for values in zip(*fields.values(), strict=True):
            pairs = zip(fields, values, strict=True)
            yield {name: v for name, v in pairs if v is not None and v == v}


def _as_number(id_: str) -> int | str:
    """A number, where every JSON reader would give the same id back."""
    plain = id_.isascii() and id_.isdigit() and len(id_) < 16 and id_[0] != "0"
    return int(id_) if plain or id_ == "0" else id_
