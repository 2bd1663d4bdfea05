"""Mean review times, learned from the engine's own completion records."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct, field, structs
from scipy.optimize import brentq

from casegate_engine.schema.config import Config
from casegate_engine.schema.records import Outcome
from casegate_engine.values.errors import CasegateError, quoted
from casegate_offline.history.files.records import read_records
from casegate_offline.progress import log

LEAST_COMPLETED = 10
_NOTABLE_LOST_SHARE = 0.02


class _Ended(Struct):
    outcome: Outcome
    seconds: Annotated[float, Meta(ge=0, lt=1e9)]
    class_name: str = field(name="class")
    desk: str | None = None
    seq: int | None = None
    id: str | int | None = None


def learn_review_times(path: Path, config: Config, desk: str, encoding: str | None) -> Config:
    by_class, seen = defaultdict[str, list[_Ended]](list), set()
    for case in read_records(path, _Ended, encoding, ["decision", "hold", "dead_letter"]):
        # Exports may overlap.
        if case.desk in (None, desk) and (case.seq is None or (case.seq, case.id) not in seen):
            seen.add((case.seq, case.id))
            by_class[case.class_name].append(case)
    if not by_class.keys() & set(config.class_names):
        raise CasegateError(
            f"{path} has no completion of desk {desk!r} in the classes {config.class_names}. Give "
            "a file that `casegate export` wrote, and check --desk."
        )
    if others := sorted(by_class.keys() - set(config.class_names)):
        log.warning(
            "%s: left out the reviews of %s, since there is no such class.", path, quoted(others)
        )
    classes = []
    for each in config.classes:
        mean = _mean_seconds(each.name, by_class[each.name]) or each.mean_review_seconds
        classes.append(structs.replace(each, mean_review_seconds=mean))
    return structs.replace(config, classes=tuple(classes))


def _mean_seconds(name: str, cases: Sequence[_Ended]) -> float | None:
    """An expired case is nearly always a lost report, so its length is not used.

    The mean is that of an exponential which was cut off at the expiry, fitted to the completed
    reviews. It is never more than it would be if every expired case had been a long review.
    """
    done = np.array([each.seconds for each in cases if each.outcome == "completed"])
    expired = np.array([each.seconds for each in cases if each.outcome == "expired"])
    if len(done) < LEAST_COMPLETED:
        log.warning(
            "Class %r has only %d completed reviews, so it keeps its mean.", name, len(done)
        )
        return None
    mean = max(1.0, float(done.mean()))
    if len(expired):
        expiry = max(float(np.median(expired)), float(done.max()), 1.0)
        mean = _uncut_mean(mean, expiry, most=mean + float(expired.sum()) / len(done))
        lost = len(expired) - len(cases) * np.exp(-expiry / mean)
        if lost > max(2, _NOTABLE_LOST_SHARE * len(cases)):
            log.warning(
                "In class %r, about %.0f%% of the reviews were never reported: %d of %d cases "
                "expired. Each held a seat until then. Check that the case tool sends every "
                "completion.",
                name,
                100 * lost / len(cases),
                len(expired),
                len(cases),
            )
    log.info("Class %r takes %.0f s, from %d completed reviews.", name, mean, len(done))
    return round(mean, 1)


def _uncut_mean(cut_mean: float, expiry: float, most: float) -> float:
    def excess(mean: float) -> float:
        return float(mean - expiry / np.expm1(min(expiry / mean, 700)) - cut_mean)

    return most if excess(most) <= 0 else float(brentq(excess, cut_mean, most))
