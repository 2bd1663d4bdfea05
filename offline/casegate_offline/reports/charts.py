"""The reports' charts, as inline SVG. They are narrow, so that their text is legible on a phone."""

import io
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from casegate_engine.desk.policy import Policy
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.values.arrays import Floats
from casegate_engine.values.daytime import (
    BINS_A_DAY,
    DAY,
    FIRST_MONDAY,
    HOUR,
    MINUTE,
    MINUTES_A_DAY,
    WEEKDAY_NAMES,
    local_times,
    weekdays_of,
)
from casegate_offline.backtest.headline import POLICIES
from casegate_offline.backtest.replay import Backtest
from casegate_offline.outcomes.figures import Period
from casegate_offline.reports.plotting import BLUE, GREY, ORANGE, plain_numbers

OURS = "casegate"
# A legend has room for three of these in a line.
_SHORT_TITLES = {
    "grid": "Grid",
    "score-cutoff": "Fixed cut-off",
    "priority-queue": "Queue",
    "two-cutoffs-fifo": "Cut-offs, FIFO",
}
_BIN_HOURS = (np.arange(BINS_A_DAY) + 0.5) * 24 / BINS_A_DAY
_LOADS = ((0.95, "#08306b", "-"), (0.75, BLUE, "--"), (0.4, "#56b4e9", ":"))


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(4.6, 3.1)).subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    plain_numbers(axes)
    return axes


def _daily_axes(result: Backtest, y_label: str) -> Axes:
    axes = _axes(f"Time of day ({result.bundle.config.desk.timezone})", y_label)
    axes.set_xlim(0, 24)
    axes.set_xticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
    return axes


def _svg(axes: Axes, *, from_zero: bool = True) -> Markup:
    if from_zero:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(-0.02, 1),
        ncols=3,
        columnspacing=1,
        handlelength=1.6,
        handletextpad=0.5,
        fontsize=10,
        borderpad=0,
    )
    figure = axes.get_figure(root=True)
    assert figure
    figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None})
    svg = text.getvalue()
    svg = re.sub(r"<metadata>.*?</metadata>| xmlns(:\w+)?=\"[^\"]*\"", "", svg, flags=re.DOTALL)
    # Drop the fonts, so that the page's own apply, and the group ids, which repeat across charts.
    svg = re.sub(r"font-family: [^;\"]*;?|<g id=\"[^\"]*\"", lambda m: "<g" * (m[0][0] == "<"), svg)
    return Markup(svg[svg.index("<svg") :])


def by_day(result: Backtest) -> Markup:
    summary, days = result.summary, result.days.days
    measure = summary.strongest.measure
    axes = _axes("Day", "Expected fraud (money)" if measure == "expected" else "Money lost")
    styles = {summary.usual.policy: "^:", summary.strongest.policy: "s--", "published": "o-"}
    for name, style in reversed(styles.items()):
        values = getattr(summary.policies[name], f"{measure}_by_day")
        label = _SHORT_TITLES.get(name, POLICIES[name][0])
        axes.plot(days, values, style, label=label, markersize=4 if len(days) < 40 else 0)
    every = math.ceil(len(days) / (3 if "-" in summary.days[0] else 7))
    axes.set_xticks(days[::every], summary.days[::every])
    return _svg(axes)


