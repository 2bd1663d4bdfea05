"""When the source of a history was up. Rates and daily figures are taken over that time only.

It was down before the first row, after the last, and in an outage.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.daytime import BIN_SECONDS, BINS_A_DAY, DAY, HOUR, MINUTE, local_times
from casegate_offline.history.files.pieces import spans, spread
from casegate_offline.history.history import local_days

# A silence is an outage if it is this long, and this many rows would usually have come in it.
_OUTAGE_SECONDS = 1800
_OUTAGE_ROWS = 30


@dataclass(frozen=True)
class Uptime:
    """For how many seconds the source was up, in each bin of each local day that has rows."""

    zone: str
    days: Integers
    seconds: Floats
    outage_seconds: float = 0.0
    #: What the times were rounded down to, if that is longer than a bin.
    rounded_to_seconds: int = BIN_SECONDS

    def count(self, times: Floats) -> Floats:
        """(days, bins) how many of `times` fall in each. A rounded time is shared out."""
        offsets = range(0, self.rounded_to_seconds, BIN_SECONDS)
        pieces = (times[span] + each for span in spans(len(times)) for each in offsets)
        return np.asarray(sum(map(self._count, pieces)) / len(offsets))

    def _count(self, times: Floats) -> Floats:
        days, seconds = np.divmod(local_times(times, self.zone), DAY)
        known = np.isin(days, self.days)
        cells = np.searchsorted(self.days, days) * BINS_A_DAY + (seconds // BIN_SECONDS).astype(int)
        counts = np.bincount(cells[known], minlength=len(self.days) * BINS_A_DAY)
        return counts.reshape(-1, BINS_A_DAY).astype(float)

    def per_day(self, count: int) -> float:
        return float(count / max(self.seconds.sum(), 1) * DAY)


def find_uptime(times: Floats, zone: str) -> Uptime:
    """Work out when the source was up, from all of its rows."""
    rounding = _rounding_seconds(times)
    if rounding > BIN_SECONDS:  # Spread each group of equal times over the time that it stands for.
        firsts, ends = np.searchsorted(times, times), np.searchsorted(times, times, side="right")
        times = times + (np.arange(len(times)) - firsts) / (ends - firsts) * rounding
    days = np.unique(local_days(times, zone))
    around = np.unique(days[:, None] + [-1, 0, 1])
    minutes = (around[:, None] * DAY + np.arange(MINUTE / 2, DAY, MINUTE)).ravel()
    minutes = minutes[(minutes > times[0] - MINUTE / 2) & (minutes < times[-1] + MINUTE / 2)]
    empty = Uptime(zone, days, np.empty(0))
    usual = smoothed_rates(empty.count(times).sum(0), empty.count(minutes).sum(0) * MINUTE, 0.5)

    # Silence i runs from row i - 1 to row i.
    silences = np.searchsorted(times, minutes)
    bins = (local_times(minutes, zone) % DAY // BIN_SECONDS).astype(int)
    missed = np.bincount(silences, usual[bins] * MINUTE, len(times) + 1)
    lengths = np.diff(times, prepend=times[0], append=times[-1])
    outages = (missed >= _OUTAGE_ROWS) & (lengths >= _OUTAGE_SECONDS)
    seconds = empty.count(minutes[~outages[silences]]) * MINUTE
    return Uptime(zone, days, seconds, float(lengths[outages].sum()), rounding)


def _rounding_seconds(times: Floats) -> int:
    distinct = np.unique(times[spread(len(times))])
    for seconds in (HOUR, 3 * BIN_SECONDS, 2 * BIN_SECONDS) if len(distinct) >= 20 else ():
        if not ((distinct - distinct[0]) % seconds).any():
            return seconds
    return BIN_SECONDS


def smoothed_rates(counts: Floats, seconds: Floats, width: float) -> Floats:
    counts, seconds = gaussian_filter1d([counts, seconds], width, mode="wrap")
    overall = counts.sum() / max(seconds.sum(), 1.0)
    return np.asarray(np.where(seconds >= 1, counts / np.maximum(seconds, 1), overall))
