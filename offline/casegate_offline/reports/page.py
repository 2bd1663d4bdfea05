"""Fills the reports' templates. Jinja escapes all text, so a user's names stay names."""

from importlib.resources import files
from pathlib import Path

import jinja2

from casegate_engine.values.daytime import WEEKDAY_NAMES, day_name, duration
from casegate_offline.backtest import diagnosis
from casegate_offline.backtest.headline import POLICIES, comparisons, headline
from casegate_offline.backtest.replay import Backtest
from casegate_offline.outcomes.figures import Results
from casegate_offline.outcomes.words import summary, with_interval
from casegate_offline.reports import charts
from casegate_offline.reports.plotting import house_style


def write_report(
    path: Path,
    result: Backtest,
    source: str,
    *,
    synthetic: bool = False,
    example_costs: bool = False,
) -> None:
    with house_style():
        occupancy = charts.Occupancy(result)
        drawn = {
            "by_day": charts.by_day(result),
            "use": occupancy.chart(),
            "thresholds": list(occupancy.threshold_charts()),
            "week": charts.week(result),
            "arrivals": charts.arrivals(result),
            "calibration": charts.calibration(result),
        }
    _write(
        path,
        "page.html",
        replay=result.summary,
        headline=headline(result.summary),
        comparisons=comparisons(result.summary),
        plan_days=result.bundle.plan_days,
        busiest_day=WEEKDAY_NAMES[charts.busiest_weekday(result.bundle)],
        manifest=result.bundle.manifest,
        config=result.bundle.config,
        glossary=POLICIES,
        limits=diagnosis,
        charts=drawn,
        source=source,
        synthetic=synthetic,
        example_costs=example_costs,
    )


def write_results(path: Path, results: Results, source: str, *, synthetic: bool = False) -> None:
    with house_style():
        chart = charts.lost_by_week(results.weeks)
    _write(
        path,
        "results.html",
        results=results,
        summary=summary(results.total),
        chart=chart,
        source=source,
        synthetic=synthetic,
    )


def _write(path: Path, template: str, **values: object) -> None:
    loader = jinja2.PackageLoader("casegate_offline", "reports")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": _number, "percent": _percent, "day": day_name}
    environment.filters |= {"with_interval": with_interval, "duration": duration}
    palette = files("casegate_engine.web").joinpath("base.css").read_text("utf-8")
    page = environment.get_template(template).render(palette=palette, **values)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, "utf-8")


def _number(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None else f"{value:z,.{digits}f}"


def _percent(value: float | None, digits: int = 1) -> str:
    return "n/a" if value is None else f"{value:.{digits}%}"
