"""The wall clock of a desk's time zone.

Local time is a count of seconds like the epoch's, moved by the zone's offset. So
`local // DAY` numbers the local day, and `local % DAY` is the time of day.
"""

import math
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from casegate_engine.values.arrays import Floats, Integers

MINUTE = 60
HOUR = 3600
DAY = 86_400
WEEK = 7 * DAY
MONTH = 30 * DAY
MINUTES_A_DAY = 1440
MINUTES_A_WEEK = 7 * MINUTES_A_DAY
# Rates and thresholds are kept for each ten-minute bin. A threshold for every bin earns within
# 0.1% of one for every minute.
BIN_SECONDS = 10 * MINUTE
BINS_A_DAY = DAY // BIN_SECONDS
# Every time zone is a whole number of these from UTC, and changes its offset only on one.
QUARTER_HOUR = 15 * MINUTE
WEEKDAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
EPOCH = date(1970, 1, 1)
_EPOCH_AFTER_MONDAY = EPOCH.weekday() * DAY
#: When the first Monday after the epoch begins, in UTC.
FIRST_MONDAY = WEEK - _EPOCH_AFTER_MONDAY
# Earlier times (before March 1973) are taken as counted from an origin of the user's own.
FIRST_CALENDAR_TIME = 1e8
# Later times (after the year 5000) cannot be in seconds.
LAST_TIME = 1e11


@lru_cache(maxsize=1024)
def _offset(zone: str, quarter: int) -> float:
    offset = datetime.fromtimestamp(quarter * QUARTER_HOUR, ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0


def minute_of_week(time: float, zone: str) -> int:
    """From Monday's midnight. Modulo the minutes of a day, it is the minute of the day."""
    return int((local_time(time, zone) + _EPOCH_AFTER_MONDAY) % WEEK // MINUTE)


def local_minutes_from_monday(time: float, zone: str) -> float:
    """From the Monday before the epoch, so that it keeps rising."""
    return (local_time(time, zone) + _EPOCH_AFTER_MONDAY) / MINUTE


def seconds_of_week(times: Floats, zone: str) -> Floats:
    return (local_times(times, zone) + _EPOCH_AFTER_MONDAY) % WEEK


def weekdays_of(days: Integers) -> Integers:
    """0 for Monday, from local day numbers."""
    return (days + EPOCH.weekday()) % 7


def local_time(time: float, zone: str) -> float:
    return time + _offset(zone, int(time // QUARTER_HOUR))


def local_times(times: Floats, zone: str) -> Floats:
    if zone == "UTC":
        return times + 0.0
    quarters, which = np.unique(times // QUARTER_HOUR, return_inverse=True)
    offsets = np.array([_offset(zone, int(quarter)) for quarter in quarters])
    return np.asarray(times + offsets[which])


def day_name(day: int) -> str:
    """A date where the history has real dates, and otherwise the day's number."""
    if day * DAY < FIRST_CALENDAR_TIME:
        return str(day)
    return (EPOCH + timedelta(days=day)).isoformat()


def duration(seconds: float) -> str:
    """In whole units, of which there are at least two: "90 minutes", or "3 days"."""
    units = (("day", DAY), ("hour", HOUR), ("minute", MINUTE))
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("second", 1))
    count = math.floor(seconds / size)
    return f"{count} {unit}{'' if count == 1 else 's'}"
