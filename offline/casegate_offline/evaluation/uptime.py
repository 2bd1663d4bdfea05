"""When the source of a history was up. Rates and daily figures are taken over that time only.

It was down before the first row, after the last, and in an outage.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from casegate_engine.arrays import Floats, Integers
from casegate_engine.daytime import BIN_SECONDS, BINS_A_DAY, DAY, MINUTE, local_times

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

    def count(self, times: Floats) -> Floats:
        """(days, bins) how many of `times` fall in each."""
        days, seconds = np.divmod(local_times(times, self.zone), DAY)
        known = np.isin(days, self.days)
        cells = np.searchsorted(self.days, days) * BINS_A_DAY + (seconds // BIN_SECONDS).astype(int)
        counts = np.bincount(cells[known], minlength=len(self.days) * BINS_A_DAY)
        return counts.reshape(-1, BINS_A_DAY).astype(float)

    def per_day(self, count: int) -> float:
        return float(count / max(self.seconds.sum(), 1) * DAY)


def find_uptime(times: Floats, zone: str) -> Uptime:
    """Work out when the source was up, from all of its rows."""
    days = np.unique(local_times(times, zone) // DAY).astype(np.int64)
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
    return Uptime(zone, days, seconds, float(lengths[outages].sum()))


def smoothed_rates(counts: Floats, seconds: Floats, width: float) -> Floats:
    counts, seconds = gaussian_filter1d([counts, seconds], width, mode="wrap")
    overall = counts.sum() / max(seconds.sum(), 1.0)
    return np.asarray(np.where(seconds >= 1, counts / np.maximum(seconds, 1), overall))
