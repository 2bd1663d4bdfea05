"""An oracle bound on every policy: all arrivals are known ahead, and only review times are not.

If arrival `i` is taken with probability `x_i`, it is still open at time `t` with probability
`x_i exp(-mu (t - t_i))`. No policy keeps more than the head count busy, which gives a linear
programme. Its dual charges for an analyst's time in each short cell, and *any* such charges
bound the value from above. So the charges need only be good, not optimal: they come from a
smoothed dual, and the bound is the true dual's value there.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.daytime import DAY, MINUTE, local_times
from casegate_offline.evaluation.scored_days import ScoredDays, planned_head_counts

_CELL_SECONDS = MINUTE
_MOST_CELLS = 50_000
_MOST_START_TIMES = 12


def oracle_bound(days: ScoredDays) -> float:
    """The most expected value a day that any policy could review."""
    if not len(days.arrivals):
        return 0.0
    config, times = days.config, days.arrivals.times
    wait_seconds = config.desk.max_wait_seconds
    rates = 1 / np.array(config.review_seconds)
    least = max(_CELL_SECONDS, float(np.ptp(times)) / _MOST_CELLS, wait_seconds / _MOST_START_TIMES)
    cell_seconds = np.ceil(least / MINUTE) * MINUTE
    origin = times[0] // cell_seconds * cell_seconds
    count = int((times[-1] + wait_seconds - origin) // cell_seconds) + 1
    minutes = origin + np.arange(count * cell_seconds, step=MINUTE)
    staffed = planned_head_counts(config, minutes)
    staffed = staffed.reshape(count, -1).max(axis=1)  # The largest head count in each cell.
    capacity = _capacity(staffed, float(np.exp(-rates.min() * cell_seconds)))

    # An arrival's case may open in any cell within its wait, and does so as early in it as it can.
    # The arrays below are (cells within reach, arrivals).
    reach = np.arange(np.ceil(wait_seconds / cell_seconds) + 1, dtype=int)
    cells = ((times - origin) // cell_seconds).astype(int) + reach[:, None]
    starts = np.maximum(times, origin + cells * cell_seconds)
    cells = np.minimum(cells, count - 1)
    possible = (starts <= times + wait_seconds) & (staffed[cells] > 0)
    loads = np.exp(-np.maximum(origin + (cells + 1) * cell_seconds - starts, 0) / days.mean_seconds)
    if config.desk.horizon == "day":
        left = DAY - local_times(starts, config.desk.timezone).reshape(starts.shape) % DAY
    else:
        left = np.maximum(days.closing_time - starts, 0)
    # A case earns its price only if it ends before the horizon does.
    gains = days.prices.clip(0) * possible * -np.expm1(-left / days.mean_seconds)
    dual = _Dual(
        capacity, np.exp(-rates * cell_seconds), days.class_indexes * count + cells, loads, gains
    )
    with threadpool_limits(1):  # Threads cost more than they save on vectors this short.
        least = dual.least()
    if wait_seconds:  # The cells are then long, and quick reviews hardly load them.
        least = min(least, _filling_the_roster(days, planned_head_counts(config, minutes)))
    return least / days.whole_days


def _filling_the_roster(days: ScoredDays, head_counts: Integers) -> float:
    """The best prices per second that fit all the minutes of work, whenever they arrived."""
    going_home = np.diff(head_counts, append=0).clip(max=0).sum()
    seconds = head_counts.sum() * MINUTE - going_home * max(days.config.review_seconds)
    order = np.argsort(-days.prices_per_second)
    work, value = (
        np.append(0, np.cumsum(e[order])) for e in (days.mean_seconds, days.prices.clip(0))
    )
    return float(np.interp(seconds, work, value))


def _capacity(staffed: Integers, survival: float) -> Floats:
    """The most that can be busy on average. Cases outlast the shift that opened them."""
    counts = np.arange(staffed.max() + 1)
    staying = binom.pmf(counts, counts[:, None], survival)
    chances, capacity = (counts == 0).astype(float), np.empty(len(staffed))
    for cell, present in enumerate(staffed):
        chances = np.bincount(np.maximum(counts, present), chances, len(counts))
        capacity[cell] = chances @ counts
        chances = chances @ staying
    return capacity


class _Dual:
    """The dual of the linear programme, as a function of the charge in each cell.

    capacity: (cells) the largest expected number of busy analysts.
    survivals: (classes) the chance that a case outlasts one cell.
    The rest are (cells within reach, arrivals), for a case that opens in that cell:
    places: its index in a flattened (classes, cells) array.
    loads: the chance that it is still open when the cell ends.
    gains: what it earns.
    """

    def __init__(
        self, capacity: Floats, survivals: Floats, places: Integers, loads: Floats, gains: Floats
    ) -> None:
        self._capacity, self._survivals = capacity, survivals
        self._places, self._loads, self._gains = places, loads, gains

    def least(self) -> float:
        """Minimise the dual twice, with less smoothing each time. Return its lowest true value."""
        # Charges are searched in units of the flat one that would do best.
        scale = self._gains.sum() / len(self._gains) / max(self._capacity.sum(), 1) + 1e-12
        flat = np.ones(len(self._capacity))
        unit = min(scale * np.geomspace(1e-4, 1, 17), key=lambda each: self._value(each * flat))
        charges = flat
        for softness in (0.1, 0.02):
            width = softness * unit / (1 - self._survivals.min())
            fit = minimize(
                self._smoothed,
                charges,
                (unit, width),
                method="L-BFGS-B",
                jac=True,
                bounds=[(0, None)] * len(flat),
                options={"maxfun": 120, "maxiter": 100},
            )
            charges = fit.x
        return min(self._value(unit * each) for each in (charges, flat, 0 * flat))

    def _surplus(self, charges: Floats) -> Floats:
        """What each case earns, less the charges of all the cells in which it may stay open."""
        costs = [lfilter([1], [1, -each], charges[::-1])[::-1] for each in self._survivals]
        return np.asarray(self._gains - self._loads * np.ravel(costs)[self._places])

    def _value(self, charges: Floats) -> float:
        return float(self._capacity @ charges + self._surplus(charges).max(axis=0).clip(0).sum())

    def _smoothed(self, scaled: Floats, unit: float, width: float) -> tuple[float, Floats]:
        """The dual's value and gradient, with each maximum replaced by a log-sum-exp."""
        surplus = self._surplus(unit * scaled) / width
        best = surplus.max(axis=0)
        near = np.flatnonzero(best > -12)
        weights = np.exp(surplus[:, near] - best[near])
        soft = best[near] + np.log(weights.sum(axis=0))
        taken = weights / weights.sum(axis=0) * expit(soft) * self._loads[:, near]
        size = len(self._survivals) * len(scaled)
        opened = np.bincount(self._places[:, near].ravel(), taken.ravel(), size)
        by_class = zip(self._survivals, opened.reshape(-1, len(scaled)), strict=True)
        busy = sum(lfilter([1], [1, -survival], row) for survival, row in by_class)
        value = self._capacity @ scaled + width / unit * np.logaddexp(0, soft).sum()
        return float(value), self._capacity - busy
