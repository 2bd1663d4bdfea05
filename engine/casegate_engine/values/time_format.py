"""How one history writes its times, by which its rows and its desk's live events are both read.

`timestamps` knows the ways to write a date, and `daytime` what a time means on a wall clock.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from casegate_engine.values.daytime import DAY, FIRST_CALENDAR_TIME, HOUR, LAST_TIME, MINUTE
from casegate_engine.values.spelling import Clock, DateOrder, DecimalMark, TimeUnit, read_finite
from casegate_engine.values.timestamps import read_moment, read_spread_time

#: The units in which a file may count time from an origin of its own.
COUNTED_UNITS: dict[TimeUnit | None, int] = {"minutes": MINUTE, "hours": HOUR, "days": DAY}
_SPREADSHEET_ORIGIN = datetime(1899, 12, 30)
_LAST_SPREADSHEET_DAY = 100_000
# A time in milliseconds from the history's own origin is told from one in seconds by being this
# many times the history's end. That is about the square root of a thousand.
_MILLISECONDS_FROM = 30


@dataclass(frozen=True)
class TimeFormat:
    """Its methods return seconds, or None for what is not a time."""

    zone: str
    date_order: DateOrder | None = None
    #: None for seconds.
    unit: TimeUnit | None = None
    clock: Clock | None = None
    decimal: DecimalMark | None = None
    #: The history's first and last times, by which the unit of a live number is told.
    start: float = 0.0
    end: float = LAST_TIME

    def read_row(self, values: Sequence[object]) -> float | None:
        """Read the columns of a time that is written exactly as this format says."""
        if len(values) > 1:
            return read_spread_time(values, self.zone, self.date_order, self.clock)
        if isinstance(value := values[0], str):
            return read_moment(value, self.zone, self.date_order)
        if not isinstance(value, int | float):
            return None
        if self.unit == "spreadsheet":
            with suppress(ValueError, OverflowError):
                moment = _SPREADSHEET_ORIGIN + timedelta(seconds=round(value * DAY))
                return moment.replace(tzinfo=ZoneInfo(self.zone)).timestamp()
            return None
        return (
            value / 1000 if self.unit == "milliseconds" else value * COUNTED_UNITS.get(self.unit, 1)
        )

    def read_transaction(self, values: Sequence[object]) -> float | None:
        """A live transaction may be written as the history was, or as any other event is."""
        if len(values) > 1:
            return self.read_row(values)
        if type(text := values[0]) is str and ":" in text:  # Trying it as a number takes long.
            return self._read_date(text)
        if (number := read_finite(values[0], self.decimal)) is None:
            return self.read_event(values[0])
        return self.read_row([number]) if self._is_in_unit(number) else self.read_event(number)

    def read_event(self, value: object) -> float | None:
        """Read seconds, epoch milliseconds down to nanoseconds, or a date and time."""
        time = read_finite(value)
        if time is None and type(value) is str:
            return self._read_date(value)
        if time is None or time < LAST_TIME:
            return time
        # A finer unit is taken only if that puts the time after the start of training. Otherwise a
        # wrong number could pass for a date.
        for seconds in (time / 1e3, time / 1e6, time / 1e9):
            if FIRST_CALENDAR_TIME <= self.start <= seconds < LAST_TIME:
                return seconds
        return time

    def _read_date(self, text: str) -> float | None:
        time = read_moment(text, self.zone, self.date_order)
        return read_moment(text, self.zone) if time is None and self.date_order else time

    def _is_in_unit(self, number: float) -> bool:
        """Whether its size shows that a number is in the history's unit, and not in seconds."""
        if self.unit == "spreadsheet":
            return 0 < number < _LAST_SPREADSHEET_DAY
        if self.unit == "milliseconds":
            return number > _MILLISECONDS_FROM * self.end
        return self.unit in COUNTED_UNITS and number < FIRST_CALENDAR_TIME
