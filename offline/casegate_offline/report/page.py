"""Fills the report's template. Jinja escapes all text, so a user's names stay names."""

from importlib.resources import files
from pathlib import Path

import jinja2

from casegate_engine.daytime import day_name
from casegate_offline.plotting import house_style
from casegate_offline.replay import diagnosis
from casegate_offline.replay.backtest import Backtest
from casegate_offline.replay.headline import headline
from casegate_offline.report import charts

#: A title and a gloss for each policy. Any other is a second bundle.
POLICIES = {
    "published": ("casegate", "Thresholds that follow the time of day and who is busy."),
    "score-cutoff": (
        "Best fixed cut-off",
        "Reviews all above one fraud score, if anyone is free at once.",
    ),
    "priority-queue": ("Priority queue", "A free analyst takes the best of what is waiting."),
    "stationary": ("Stationary", "Thresholds that follow who is busy, but not the time."),
    "grid": ("Fixed price per minute", "One threshold for each class, found by grid search."),
    "average-class": ("Average class", "Plans as if every review took equally long."),
    "first-come": ("First come", "Reviews anything, whenever an analyst is free."),
}


def write_report(path: Path, result: Backtest, source: str, *, synthetic: bool = False) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"number": _number, "percent": _percent, "day": day_name}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    with house_style():
        occupancy = charts.Occupancy(result)
        drawn = {
            "by_day": charts.by_day(result),
            "use": occupancy.chart(),
            "thresholds": list(occupancy.threshold_charts()),
            "arrivals": charts.arrivals(result),
            "calibration": charts.calibration(result),
        }
    page = template.render(
        replay=result.summary,
        headline=headline(result.summary),
        manifest=result.bundle.manifest,
        config=result.bundle.config,
        glossary=POLICIES,
        limits=diagnosis,
        charts=drawn,
        source=source,
        synthetic=synthetic,
        palette=files("casegate_engine.dashboard").joinpath("base.css").read_text("utf-8"),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, "utf-8")


def _number(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None else f"{value:,.{digits}f}"


def _percent(value: float | None, digits: int = 1) -> str:
    return "n/a" if value is None else f"{value:.{digits}%}"
