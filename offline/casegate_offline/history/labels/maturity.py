"""When labels become known, and so how complete each row's label is by now."""

from dataclasses import replace

import numpy as np

from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import Maturity
from casegate_engine.values.arrays import Floats
from casegate_engine.values.daytime import DAY
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.pieces import compacted, constant
from casegate_offline.history.history import Fate, History
from casegate_offline.progress import log

_LEAST_REPORTS = 30
_POINTS = 40
# Beyond the longest age in the file, reports are taken to go on thinning out as they did from its
# second third to its last. The cap keeps a noisy ratio from inventing a huge tail.
_SLOWEST_THINNING = 0.6
_TAIL_STEPS = 8
_NOTABLE_TAIL = 0.03


def with_label_times(history: History, config: Config) -> History:
    """Say when each label reached the profiles, which is never unless `[labels]` times them."""
    settings, labelled_at = config.labels, constant(np.nan, len(history))
    stated = compacted(np.maximum(history.reported_at, history.times))
    if settings and settings.are_timed:
        usual = np.nan if settings.after_days is None else settings.after_days * DAY
        sent = history.labels == 1 if settings.reported == "fraud" else ~np.isnan(history.labels)
        labelled_at = history.times + usual
        np.copyto(labelled_at, stated, where=~np.isnan(stated))
        labelled_at[~sent] = np.nan
    return replace(history, reported_at=stated, labelled_at=labelled_at)


def export_time(history: History) -> float:
    """When the labels were saved: at the latest row or report, leaving out a few stray dates."""
    reports = history.reported_at[~np.isnan(history.reported_at)]
    latest = np.quantile(reports, 0.995, method="lower") if len(reports) else 0.0
    return float(max(history.times[-1], latest))


def with_maturity(history: History, config: Config) -> History:
    """Work out each row's completeness, from its age and from whether an analyst judged it."""
    curve = config.labels.maturity if config.labels else None
    history = replace(history, maturity=_learn(history) if curve == "learned" else curve)
    reported, catch_rate = shares_reported(history), config.costs.catch_rate if config.costs else 1
    is_judged = (history.fates == Fate.CLEARED) | (history.fates == Fate.CAUGHT)
    reported[is_judged] = catch_rate + (1 - catch_rate) * reported[is_judged]
    reported[history.fates == Fate.DECLINED] = 1.0
    return replace(history, completeness=compacted(reported))


def shares_reported(history: History) -> Floats:
    """For each row, the chance that a fraud which went through has been reported by now."""
    if not history.maturity:
        return np.ones(len(history))
    ages, shares = zip((-1e-9, 0.0), *history.maturity, strict=True)
    return np.asarray(np.interp((history.as_of - history.times) / DAY, ages, shares).clip(1e-3))


def _learn(history: History) -> Maturity:
    """Only delays shorter than a payment's age can have been seen, and this allows for that.

    It is Lynden-Bell's estimator for truncated data, which gives the curve's shape up to the
    greatest age. The rest is a guess from that shape.
    """
    went_through = ~np.isin(history.fates, (Fate.DECLINED, Fate.CAUGHT))
    seen = history.take((history.labels == 1) & ~np.isnan(history.reported_at) & went_through)
    if len(seen) < _LEAST_REPORTS:
        raise CasegateError(
            f"Only {len(seen)} frauds have a reporting time, and learning `maturity` takes "
            f"{_LEAST_REPORTS}. Check `time` under [labels], or give the curve itself, such as "
            "maturity = [[14, 0.41], [30, 0.66], [60, 0.86], [120, 1.0]]."
        )
    delays = (seen.reported_at - seen.times) / DAY
    ages = np.sort(np.maximum((history.as_of - seen.times) / DAY, delays))
    delays.sort()
    # The reports that came no later than each, and whose payments were old enough to show it.
    at_risk = np.arange(1, len(delays) + 1) - np.searchsorted(ages, delays)
    # Going back from the longest delay, each takes its share. Where only a few payments are old
    # enough, one report would take nearly all, so it is taken as one of at least ten.
    below = np.append(np.cumprod((1 - 1 / at_risk.clip(10))[::-1])[::-1], 1.0)
    reach = min(float(ages[-1]), 500.0)
    days = np.unique((reach * np.linspace(0, 1, _POINTS + 1)[1:] ** 2).round(3))
    shape = below[np.searchsorted(delays, days, side="right")]
    shape /= shape[-1]

    second, last = np.diff(np.interp(reach * np.array([1, 2, 3]) / 3, days, shape))
    thinning = min(last / second, _SLOWEST_THINNING) if second else 0.0
    tail = last * np.cumsum(thinning ** np.arange(1, _TAIL_STEPS + 1))
    days = np.append(days, reach * (1 + np.arange(1, _TAIL_STEPS + 1) / 3))
    shares = np.append(shape, 1 + tail) / (1 + tail[-1])
    if (unseen := 1 - 1 / (1 + tail[-1])) > _NOTABLE_TAIL:
        log.warning(
            "Frauds are still being reported at %.0f days, which is as far as this history shows. "
            "The learned `maturity` guesses that %.0f%% come later. Give a longer history, or "
            "the curve itself.",
            reach,
            100 * unseen,
        )
    points = dict(zip(days.round(3).tolist(), shares.round(4).tolist(), strict=True))
    return tuple((day, share) for day, share in points.items() if day <= 1000)