class Occupancy:
    """How many analysts each policy kept busy, in the replay's first draw."""

    def __init__(self, result: Backtest) -> None:
        self._result, days, seed = result, result.days, result.summary.seed
        self._seconds, usual = days.stream(seed).review_seconds, result.usual
        self._opened, theirs = (e.run(e.days, seed).opened for e in (result.published, usual))
        name = result.summary.usual.policy
        self._cases = {
            OURS: (self._opened, self._opened + self._seconds),
            _SHORT_TITLES.get(name, POLICIES[name][0]): (
                theirs,
                theirs + usual.days.stream(seed).review_seconds,
            ),
        }

    def chart(self) -> Markup:
        result = self._result
        axes = _daily_axes(result, "Analysts busy, on average")
        for (label, cases), style in zip(self._cases.items(), ("-", "--"), strict=True):
            axes.plot(_BIN_HOURS, self._busy(cases), style, label=label)
        roster = np.reshape(result.bundle.config.roster(), (-1, MINUTES_A_DAY)).mean(axis=0)
        axes.stairs(
            roster, np.linspace(0, 24, len(roster) + 1), baseline=None, color=GREY, label="On duty"
        )
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        return _svg(axes)

    def _busy(self, cases: tuple[Floats, Floats]) -> Floats:
        times, uptime = self._result.days.history.times, self._result.days.uptime
        grid = np.unique(times // HOUR)[:, None] * HOUR + np.arange(0, HOUR, 5 * MINUTE)
        moments = grid.ravel()
        starts, ends = (np.sort(each[~np.isnan(each)]) for each in cases)
        busy = np.searchsorted(starts, moments) - np.searchsorted(ends, moments)
        bins = (local_times(moments, uptime.zone) % DAY * BINS_A_DAY // DAY).astype(int)
        with np.errstate(invalid="ignore"):
            return np.asarray(
                np.bincount(bins, busy, BINS_A_DAY) / np.bincount(bins, minlength=BINS_A_DAY)
            )

    def threshold_charts(self) -> Iterator[tuple[str, Markup]]:
        """For each class, at three loads, with open cases in the mix that the replay saw."""
        result, config = self._result, self._result.bundle.config
        midnight = FIRST_MONDAY + busiest_weekday(result.bundle) * DAY
        policy = Policy(result.bundle.in_utc())
        roster, classes = np.array(config.roster()), len(config.classes)
        work = self._seconds * ~np.isnan(self._opened)
        mix = np.bincount(result.days.class_indexes, work, classes) + 1e-9
        loads = {
            min(round(share * roster.max()), roster.max() - 1): look for share, *look in _LOADS
        }
        curves = {}
        for total in loads:
            busy = (
                np.diff((mix.cumsum() / mix.sum() * total).round(), prepend=0).astype(int).tolist()
            )
            settings = (policy.setting(midnight + hour * HOUR, None) for hour in _BIN_HOURS)
            found = (policy.thresholds(setting, busy) for setting in settings)
            curves[total] = np.array([each or [np.nan] * classes for each in found])
        for class_index, name in enumerate(config.class_names):
            axes = _daily_axes(result, "Threshold (money)")
            for total, (colour, dash) in loads.items():
                axes.plot(
                    _BIN_HOURS,
                    curves[total][:, class_index],
                    color=colour,
                    linestyle=dash,
                    label=f"{total} busy",
                )
            yield name, _svg(axes)


def arrivals(result: Backtest) -> Markup:
    axes, uptime = _daily_axes(result, "Transactions an hour"), result.days.uptime
    counts = uptime.count(result.days.arrivals.times).sum(0).reshape(24, -1).sum(1)
    hours = uptime.seconds.sum(0).reshape(24, -1).sum(1) / HOUR
    actual = counts / np.where(hours > 0, hours, np.nan)
    axes.bar(np.arange(24) + 0.5, actual, 0.85, color="#a9cfe8", label="Actual")
    rates = result.bundle.rates.sum(0).reshape(-1, BINS_A_DAY).mean(axis=0) * HOUR
    axes.plot(
        (np.arange(len(rates)) + 0.5) * 24 / len(rates), rates, color="#08306b", label="Forecast"
    )
    return _svg(axes)


def busiest_weekday(bundle: Bundle) -> int:
    """Of those on which anyone works. It is 0, for Monday, if the plan is the same every day."""
    staffed = np.resize(bundle.config.roster(), (bundle.plan_days, MINUTES_A_DAY)).any(axis=1)
    return int(np.argmax(staffed * (1 + bundle.rates.sum(0).reshape(bundle.plan_days, -1).sum(1))))


def week(result: Backtest) -> Markup | None:
    if result.bundle.plan_days == 1:
        return None
    axes, uptime = _axes("Day of the week", "Transactions a day"), result.days.uptime
    weekdays, counts = weekdays_of(uptime.days), uptime.count(result.days.arrivals.times).sum(1)
    covered = np.bincount(weekdays, result.days.coverage, 7)
    actual = np.bincount(weekdays, counts, 7) / np.where(covered > 0, covered, np.nan)
    axes.bar([name[:3] for name in WEEKDAY_NAMES], actual, color="#a9cfe8", label="Actual")
    forecast = result.bundle.rates.sum(0).reshape(7, -1).mean(1) * DAY
    axes.plot(forecast, "o-", color="#08306b", label="Forecast")
    return _svg(axes)


def calibration(result: Backtest) -> Markup | None:
    groups = [b for b in result.summary.classifier.calibration if b.observed and b.predicted]
    if not groups:
        return None
    axes = _axes("Predicted chance of fraud (%)", "Really fraud (%)")
    predicted, observed = 100 * np.array([(b.predicted, b.observed) for b in groups]).T
    ends = [min(*predicted, *observed) / 1.5, 100]
    axes.loglog(predicted, observed, "o", color=BLUE, label="Groups of transactions", zorder=3)
    axes.loglog(ends, ends, "--", color=ORANGE, linewidth=1.5, label="Perfect")
    plain_numbers(axes, "x")
    plain_numbers(axes, "y")
    return _svg(axes, from_zero=False)


def lost_by_week(weeks: Sequence[Period]) -> Markup:
    axes, places = _axes("Week from", "Money lost"), np.arange(len(weeks))
    projected, low, high = np.array(
        [(each.lost_projected.value, *each.lost_projected.interval) for each in weeks]
    ).T
    axes.bar(places, projected, 0.7, color="#a9cfe8", label="Projected")
    axes.bar(places, [each.lost_so_far for each in weeks], 0.7, color=BLUE, label="So far")
    axes.vlines(places, low, high, color="#08306b", linewidth=1.2)
    axes.plot(places, [each.lost_expected for each in weeks], "D", color=ORANGE, label="Expected")
    every = math.ceil(len(weeks) / (3 if "-" in weeks[0].name else 7))
    axes.set_xticks(places[::every], [each.name for each in weeks[::every]])
    return _svg(axes)
