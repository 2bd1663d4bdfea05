"""Reads which desk an event is for, and every kind of event but a transaction."""

import math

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
)
from casegate_engine.desk.lists import LIST_ACTIONS, ListChange, Listing, list_key
from casegate_engine.model.bundle.catalog import DESK_NAME
from casegate_engine.model.bundle.format import BUNDLE_ID, Bundle
from casegate_engine.pipeline.refusals import checked_time, refuse, refuse_id
from casegate_engine.pipeline.transactions import read_transaction
from casegate_engine.schema.defaults import DEFAULT_DESK
from casegate_engine.schema.records import ValidationError, Verdict
from casegate_engine.schema.settings import MAX_ANALYSTS, MAX_NAME_LENGTH
from casegate_engine.values.spelling import (
    canonical,
    read_finite,
    read_id,
    read_truth,
)

#: Events that change nothing but the profiles, and the fields that `read_profile_event` needs.
PROFILE_EVENTS = ("label", "remember")
PROFILE_EVENT_FIELDS = ("_event", "transaction", "fraud", "time", "past")
_VERDICTS: dict[str, Verdict] = {"fraud": "fraud", "good": "good"}


def read_desk(name: object) -> str | ValidationError:
    if name is None:
        return DEFAULT_DESK
    if type(name) is str and DESK_NAME.fullmatch(name):
        return name
    return refuse("unknown_desk", "_desk", name, "the name of a published desk")


def addressed(event: bytes, desk: str) -> bytes:
    """Give a JSON object a `_desk` as its last field, and leave its other bytes as they are."""
    start = event.rstrip()[:-1].rstrip()
    return start + b"," * (not start.endswith(b"{")) + b'"_desk":"%s"}' % desk.encode()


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
        return refuse("bad_transaction", "transaction", row["transaction"], wanted)
    if row["_event"] == "remember":
        return Remember()
    if (fraud := read_truth(row["fraud"])) is None:
        return refuse("bad_label", "fraud", row["fraud"], "true or false")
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
        return refuse("bad_bundle", "bundle", target, "a whole id from `casegate bundles`")
    if kind not in ("completion", "staffing", "list", "tick", "clock"):
        wanted = "completion, staffing, list, activate, tick, clock, label or remember"
        return refuse("unknown_event", "_event", kind, wanted)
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
        return refuse("bad_analysts", "analysts", row.get("analysts"), wanted)
    return StaffingChange(int(analysts), time, by)


def _read_list_change(row: Row, time: float, bundle: Bundle) -> ListChange | ValidationError:
    column, value, action = row.get("column"), row.get("value"), row.get("action", "")
    if type(column) is not str or not 0 < len(column.strip()) <= MAX_NAME_LENGTH:
        return refuse("bad_list", "column", column, "the name of one of the transactions' columns")
    if not canonical(value):
        return refuse("bad_list", "value", value, "one text or number")
    key = list_key(column, value)
    if action is None:
        return ListChange(key, None)
    action = action.strip().casefold() if type(action) is str else action
    if action not in LIST_ACTIONS:
        wanted = "approve, decline or review, or null to take the value off"
        return refuse("bad_list", "action", row.get("action"), wanted)
    if not bundle.config.costs:
        return ValidationError("bad_list", f"a list needs [costs] to {action}; train with those")
    until = math.inf if row.get("until") is None else bundle.time_format.read_event(row["until"])
    if until is None or until <= time:
        return refuse("bad_list", "until", row["until"], "a later time, or leave it out")
    return ListChange(key, Listing(column.strip(), action, time, until, read_id(row.get("by"))))


def _read_completion(row: Row, time: float) -> ReviewEnded | ValidationError:
    if (id_ := read_id(row.get("id"))) is None:
        return refuse_id("id", row.get("id"))
    given = row.get("verdict")
    verdict = _VERDICTS.get(given.strip().casefold()) if isinstance(given, str) else None
    if verdict is None and given is not None:
        return refuse("bad_verdict", "verdict", given, "fraud or good, or leave it out")
    return ReviewEnded(id_, time, verdict, read_id(row.get("by")))


def _read_time(
    name: str, value: object, received_at: float, bundle: Bundle
) -> float | ValidationError:
    return checked_time(name, value, bundle.time_format.read_event(value), received_at)
