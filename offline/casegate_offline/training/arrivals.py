"""Arrival rates by class and time of day, with no assumed shape.

A rate is a count of arrivals over the source's uptime, in each ten-minute bin. Each class is
smoothed as much as best predicts days that were left out, by Poisson likelihood.
"""

import numpy as np

from casegate_engine.arrays import Floats
from casegate_offline.evaluation.uptime import Uptime, smoothed_rates

_WIDTHS_IN_BINS = (0.1, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 12, 18, 36, 144)


def learn_rates(uptime: Uptime, counts: Floats) -> Floats:
    """(bins,) arrivals a second, from the (days, bins) counts of one class."""
    seconds = uptime.seconds
    folds = np.arange(len(counts)) % 7

    def likelihood(width: float) -> float:
        total = 0.0
        for fold in np.unique(folds):
            held = folds == fold
            rates = smoothed_rates(counts[~held].sum(0), seconds[~held].sum(0), width)
            total += float(
                counts[held].sum(0) @ np.log(rates + 1e-9) - seconds[held].sum(0) @ rates
            )
        return round(total, 6)

    width = max(_WIDTHS_IN_BINS, key=likelihood) if len(counts) > 1 else 4
    return smoothed_rates(counts.sum(0), seconds.sum(0), width)
