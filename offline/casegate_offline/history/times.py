"""A history's time, in one column or several -> seconds, and how it was written."""

import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import attrgetter

import numpy as np

from casegate_engine.decoding.fields import as_values
from casegate_engine.schema.settings import LearnedSpelling, Spelling
from casegate_engine.values.arrays import Cells, Flags, Floats
from casegate_engine.values.daytime import DAY, LAST_TIME
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import Clock, DateOrder
from casegate_engine.values.time_format import COUNTED_UNITS, TimeFormat
from casegate_offline.history.files.pieces import Stored, by_pieces, spans, spread

_YEAR_2200 = 7.3e9
_ROWS_EXAMINED = 1_000_000
_ROWS_TO_JUDGE_BY, _LEAST_STRAY_SECONDS = 100, 3 * DAY
# A date such as "3/4/2024" or "Wed, 3. 4. 24".
_DAY_OR_MONTH_FIRST = re.compile(
    r"\s*(?:[A-Za-z]{3,9},? )?(?P<first>\d{1,2})[-/.] ?(?P<second>\d{1,2})[-/.] ?(?P<year>\d+)"
)


def read_times(
    columns: Sequence[Stored],
    zone: str,
    spelling: Spelling,
    where: str,
    known: LearnedSpelling | None = None,
) -> tuple[Floats, LearnedSpelling]:
    """Seconds, with NaN for what is not a time. `where` names the columns in messages.

    `known` is how a bundle's history wrote its times, which settles what this file cannot.
    """
    known, cells = known or LearnedSpelling(), columns[0]
    order = unit = clock = None
    if cells.dtype == object:
        order = _date_order(_dates_in(cells), spelling.date_order, known.date_order, where)
    if len(columns) in (2, 4) and columns[-1].dtype != object:
        clock = known.clock or _clock(columns[-1][spread(len(cells), _ROWS_EXAMINED)])
    is_number = len(columns) == 1 and cells.dtype != object
    if is_number:
        unit = spelling.time_unit or (known.time_unit if known.time_unit in COUNTED_UNITS else None)
    if is_number and unit is None:
        some = cells[spread(len(cells), _ROWS_EXAMINED)]
        times = cells[:] / _units_per_second(some[np.isfinite(some)], where)
    else:
        read = partial(_read_piece, TimeFormat(zone, order, unit, clock), columns)
        times = by_pieces(read, len(cells))
    times[(times < 0) | (times >= LAST_TIME)] = np.nan
    return times, LearnedSpelling({}, order, None if unit == "seconds" else unit, clock)


def _read_piece(time_format: TimeFormat, columns: Sequence[Stored], span: slice) -> Floats:
    rows = zip(*(as_values(cells[span]) for cells in columns), strict=True)
    return np.array(list(map(cache(time_format.read_row), rows)), float)


