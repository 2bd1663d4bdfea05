"""The TOML file that states a problem for `casegate solve`."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from casegate_engine.schema.config import MAX_CLASSES
from casegate_engine.schema.section import Section
from casegate_engine.schema.settings import HeadCount, Horizon, Name, ReviewSeconds
from casegate_engine.values.daytime import DAY
from casegate_offline.history.settings import read_toml
from casegate_offline.solver.prices import Exponential, Lomax, Samples
from casegate_offline.solver.problem import Problem, ReviewClass
from casegate_offline.solver.rates import Sinusoid, Steps


class _ClassEntry(Section, frozen=True):
    name: Name
    mean_review_seconds: ReviewSeconds
    price: Lomax | Exponential | Samples
    arrivals: Sinusoid | Steps


class ProblemFile(Section, frozen=True):
    analysts: HeadCount | tuple[HeadCount, ...]
    classes: Annotated[tuple[_ClassEntry, ...], Meta(min_length=1, max_length=MAX_CLASSES)]
    horizon: Horizon = "day"
    horizon_seconds: Annotated[float, Meta(ge=1, le=366 * DAY)] = DAY

    def __post_init__(self) -> None:
        if not any(self.head_counts):
            raise ValueError("nobody ever works; set `analysts` to 1 or more")

    @property
    def head_counts(self) -> tuple[int, ...]:
        return (self.analysts,) if isinstance(self.analysts, int) else self.analysts


def read_problem(path: Path) -> Problem:
    found = read_toml(path, ProblemFile)
    classes = (
        ReviewClass(c.name, c.mean_review_seconds, c.price, c.arrivals) for c in found.classes
    )
    return Problem(tuple(classes), found.head_counts, found.horizon, float(found.horizon_seconds))
