"""The checks and the words by which any kind of event is refused."""

from casegate_engine.schema.records import Defect, ValidationError
from casegate_engine.values.daytime import LAST_TIME
from casegate_engine.values.errors import quoted

MAX_SECONDS_AHEAD = 300


def checked_time(
    name: str, value: object, time: float | None, received_at: float
) -> float | ValidationError:
    if time is None or time < 0:
        return refuse("bad_time", name, value, "seconds, or an ISO 8601 date and time")
    if time > received_at + MAX_SECONDS_AHEAD or time >= LAST_TIME:
        detail = f"{name} is {quoted(value)}, over five minutes after the event was received"
        return ValidationError("future_time", f"{detail}; check the sender's clock, zone and unit")
    return time


def refuse_id(name: str, value: object) -> ValidationError:
    return refuse("bad_id", name, value, "a whole number or a short text")


def refuse(reason: Defect, name: str, value: object, wanted: str) -> ValidationError:
    found = "missing" if value is None else quoted(value)
    return ValidationError(reason, f"{name} is {found}; send {wanted}")