def strays(times: Floats, counted: Flags) -> Flags:
    """A few times that lie far beyond all the others. They would move every window of days."""
    ordered = times[counted & ~np.isnan(times)]
    ordered.sort()
    few, gaps = max(3, len(ordered) // 1000), np.diff(ordered)
    if len(ordered) < _ROWS_TO_JUDGE_BY:
        return np.zeros(len(times), bool)
    wide = np.flatnonzero(gaps > max(_LEAST_STRAY_SECONDS, 3 * gaps[few:-few].max()))
    first = ordered[wide[wide < few].max(initial=-1) + 1]
    last = ordered[wide[wide >= few].min(initial=len(gaps))]
    return np.asarray((times < first) | (times > last))


def is_clock_digits(numbers: Floats, width: int) -> bool:
    """Whether nearly all are times of day in so many digits, as 143005 is in six."""
    digits = numbers * 100 ** (3 - width // 2)
    fits = (
        (numbers % 1 == 0) & (digits < 240_000) & (digits % 100 < 60) & (digits // 100 % 100 < 60)
    )
    return bool(len(numbers) and np.mean(fits) > 0.99)


def is_spreadsheet_serial(numbers: Floats) -> bool:
    """A spreadsheet counts days since 1900, with the time of day as a long fraction."""
    in_range = 30_000 < np.median(numbers) < 60_000 and np.ptp(numbers) < 5000
    return bool(in_range and np.mean(numbers != numbers.round()) > 0.5)


def _clock(cells: Cells) -> Clock:
    """What a column of numbers means as a time of day."""
    numbers = cells[np.isfinite(cells)].astype(float)
    highest = float(np.quantile(numbers, 0.99)) if len(numbers) else 0.0
    if highest <= 24:
        return "days" if highest < 1 and (numbers % 1).any() else "hours"
    if is_clock_digits(numbers, 4):
        return "hhmm"
    if is_clock_digits(numbers, 6):
        return "hhmmss"
    return "minutes" if highest <= 1440 else "seconds"


def _units_per_second(numbers: Floats, where: str) -> float:
    """Infer how many of these numbers' units make a second, or refuse if that is unclear."""
    if not len(numbers):
        return 1.0
    # Refuse times of day written as HHMMSS. A few values, or round ones, would fit by chance.
    if (
        len(np.unique(numbers % 100)) > 20
        and numbers.max() > 10_000
        and is_clock_digits(numbers, 6)
    ):
        raise CasegateError(
            f"{where} holds numbers such as {numbers.max():.0f}, which look like times of day. "
            'Name the dates too, as `time = ["date", "clock"]`, or give --time-unit seconds.'
        )
    typical, scale = float(np.median(numbers)), 1.0
    while typical / scale >= LAST_TIME:
        scale *= 1000
    round_thousands = scale == 1 and len(np.unique(numbers)) >= 20 and not (numbers % 1000).any()
    digits = 1.99e11 < typical < 2.1e11 or typical / scale > _YEAR_2200  # As 202404011730.
    if round_thousands or is_spreadsheet_serial(numbers) or digits:
        raise CasegateError(
            f"{where} holds numbers such as {typical:.12g}, whose unit is unclear. Give "
            "--time-unit seconds, milliseconds or spreadsheet, or write 2018-04-01T13:30:00."
        )
    return scale


def _dates_in(cells: Stored) -> list[re.Match[str]]:
    """One text for each date that begins with its day or its month."""
    dates: dict[str, re.Match[str]] = {}
    for span in spans(len(cells)):
        for match in filter(None, map(_DAY_OR_MONTH_FIRST.match, set(cells[span]) - {None})):
            dates[match[0]] = min(match, dates.get(match[0], match), key=attrgetter("string"))
    return list(dates.values())


def _date_order(
    found: list[re.Match[str]], declared: DateOrder | None, fallback: DateOrder | None, where: str
) -> DateOrder | None:
    """Whether the day or the month comes first. A number over 12 in either place settles it."""
    if declared or not found:
        return declared if found else None
    # The first field is probably the year if it varies less than a two-digit last field does.
    short_years = {each["year"] for each in found if len(each["year"]) == 2}
    if len(short_years) > max(2, len({each["first"] for each in found})):
        raise CasegateError(
            f"{where} holds {quoted(min(each.string for each in found))}, which seems to begin "
            "with the year. Write years with four digits."
        )

    def example(fits: Callable[[int, int], bool]) -> str | None:
        fitting = (each for each in found if fits(int(each["first"]), int(each["second"])))
        return min((each.string for each in fitting), default=None)

    day_first = example(lambda first, second: first > 12 >= second)
    month_first = example(lambda first, second: second > 12 >= first)
    if bool(day_first) != bool(month_first):
        return "day-first" if day_first else "month-first"
    doubtful = example(lambda first, second: first != second)
    if doubtful is None or (fallback and not day_first):
        return fallback
    cause = f"both {quoted(day_first)} and {quoted(month_first)}" if day_first else quoted(doubtful)
    raise CasegateError(
        f"{where} holds {cause}, so the order of day and month is unclear. Give "
        "--date-order day-first or --date-order month-first."
    )
