"""How people write dates and times, in one column or spread over several."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from casegate_engine.values.daytime import DAY, EPOCH, HOUR, MINUTE
from casegate_engine.values.spelling import Clock, DateOrder, as_typed, read_finite

# Java writes the zone's name after the offset.
_NAMED_ZONE = re.compile(r"(.{1,60})\[([A-Za-z0-9_/+:-]{1,60})\]")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:(?:t|,? +)(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)?)?"
    r" ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)


def read_moment(text: str, zone: str, order: DateOrder | None = None) -> float | None:
    """Read a date and time as epoch seconds. One written without a zone is in `zone`."""
    text = text.strip()
    named = _NAMED_ZONE.fullmatch(text) if text.endswith("]") else None
    try:
        moment = datetime.fromisoformat(named[1] if named else text)
    except ValueError:
        orders: tuple[DateOrder, ...] = (order,) if order else ("day-first", "month-first")
        readings = {found for each in orders if (found := _local_spelling(text, each))}
        if len(readings) != 1:
            return None
        moment = readings.pop()
    if not moment.tzinfo:
        try:
            moment = moment.replace(tzinfo=ZoneInfo(named[2] if named else zone))
        except (ZoneInfoNotFoundError, ValueError, OSError):
            return None
    return moment.timestamp()


def read_spread_time(
    values: Sequence[object], zone: str, order: DateOrder | None, clock: Clock | None
) -> float | None:
    """Read a time from several columns: the day in one or three, and then the time of day.

    `clock` says what a time of day means where it is one number.
    """
    if not all(type(each) in (str, int, float) for each in values):
        return None
    width = 3 if len(values) >= 3 and 1900 <= (read_finite(values[0]) or 0) <= 2200 else 1
    day, of_day = _day(tuple(values[:width]), order), _time_of_day(values[width:], clock)
    return read_moment(f"{day} {of_day}", zone) if day and of_day else None


@lru_cache(maxsize=4096)
def _day(values: tuple[object, ...], order: DateOrder | None) -> date | None:
    """From a year, a month and a day; or a date, a number such as 20240401, or a day's number."""
    with suppress(ValueError, OverflowError):
        if len(values) == 3:
            year, month, day = (str(each).strip().removesuffix(".0").lower() for each in values)
            return date(
                int(year), int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day)
            )
        number = read_finite(values[0])
        if number is not None and number.is_integer():
            is_date = number > 19_000_000
            return date.fromisoformat(str(int(number))) if is_date else EPOCH + timedelta(number)
        # A date may come with a time of midnight and a zone, which mean nothing here.
        text = re.sub(r"[T ]\d\d?:.*", "", str(values[0])[:100].strip())
        if (seconds := read_moment(text, "UTC", order)) is not None:
            return EPOCH + timedelta(seconds // DAY)
    return None


def _time_of_day(values: Sequence[object], clock: Clock | None) -> str | None:
    numbers = [number for each in values if (number := read_finite(each)) is not None]
    if len(values) == 1 and not numbers:
        return str(values[0]).strip()
    if len(numbers) < len(values) or len(numbers) > 3 or min(numbers, default=0) < 0:
        return None
    if len(numbers) == 1 and clock in ("hhmmss", "hhmm"):
        digits = numbers[0] * (100 if clock == "hhmm" else 1)
        numbers = [digits // 10_000, digits // 100 % 100, digits % 100]
    elif len(numbers) == 1:
        unit = {"days": DAY, "minutes": MINUTE, "seconds": 1}.get(clock or "", HOUR)
        seconds = round(numbers[0] * unit, 3)
        numbers = [seconds // HOUR, seconds % HOUR // MINUTE, seconds % MINUTE]
    hour, minute, second = (*numbers, 0, 0, 0)[:3]
    return f"{hour:02.0f}:{minute:02.0f}:{second:09.6f}" if hour % 1 == minute % 1 == 0 else None


def _local_spelling(text: str, order: DateOrder) -> datetime | None:
    match = _MOMENT.fullmatch(as_typed(text).strip().lower())
    if not match:
        return None
    first, second, third, hour, minute, seconds, fraction, half, offset = match.groups("")
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "month-first" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if half and int(hour) > 12:
        return None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    try:
        return datetime(
            int(year) + 2000 * (len(year) == 2),
            int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
            int(day),
            hours,
            int(minute or 0),
            int(seconds or 0),
            int(fraction.ljust(6, "0")[:6]),
            _zone(offset),
        )
    except ValueError:
        return None


def _zone(text: str) -> tzinfo | None:
    digits = re.sub("[^0-9]", "", text)
    if not digits:
        return UTC if text else None
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return timezone(-offset if "-" in text else offset)
