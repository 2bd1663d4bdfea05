"""Decoded fields -> events that a desk can act on, or the reason why not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casegate_engine.decoding.fields import Rows, as_values
from casegate_engine.decoding.formats import PassedOver
from casegate_engine.decoding.json_object import Row, parse
from casegate_engine.desk.inputs import (
    Activate,
    Event,
    Label,
    Remember,
    ReviewEnded,
    SetClock,
    StaffingChange,
    Tick,
    Transaction,
)
from casegate_engine.desk.lists import LIST_ACTIONS, ListChange, Listing, list_key
from casegate_engine.model.bundle.catalog import DESK_NAME
from casegate_engine.model.bundle.format import BUNDLE_ID, Bundle
from casegate_engine.schema.config import MAX_ANALYSTS, MAX_NAME_LENGTH
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.records import Defect, ValidationError, Verdict
from casegate_engine.schema.rules import has_action
from casegate_engine.values.arrays import Cells, Flags, Floats, Integers, Table
from casegate_engine.values.cells import as_numbers
from casegate_engine.values.daytime import LAST_TIME
from casegate_engine.values.errors import quoted
from casegate_engine.values.spelling import (
    DecimalMark,
    canonical,
    column_key,
    read_finite,
    read_id,
    read_truth,
)

MAX_SECONDS_AHEAD = 300
#: Events that change nothing but the profiles, and the fields that `read_profile_event` needs.
PROFILE_EVENTS = ("label", "remember")
PROFILE_EVENT_FIELDS = ("_event", "transaction", "fraud", "time", "past")
_SKIPPED = PassedOver("skipped")
_VERDICTS: dict[str, Verdict] = {"fraud": "fraud", "good": "good"}


def read_desk(name: object) -> str | ValidationError:
    if name is None:
        return DEFAULT_DESK
    if type(name) is str and DESK_NAME.fullmatch(name):
        return name
    return _refuse("unknown_desk", "_desk", name, "the name of a published desk")


def addressed(event: bytes, desk: str) -> bytes:
    """Give a JSON object a `_desk` as its last field, and leave its other bytes as they are."""
    start = event.rstrip()[:-1].rstrip()
    return start + b"," * (not start.endswith(b"{")) + b'"_desk":"%s"}' % desk.encode()


@dataclass(frozen=True)
class Transactions:
    """The values of some rows that a desk needs. Those of a refused row mean nothing."""

    ids: list[str]
    times: Floats
    amounts: Floats
    #: The user's own, or zeros.
    probabilities: Floats
    #: The place of the rule that each matches.
    matches: Integers
    #: By row, those that are refused or that a rule skips.
    errors: dict[int, ValidationError | PassedOver]


def read_transactions(rows: Rows, received_at: Floats, bundle: Bundle) -> Transactions:
    """Check the id, time and amount of each row, and its probability if the user supplies those."""
    columns = bundle.config.columns
    names = columns.id, columns.amount, columns.currency, columns.probability, *columns.times
    raw = [rows.column(name) if name else np.zeros(len(rows)) for name in names]
    ids, amounts = _read_ids(raw[0]), _read_amounts(rows, bundle)
    matches = bundle.rule_matches(rows, amounts)
    is_skipped = has_action(bundle.config.rules, matches, "skip")
    probabilities, times, plain = _read_plainly(rows, amounts, received_at, bundle)
    if not all(ids):
        plain &= np.array(list(map(bool, ids)), bool)
    errors: dict[int, ValidationError | PassedOver]
    errors = dict.fromkeys(np.flatnonzero(is_skipped).tolist(), _SKIPPED)
    others = np.flatnonzero(~plain & ~is_skipped)
    checked = zip(others.tolist(), *(as_values(cells[others]) for cells in raw), strict=True)
    for row, id_, written, currency, probability, *time in checked:
        probability = 0.0 if rows.wrapped[row] else probability
        amount = _checked_amount(amounts.item(row), written, currency, bundle)
        found = _read_numbers(time, amount, probability, received_at[row], bundle)
        if not ids[row]:
            errors[row] = _refuse_id(columns.id, id_)
        elif isinstance(found, ValidationError):
            errors[row] = found
        else:
            times[row], _, probabilities[row] = found
    return Transactions(ids, times, amounts, probabilities, matches, errors)


def plain_times(rows: Rows, received_at: float, bundle: Bundle) -> Floats:
    """The time of each row that is sound at a glance. One with NaN must be read in full."""
    _, times, plain = _read_plainly(rows, _read_amounts(rows, bundle), received_at, bundle)
    return np.where(
        plain & _are_whole(_plain_numbers(rows.column(bundle.config.columns.id))), times, np.nan
    )


def _read_plainly(
    rows: Rows, amounts: Floats, received_at: Floats | float, bundle: Bundle
) -> tuple[Floats, Floats, Flags]:
    """The probabilities and times, and the rows in which all are plain numbers in range."""
    columns = bundle.config.columns
    probabilities, times = (
        _plain_numbers(rows.column(name)) if name else np.zeros(len(rows))
        for name in (columns.probability, columns.times[0])
    )
    probabilities[rows.wrapped] = 0.0  # A label or a remembered transaction needs none.
    plain = (times >= 0) & (times <= received_at) & (times < LAST_TIME)
    plain &= bundle.time_format.unit is None and len(columns.times) == 1
    plain &= np.isfinite(amounts) & (probabilities >= 0) & (probabilities <= 1)
    return probabilities, times, plain


@dataclass(frozen=True)
class OneRow:
    """A parsed event, as a table."""

    row: Row
    prefix: str = ""

    def __len__(self) -> int:
        return 1

    def value(self, name: str | None) -> object:
        return self.row.get(column_key(self.prefix + name)) if name else None

    def column(self, name: str) -> Cells:
        if type(value := self.value(name)) is float:
            return np.array([value])
        return np.fromiter([value], object, 1)


def read_transaction(
    row: Row, received_at: float, bundle: Bundle, *, wrapped: bool = False
) -> Transaction | ValidationError | PassedOver:
    """Check one parsed event, as `read_transactions` checks many."""
    columns, rules = bundle.config.columns, bundle.config.rules
    one = OneRow(row, "transaction." * wrapped)
    written, currency = one.value(columns.amount), one.value(columns.currency)
    if columns.currency:
        money = _read_amounts(one, bundle).item()
    else:  # The same, without the cost of arrays.
        number = read_finite(written, _amount_mark(bundle))
        money = math.nan if number is None else columns.scaled(number)
    rule = [*rules, None][bundle.rule_matches(one, np.array([money]))[0]] if rules else None
    if rule and rule.action == "skip":
        return _SKIPPED
    if (id_ := read_id(one.value(columns.id))) is None:
        return _refuse_id(columns.id, one.value(columns.id))
    amount = _checked_amount(money, written, currency, bundle)
    probability = one.value(columns.probability) if columns.probability and not wrapped else 0.0
    found = _read_numbers(
        [*map(one.value, columns.times)], amount, probability, received_at, bundle
    )
    return found if isinstance(found, ValidationError) else Transaction(id_, *found, rule=rule)


def _amount_mark(bundle: Bundle) -> DecimalMark | None:
    return bundle.manifest.spelling.decimals.get(column_key(bundle.config.columns.amount))


def _read_amounts(table: Table, bundle: Bundle) -> Floats:
    """In the desk's currency. One that cannot be read or converted is not finite."""
    columns = bundle.config.columns
    numbers = as_numbers(table.column(columns.amount), _amount_mark(bundle))
    with np.errstate(over="ignore"):
        return bundle.config.converted(columns.scaled(numbers), bundle.config.exchange_rates(table))


