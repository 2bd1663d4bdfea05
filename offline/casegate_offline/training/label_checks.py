"""Signs that a history's labels would teach the classifier something false."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from scipy.special import xlogy

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.config import Config
from casegate_engine.values.arrays import Floats, Integers
from casegate_engine.values.daytime import day_name
from casegate_engine.values.spelling import column_key
from casegate_offline.evaluation.scoring import score
from casegate_offline.history.history import Fate, History
from casegate_offline.training.sampling import LATEST_ROWS

# Frauds are missing if under this share of those expected are there, and if the Poisson deviance
# of that is over the other figure, which is four standard deviations.
_FEW, _DEVIANCE = 1 / 3, 16.0
_SUSPECT_FRAUD_RATE = 0.3
_SUSPECT_AUC = 0.99


class LabelCounts(Struct, frozen=True):
    """How many rows have each kind of label. Those of declined payments are assumed."""

    fraud: int
    good: int
    unknown: int
    assumed: int


def count_labels(history: History) -> LabelCounts:
    kinds = (
        history.labels == 1,
        history.labels == 0,
        ~history.evidence.known,
        ~np.isnan(history.assumed),
    )
    return LabelCounts(*(int(each.sum()) for each in kinds))


@dataclass(frozen=True)
class _Shortfall:
    """Some latest days, which have far fewer frauds than were expected."""

    first_day: int
    last_day: int
    found: float
    expected: float

    def __str__(self) -> str:
        return f"from {day_name(self.first_day)} to {day_name(self.last_day)}"


def stopped_as_good(history: History, current: Bundle) -> str | None:
    """Whether the rows that the current bundle would decline are far cleaner than it expects."""
    unexplained = (history.fates == Fate.UNDECIDED) & ~np.isnan(history.labels)
    if not unexplained.any():
        return None
    latest = np.flatnonzero(unexplained)[-LATEST_ROWS:]
    scored = score(history.take(latest), current).days
    rows, chances = scored.history.take(scored.declined), scored.probabilities[scored.declined]
    days, day_of_row = np.unique(rows.local_days(current.config.desk.timezone), return_inverse=True)
    found, expected = (
        _from_each_day_on(day_of_row, each) for each in (rows.labels, chances * rows.completeness)
    )
    if not (gap := _worst_shortfall(days, found, expected)):
        return None
    return (
        f"Among the payments that bundle {current.id} would have declined {gap}, it expects "
        f"{gap.expected:,.0f} frauds, and the labels have {gap.found:,.0f}. A declined fraud is "
        "never charged back, so learning from these labels would approve it. Give the desk's "
        "records for those days as --decisions; `casegate export` saves them."
    )


def labels_stop(history: History, config: Config) -> str | None:
    """Whether the latest labelled days have far less fraud than the days before."""
    zone, evidence = config.desk.timezone, history.evidence
    known = evidence.known
    day_of_row = history.local_days(zone)[known]
    if len(days := np.unique(day_of_row)) < 2:
        return None
    day_of_row = np.searchsorted(days, day_of_row)
    found, seen = (
        _from_each_day_on(day_of_row, each[known])
        for each in (evidence.targets, evidence.completeness)
    )
    earlier_rates = (found[0] - found[1:]) / (seen[0] - seen[1:])
    # A rate from under a third of the rows is too rough to judge the rest by.
    expected = earlier_rates * seen[1:] * (seen[1:] <= 2 / 3 * seen[0])
    if not (gap := _worst_shortfall(days[1:], found[1:], expected)):
        return None
    delay = history.local_days(zone)[-1] - gap.first_day + 1
    return (
        f"The labels have {gap.found:,.0f} frauds {gap}, where the days before suggest "
        f"{gap.expected:,.0f}, so the probabilities will be too low. If the rest are not reported "
        f"yet, give --label-delay {delay} or `maturity` under [labels]. If they were declined, "
        "give --decisions."
    )


def only_frauds_are_labelled(history: History, config: Config) -> str | None:
    counts = count_labels(history)
    labelled = counts.fraud + counts.good
    is_odd = counts.unknown > labelled and counts.fraud > _SUSPECT_FRAUD_RATE * labelled
    if not is_odd or config.columns.unknown_values is not None or config.columns.probability:
        return None
    return (
        f"Only {labelled:,} of {len(history):,} rows have a label, and "
        f"{counts.fraud / labelled:.0%} of those are fraud, so every payment will look like fraud. "
        f"If an empty {config.columns.label!r} means good, set `unknown_values = []` under "
        "[columns]."
    )


def likely_leak(bundle: Bundle) -> str | None:
    """Two columns may give the label away together, as a fee and an amount do."""
    manifest, amount = bundle.manifest, column_key(bundle.config.columns.amount)
    shares = zip(manifest.fit.importances, bundle.feature_names, manifest.features, strict=True)
    suspects = [(share, name) for share, name, each in shares if each.key != amount]
    if (manifest.history.auc or 0) < _SUSPECT_AUC or not suspects:
        return None
    return (
        f"An AUC of {manifest.history.auc:.3f} is likely a leak. The classifier leans most on "
        f"{max(suspects)[1]!r}. If that is filled in or changed after the payment, add it to "
        "`ignore` under [columns]."
    )


def _from_each_day_on(day_of_row: Integers, values: Floats) -> Floats:
    return np.bincount(day_of_row, values)[::-1].cumsum()[::-1].astype(float)


def _worst_shortfall(days: Integers, found: Floats, expected: Floats) -> _Shortfall | None:
    """The two counts are totals from each day on."""
    deviances = 2 * (expected - found + xlogy(found, found / expected.clip(1e-9)))
    deviances[found >= _FEW * expected] = 0
    if not len(days) or deviances[worst := deviances.argmax()] < _DEVIANCE:
        return None
    return _Shortfall(int(days[worst]), int(days[-1]), found[worst], expected[worst])
