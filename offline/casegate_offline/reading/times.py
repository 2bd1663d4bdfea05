"""A column of times -> seconds, and the days that the user asks for."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from casegate_engine.arrays import Cells, Flags, Floats
from casegate_engine.daytime import DAY, EPOCH, LAST_TIME, local_times
from casegate_engine.errors import CasegateError, quoted
from casegate_engine.spelling import DateOrder, read_moment
from casegate_offline.reading.spelling import Spelling

_YEAR_2200 = 7.3e9
_SPREADSHEET_EPOCH = 25_569
_DAY_OR_MONTH_FIRST = re.compile(r"\s*(?:[A-Za-z]{3,9},? )?(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d+)")


def read_times(cells: Cells, zone: str, spelling: Spelling, where: str) -> Floats:
    """Seconds, with NaN for a value that is not a time. `where` names the column in messages."""
    if cells.dtype != object and spelling.time_unit == "spreadsheet":
        seconds = ((cells.astype(float) - _SPREADSHEET_EPOCH) * DAY).round()
        cells = np.datetime_as_string(seconds.astype("datetime64[s]")).astype(object)
    if cells.dtype == object:
        texts = set(cells.tolist()) - {None}
        order = spelling.date_order or _date_order(texts, where)
        readings = {text: read_moment(text, zone, order) for text in texts}
        times = np.array(list(map(readings.get, cells)), float)
    else:
        times = cells.astype(float) / _per_second(cells[np.isfinite(cells)], spelling, where)
    return np.where((times >= 0) & (times < LAST_TIME), times, np.nan)


def _per_second(numbers: Floats, spelling: Spelling, where: str) -> float:
    if spelling.time_unit or not len(numbers):
        return 1000.0 if spelling.time_unit == "milliseconds" else 1.0
    typical, scale = float(np.median(numbers)), 1.0
    while typical / scale >= LAST_TIME:
        scale *= 1000
    round_thousands = scale == 1 and len(np.unique(numbers)) >= 20 and not (numbers % 1000).any()
    # A spreadsheet counts days since 1900, with the time of day as a long fraction.
    serial = 30_000 < typical < 60_000 and np.mean(numbers != numbers.round()) > 0.5
    serial = serial and np.ptp(numbers) < 5000
    digits = 1.99e11 < typical < 2.1e11 or typical / scale > _YEAR_2200  # As 202404011730.
    if round_thousands or serial or digits:
        raise CasegateError(
            f"{where} holds numbers such as {typical:.12g}, whose unit is unclear. Give "
            "--time-unit seconds, milliseconds or spreadsheet, or write 2018-04-01T13:30:00."
        )
    return scale


def _date_order(texts: set[str], where: str) -> DateOrder | None:
    found = [match for text in texts if (match := _DAY_OR_MONTH_FIRST.match(text))]
    if len({m[4] for m in found if len(m[4]) == 2}) > max(2, len({m[1] for m in found})):
        raise CasegateError(
            f"{where} holds {quoted(min(m.string for m in found))}, which seems to begin with the "
            "year. Write years with four digits."
        )
    day_first = min((m.string for m in found if int(m[1]) > 12 >= int(m[3])), default=None)
    month_first = min((m.string for m in found if int(m[3]) > 12 >= int(m[1])), default=None)
    if bool(day_first) != bool(month_first):
        return "day-first" if day_first else "month-first"
    doubtful = min((m.string for m in found if int(m[1]) != int(m[3])), default=None)
    if doubtful is None:
        return None
    cause = f"both {quoted(day_first)} and {quoted(month_first)}" if day_first else quoted(doubtful)
    raise CasegateError(
        f"{where} holds {cause}, so the order of day and month is unclear. Give "
        "--date-order day-first or --date-order month-first."
    )


@dataclass(frozen=True)
class DayRange:
    """Both ends are included. Dates are local; day numbers are `time // 86400`."""

    first: float
    last: float
    local: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        start, dots, end = (part.strip() for part in text.partition(".."))
        end = end if dots else start
        local = "-" in text

        def day(part: str, default: float) -> float:
            if not part:
                return default
            return (date.fromisoformat(part) - EPOCH).days if local else int(part)

        try:
            days = cls(day(start, -np.inf), day(end, np.inf), local)
            if days.first <= days.last:
                return days
        except ValueError:
            pass
        raise CasegateError(
            f"--days is {quoted(text)}. Write the first and the last day, as 1..14 or "
            "2018-04-01..2018-04-14."
        )

    def holds(self, times: Floats, zone: str) -> Flags:
        days = (local_times(times, zone) if self.local else times) // DAY
        return (days >= self.first) & (days <= self.last)