def _checked_amount(
    amount: float, written: object, currency: object, bundle: Bundle
) -> float | ValidationError:
    if math.isfinite(amount):
        return amount
    config = bundle.config
    if config.columns.currency and math.isnan(config.exchange_rate(currency)):
        wanted = "a currency that has a rate under [currencies], or add its rate and train again"
        return _refuse("bad_currency", config.columns.currency, currency, wanted)
    return _refuse("bad_amount", config.columns.amount, written, "a number such as 1234.5")


def _read_ids(cells: Cells) -> list[str]:
    """One that cannot be read is empty."""
    if cells.dtype != object and _are_whole(cells).all():
        return list(map(str, cells.astype(np.int64).tolist()))
    return [read_id(value) or "" for value in cells.tolist()]


def _are_whole(numbers: Floats) -> Flags:
    return np.asarray((abs(numbers) < 2**53) & (numbers == np.floor(numbers)))


def _plain_numbers(cells: Cells) -> Floats:
    """A copy, with NaN for whatever is not a float already."""
    if cells.dtype != object:
        return cells.copy()
    return np.array([each if type(each) is float else np.nan for each in cells.tolist()], float)


def _read_numbers(
    time: Sequence[object],
    amount: float | ValidationError,
    probability: object,
    received_at: float,
    bundle: Bundle,
) -> tuple[float, float, float] | ValidationError:
    columns, decimals = bundle.config.columns, bundle.manifest.spelling.decimals
    name, shown = " and ".join(columns.times), time if len(time) > 1 else time[0]
    seconds = _checked_time(name, shown, bundle.time_format.read_transaction(time), received_at)
    if isinstance(seconds, ValidationError):
        return seconds
    if isinstance(amount, ValidationError):
        return amount
    name = columns.probability or ""
    chance = read_finite(probability, decimals.get(column_key(name)))
    if chance is None or not 0 <= chance <= 1:
        return _refuse("bad_probability", name, probability, "a number from 0 to 1")
    return seconds, amount, chance


