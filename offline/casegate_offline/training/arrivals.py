"""Arrival rates by class and time of day, with no assumed shape.

A rate is a count of arrivals over the source's uptime, in each ten-minute bin. Each class is
smoothed as much as best predicts days that were left out, by Poisson likelihood.

Where weekdays differ, all classes' daily curves are multiplied by a curve for each weekday.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import kl_div

from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.daytime import BIN_SECONDS, HOUR, weekdays_of
from casegate_offline.evaluation.uptime import Uptime, smoothed_rates

# Two ways to group the weekdays: each by itself, or Monday to Friday against the weekend.
_EACH_DAY, _WEEKENDS = np.arange(7), np.arange(7) // 5
_WEEKDAY_WIDTHS_IN_BINS = (3, 9, 24, 144)
# Weekday curves are used if they leave under this share of the daily curve's error. With two or
# three weeks to learn from, a smaller gain is as likely to be luck.
_WEEKLY_ERROR = 0.85
_WIDTHS_IN_BINS = (0.1, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 12, 18, 36, 144)


def learn_plan_rates(uptime: Uptime, counts: Sequence[Floats], *, weekly: bool) -> Floats:
    """(classes, bins) arrivals a second, over a week if `weekly` or if weekdays differ.

    `counts` are (days, bins) for each class.
    """
    daily = np.array([learn_rates(uptime, each) for each in counts])
    factors = _weekday_factors(uptime, np.sum(counts, axis=0), daily.sum(0))
    if factors is None:
        return np.tile(daily, 7) if weekly else daily
    return np.tile(daily, 7) * factors.ravel()


def _weekday_factors(uptime: Uptime, counts: Floats, daily: Floats) -> Floats | None:
    """(7, bins) each weekday's rate over the daily one. None if that predicts no better."""
    weekdays, expected = weekdays_of(uptime.days), uptime.seconds * daily
    both = np.array([counts, expected])

    def factors(sums: Floats, width: float) -> Floats:
        # As a matrix, the filter costs the same whatever its width.
        seen, due = sums @ gaussian_filter1d(np.eye(sums.shape[-1]), width)
        return np.asarray((seen + 0.05) / (due + 0.05))

    def by_weekday(groups: Integers) -> Floats:
        """(2, 7, bins) what was seen and expected on all the days of each weekday's group."""
        return np.stack([both[:, groups[weekdays] == each].sum(1) for each in groups], axis=1)

    def error(choice: tuple[Integers, float]) -> float:
        """The Poisson deviance of hourly counts, with each day predicted from the others."""
        others = (by_weekday(choice[0])[:, weekdays] - both).clip(0)
        predicted = expected * factors(others, choice[1])
        seen, due = (each.reshape(-1, HOUR // BIN_SECONDS).sum(1) for each in (counts, predicted))
        return float(kl_div(seen, due + 1e-6).sum())

    if len(counts) < 7:
        return None
    choices = [(g, width) for g in (_WEEKENDS, _EACH_DAY) for width in _WEEKDAY_WIDTHS_IN_BINS]
    groups, width = best = min(choices, key=error)
    daily_error = min(error((np.zeros(7, int), each)) for each in _WEEKDAY_WIDTHS_IN_BINS)
    if error(best) > _WEEKLY_ERROR * daily_error:
        return None
    return factors(by_weekday(groups), width)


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
