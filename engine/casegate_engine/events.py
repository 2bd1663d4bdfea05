"""Decoded fields -> events that a desk can act on, or the reason why not."""

from collections.abc import Sequence
from math import inf

from casegate_engine.bundle.format import BUNDLE_ID, Bundle
from casegate_engine.bundle.store import DEFAULT_DESK, DESK_NAME
from casegate_engine.config import MAX_ANALYSTS
from casegate_engine.daytime import FIRST_CALENDAR_TIME, LAST_TIME
from casegate_engine.decoding.fields import Fields
from casegate_engine.decoding.json_object import parse
from casegate_engine.desk.inputs import (
    Activate,
    Event,
    ReviewEnded,
    StaffingChange,
    Tick,
    Transaction,
)
from casegate_engine.errors import quoted
from casegate_engine.records import Defect, Refusal
from casegate_engine.scoring.scorer import Scores
from casegate_engine.spelling import read_finite, read_id, read_moment

MAX_SECONDS_AHEAD = 300


def read_desk(name: object) -> str | Refusal:
    if name is None:
        return DEFAULT_DESK
    if type(name) is str and DESK_NAME.fullmatch(name):
        return name
    return _refuse("unknown_desk", "_desk", name, "the name of a published desk")


def read_transactions(
    fields: Fields,
    rows: Sequence[int],
    received_at: Sequence[float],
    bundle: Bundle,
    scores: Scores | None,
) -> list[Transaction | Refusal]:
    """Check some rows. Without `scores`, each must carry the user's own probability."""
    columns = bundle.config.columns
    if scores:
        probabilities = scores.probabilities.tolist()
    else:
        probabilities = list(map(fields.column(columns.probability or "").__getitem__, rows))
    ids, times, amounts = map(fields.column, (columns.id, columns.time, columns.amount))
    events = []
    for place, (row, probability) in enumerate(zip(rows, probabilities, strict=True)):
        event = read_transaction(
            ids[row], times[row], amounts[row], probability, received_at[row], bundle
        )
        if isinstance(event, Transaction):
            event.row = place
        events.append(event)
    return events


def read_transaction(
    id_: object,
    time: object,
    amount: object,
    probability: object,
    received_at: float,
    bundle: Bundle,
) -> Transaction | Refusal:
    columns = bundle.config.columns
    if (text := read_id(id_)) is None:
        return _refuse_id(columns.id, id_)
    if (  # Nearly every event has three plain numbers in range, and needs no more reading.
        type(time) is float
        and type(amount) is float
        and type(probability) is float
        and 0 <= time <= received_at < LAST_TIME
        and -inf < amount < inf
        and 0 <= probability <= 1
    ):
        return Transaction(text, time, amount, probability)
    if isinstance(seconds := _read_time(columns.time, time, received_at, bundle), Refusal):
        return seconds
    if (money := read_finite(amount)) is None:
        return _refuse("bad_amount", columns.amount, amount, "a number such as 1234.5")
    if (chance := read_finite(probability)) is None or not 0 <= chance <= 1:
        name = columns.probability or ""
        return _refuse("bad_probability", name, probability, "a number from 0 to 1")
    return Transaction(text, seconds, money, chance)


def read_control(raw: bytes, received_at: float, bundle: Bundle) -> Event | Refusal:
    """Read an event that has an `_event` key."""
    row = parse(raw)
    if isinstance(row, Refusal):
        return row
    kind = row.get("_event")
    if kind == "activate":
        target = row.get("bundle")
        if type(target) is str and BUNDLE_ID.fullmatch(target):
            return Activate(target)
        return _refuse("bad_bundle", "bundle", target, "a whole id from `casegate bundles`")
    if kind not in ("completion", "staffing", "tick"):
        return _refuse("unknown_event", "_event", kind, "completion, staffing, activate or tick")
    time = _read_time("time", row.get("time"), received_at, bundle)
    if isinstance(time, Refusal):
        return time
    if kind == "tick":
        return Tick(time)
    if kind == "completion":
        id_ = read_id(row.get("id"))
        return _refuse_id("id", row.get("id")) if id_ is None else ReviewEnded(id_, time)
    if "analysts" in row and row["analysts"] is None:
        return StaffingChange(None, time)
    analysts = read_finite(row.get("analysts"))
    if analysts is None or not analysts.is_integer() or not 0 <= analysts <= MAX_ANALYSTS:
        wanted = f"a whole number up to {MAX_ANALYSTS}, or null for the plan"
        return _refuse("bad_analysts", "analysts", row.get("analysts"), wanted)
    return StaffingChange(int(analysts), time)


def _read_time(name: str, value: object, received_at: float, bundle: Bundle) -> float | Refusal:
    time = read_finite(value)
    if time is None and type(value) is str:
        time = read_moment(value, bundle.config.desk.timezone)
    if time is None or time < 0:
        return _refuse("bad_time", name, value, "seconds, or an ISO 8601 date and time")
    # A number is read as epoch milliseconds only if that puts it after the start of training.
    # Otherwise a wrong number could pass for a date, and end every case.
    if time >= LAST_TIME and FIRST_CALENDAR_TIME <= bundle.manifest.history.start <= time / 1000:
        time /= 1000
    if time > received_at + MAX_SECONDS_AHEAD or time >= LAST_TIME:
        detail = f"{name} is {quoted(value)}, over five minutes after the event was received"
        return Refusal("future_time", f"{detail}; check the sender's clock, zone and unit")
    return time


def _refuse_id(name: str, value: object) -> Refusal:
    return _refuse("bad_id", name, value, "a whole number or a short text")


def _refuse(reason: Defect, name: str, value: object, wanted: str) -> Refusal:
    found = "missing" if value is None else quoted(value)
    return Refusal(reason, f"{name} is {found}; send {wanted}")