def read_alone(
    raw: bytes, row: Row, received_at: float, bundle: Bundle
) -> Event | Remember | Label | ValidationError | PassedOver:
    """Check one parsed event of any kind, as the desk checks them in a batch."""
    if row.get("_event") is None:
        return read_transaction(row, received_at, bundle)
    if row["_event"] not in PROFILE_EVENTS:
        return read_control(raw, received_at, bundle)
    outer_fields = {name: row.get(name) for name in PROFILE_EVENT_FIELDS}
    if isinstance(outer := read_profile_event(outer_fields, received_at, bundle), ValidationError):
        return outer
    inner = read_transaction(row, received_at, bundle, wrapped=True)
    return inner if isinstance(inner, ValidationError) else outer


def read_profile_event(
    row: Row, received_at: float, bundle: Bundle
) -> Remember | Label | ValidationError:
    """Read the fields around the transaction in a `remember` or a `label` event."""
    if type(row["transaction"]) is not dict:
        wanted = "the transaction as an object, as it was first sent"
        return _refuse("bad_transaction", "transaction", row["transaction"], wanted)
    if row["_event"] == "remember":
        return Remember()
    if (fraud := read_truth(row["fraud"])) is None:
        return _refuse("bad_label", "fraud", row["fraud"], "true or false")
    time = _read_time("time", row["time"], received_at, bundle)
    return time if isinstance(time, ValidationError) else Label(fraud, time, row["past"] is True)


