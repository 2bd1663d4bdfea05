"""The candidates for a transaction's time. From the best kind to the worst, they are:

1. A date with a time of day.
2. A column each for the year, month, day and hour.
3. A day in one column, and a time of day in another.
4. A count of seconds or of a longer unit.
5. A date alone, which is too little to train on.
"""

import re
from collections.abc import Iterator

import numpy as np

from casegate_engine.values.arrays import Cells, Floats
from casegate_engine.values.daytime import DAY, FIRST_CALENDAR_TIME, HOUR, MINUTE
from casegate_engine.values.spelling import TimeUnit, read_id
from casegate_engine.values.timestamps import read_moment
from casegate_offline.history.files.pieces import spread
from casegate_offline.history.starter import names
from casegate_offline.history.starter.candidates import Candidate
from casegate_offline.history.starter.sample import Sample
from casegate_offline.history.times import is_clock_digits, is_spreadsheet_serial

_WHOLE, _IN_PARTS, _DAY_AND_CLOCK, _COUNTED = 3, 2.5, 2, 0
# A time that follows another by this much is taken for a later step of the same payment.
_LATER_SECONDS = 5 * MINUTE, 60 * DAY


class TimeColumns:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        #: All the columns of dates, whether or not they are the transaction's.
        self.dates = [key for key, cells in sample.values.items() if _are_dates(cells)]

    def candidates(self) -> list[Candidate]:
        sample = self._sample
        whole = {key: _moments(sample.rows[key]) for key in self.dates}
        whole = {key: times for key, times in whole.items() if _has_time_of_day(times)}
        counts = [key for key in sample.numeric if self._may_count_time(key)]
        moments = whole | {key: _in_seconds(_few(sample.rows[key])) for key in counts}
        found = [self._named(key).favoured(_WHOLE if key in whole else _COUNTED) for key in moments]
        sound = [moments[each.keys[0]] for each in found if not each.doubts]
        for each in found:
            is_later = any(_follows(moments[each.keys[0]], other) for other in sound)
            each.doubted(is_later, "comes after another time in its row")
        days = [key for key in self.dates if key not in whole]
        found += [self._named(key).doubted(True, "has no time of day") for key in days]
        return [*found, *self._parts(), *self._days_with_clocks(days)]

    def _named(self, key: str) -> Candidate:
        is_sparse = self._sample.filled_share(key) < 0.5
        return Candidate.named("time", key).doubted(is_sparse, "is mostly empty")

    def _parts(self) -> Iterator[Candidate]:
        parts = []
        for pattern in names.PARTS_OF_A_TIME:
            named = (k for k in self._sample.rows if re.fullmatch(pattern, names.unaccented(k)))
            if not (key := next(named, None)):
                break
            parts.append(key)
        if len(parts) > 3:
            yield Candidate(parts, len(names.HINTS["time"]) + _IN_PARTS)

    def _days_with_clocks(self, days: list[str]) -> Iterator[Candidate]:
        days = days or [key for key in self._sample.numeric if re.fullmatch(names.DAY_NUMBER, key)]
        clocks = [self._named(key) for key in self._sample.rows if self._is_clock(key)]
        for day in map(self._named, days):
            for clock in clocks:
                points = _DAY_AND_CLOCK + (day.points + clock.points) / 2
                yield Candidate(day.keys + clock.keys, points, day.doubts or clock.doubts)

    def _is_clock(self, key: str) -> bool:
        cells = self._sample.values[key]
        if cells.dtype == object:
            return all(re.match(r"\s*\d\d?:\d\d", text) for text in cells[:20])
        in_a_day = cells.max() <= 24 or is_clock_digits(cells.astype(float), 6)
        return bool(in_a_day and re.search(names.CLOCK, names.unaccented(key)))

    def _may_count_time(self, key: str) -> bool:
        """A weak name, such as one that ends in "at", will do only for epoch times."""
        cells, strength = self._sample.values[key], names.hint_strength("time", key)
        is_weak = strength == 1 or names.speaks_against("time", key)
        varied = key not in self.dates and len(set(cells.tolist())) > min(24, len(cells) / 2)
        return bool(strength and varied and (not is_weak or np.median(cells) > FIRST_CALENDAR_TIME))

    def counted_unit(self, keys: list[str]) -> TimeUnit | None:
        """A count that would span under 20 hours as seconds is probably in a longer unit."""
        if len(keys) != 1 or keys[0] in self.dates:
            return None
        key, cells = keys[0], self._sample.values[keys[0]]
        if is_spreadsheet_serial(cells):
            return "spreadsheet"
        if np.ptp(cells) >= 20 * HOUR or cells.max() > FIRST_CALENDAR_TIME or len(cells) < 100:
            return None
        if re.search(names.DAY_NUMBER, key):
            return "days"
        if "min" in key:
            return "minutes"
        return "hours" if re.search("step|hour", key) or np.ptp(cells) < 366 * 24 else None


def _few(cells: Cells) -> Cells:
    return cells[spread(len(cells), 100)]


def _moments(cells: Cells) -> Floats:
    """The times in a few of the cells, with NaN for what is no date."""
    texts = [read_id(each) or str(each) for each in _few(cells).tolist()]
    by_order = (
        np.array([read_moment(text, "UTC", order) for text in texts], float)
        for order in ("day-first", "month-first")
    )
    return min(by_order, key=lambda times: int(np.isnan(times).sum()))


def _in_seconds(counts: Cells) -> Floats:
    return np.where(counts > 1e11, counts / 1000, counts).astype(float)


def _are_dates(cells: Cells) -> bool:
    """Numbers are dates only in the form 20240415."""
    if cells.dtype != object and not 19_000_101 <= cells.min() <= cells.max() <= 21_000_101:
        return False
    return bool(np.isnan(_moments(cells)).mean() < 0.2)


def _has_time_of_day(moments: Floats) -> bool:
    known = moments[~np.isnan(moments)]
    return len(np.unique(known % DAY)) > min(2, len(known) - 1)


def _follows(times: Floats, others: Floats) -> bool:
    lags = (times - others)[~np.isnan(times - others)]
    if len(lags) < 5 or np.mean(lags >= 0) < 0.9:
        return False
    # A time in another zone is always the same few hours apart.
    is_shift = np.ptp(lags) <= HOUR and np.all(lags % (15 * MINUTE) == 0) and lags.max() < DAY / 2
    return bool(_LATER_SECONDS[0] < np.median(lags) < _LATER_SECONDS[1] and not is_shift)