def read_control(raw: bytes, received_at: float, bundle: Bundle) -> Event | ValidationError:
    """Read an event that has an `_event` key, and is not one of `PROFILE_EVENTS`."""
    row = parse(raw)
    if isinstance(row, ValidationError):
        return row
    kind = row.get("_event")
    if kind == "activate":
        target = row.get("bundle")
        if type(target) is str and BUNDLE_ID.fullmatch(target):
            return Activate(target)
        return _refuse("bad_bundle", "bundle", target, "a whole id from `casegate bundles`")
    if kind not in ("completion", "staffing", "list", "tick", "clock"):
        wanted = "completion, staffing, list, activate, tick, clock, label or remember"
        return _refuse("unknown_event", "_event", kind, wanted)
    time = _read_time("time", row.get("time"), received_at, bundle)
    if isinstance(time, ValidationError):
        return time
    if kind in ("tick", "clock"):
        return Tick(time) if kind == "tick" else SetClock(time)
    if kind == "completion":
        return _read_completion(row, time)
    if kind == "list":
        return _read_list_change(row, time, bundle)
    return _read_staffing(row, time)


def _read_staffing(row: Row, time: float) -> StaffingChange | ValidationError:
    by = read_id(row.get("by"))
    if "analysts" in row and row["analysts"] is None:
        return StaffingChange(None, time, by)
    analysts = read_finite(row.get("analysts"))
    if analysts is None or not analysts.is_integer() or not 0 <= analysts <= MAX_ANALYSTS:
        wanted = f"a whole number up to {MAX_ANALYSTS}, or null for the plan"
        return _refuse("bad_analysts", "analysts", row.get("analysts"), wanted)
    return StaffingChange(int(analysts), time, by)


def _read_list_change(row: Row, time: float, bundle: Bundle) -> ListChange | ValidationError:
    column, value, action = row.get("column"), row.get("value"), row.get("action", "")
    if type(column) is not str or not 0 < len(column.strip()) <= MAX_NAME_LENGTH:
        return _refuse("bad_list", "column", column, "the name of one of the transactions' columns")
    if not canonical(value):
        return _refuse("bad_list", "value", value, "one text or number")
    key = list_key(column, value)
    if action is None:
        return ListChange(key, None)
    action = action.strip().casefold() if type(action) is str else action
    if action not in LIST_ACTIONS:
        wanted = "approve, decline or review, or null to take the value off"
        return _refuse("bad_list", "action", row.get("action"), wanted)
    if not bundle.config.costs:
        return ValidationError("bad_list", f"a list needs [costs] to {action}; train with those")
    until = math.inf if row.get("until") is None else bundle.time_format.read_event(row["until"])
    if until is None or until <= time:
        return _refuse("bad_list", "until", row["until"], "a later time, or leave it out")
    return ListChange(key, Listing(column.strip(), action, time, until, read_id(row.get("by"))))


def _read_completion(row: Row, time: float) -> ReviewEnded | ValidationError:
    if (id_ := read_id(row.get("id"))) is None:
        return _refuse_id("id", row.get("id"))
    given = row.get("verdict")
    verdict = _VERDICTS.get(given.strip().casefold()) if isinstance(given, str) else None
    if verdict is None and given is not None:
        return _refuse("bad_verdict", "verdict", given, "fraud or good, or leave it out")
    return ReviewEnded(id_, time, verdict, read_id(row.get("by")))


def _read_time(
    name: str, value: object, received_at: float, bundle: Bundle
) -> float | ValidationError:
    return _checked_time(name, value, bundle.time_format.read_event(value), received_at)


def _checked_time(
    name: str, value: object, time: float | None, received_at: float
) -> float | ValidationError:
    if time is None or time < 0:
        return _refuse("bad_time", name, value, "seconds, or an ISO 8601 date and time")
    if time > received_at + MAX_SECONDS_AHEAD or time >= LAST_TIME:
        detail = f"{name} is {quoted(value)}, over five minutes after the event was received"
        return ValidationError("future_time", f"{detail}; check the sender's clock, zone and unit")
    return time


def _refuse_id(name: str, value: object) -> ValidationError:
    return _refuse("bad_id", name, value, "a whole number or a short text")


def _refuse(reason: Defect, name: str, value: object, wanted: str) -> ValidationError:
    found = "missing" if value is None else quoted(value)
    return ValidationError(reason, f"{name} is {found}; send {wanted}")
