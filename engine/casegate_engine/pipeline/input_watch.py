"""Notices when live transactions stop looking like the training rows.

It changes no decision, so it is not part of a desk's state, and starts afresh with the worker.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from casegate_engine.decoding.formats import Format
from casegate_engine.model.bundle.format import Bundle
from casegate_engine.model.scoring.features import Unreadable
from casegate_engine.model.scoring.scorer import Scores
from casegate_engine.values.arrays import Flags, Floats
from casegate_engine.values.errors import quoted

# A feature has gone missing when a run of rows lacks it that is this long, and in which training
# would lead one to expect it so many times. A shorter run will do for one that was never missing.
_LONG_RUN, _EXPECTED_VALUES, _SHORT_RUN = 300, 100, 20
# Amounts are far off when the median of the latest differs from training's by this factor.
_FAR_FACTOR, _LEAST_AMOUNTS, _AMOUNTS_KEPT = 10, 15, 500


class InputWatch:
    """Follows the transactions that one desk scores with one bundle."""

    def __init__(self, desk: str, bundle: Bundle) -> None:
        self.bundle, self._desk = bundle, desk
        manifest = bundle.manifest
        used = bundle.scorer.forest.used.tolist() if bundle.scorer else []
        places = [place for place in used if not manifest.features[place].profile]
        self._missing_shares = np.array([manifest.history.missing_shares[p] for p in places])
        self._profiles = list(manifest.fit.warm_up_seconds)
        #: What is watched: the columns that the trees use, and then the profiles' keys.
        self.names = [bundle.feature_names[place] for place in places]
        self.names += [f"key of profile {name}" for name in self._profiles]
        limits = [_run_limit(share) for share in self._missing_shares]
        self._limits = np.array(limits + [3 * _LONG_RUN] * len(self._profiles))
        #: For each, how many rows in a row have lacked it.
        self._runs = np.zeros(len(self.names), np.int64)
        self._rows = 0
        self._amounts: Floats = np.empty(0)

    def see(self, amounts: Floats, scores: Scores | None, keyless: Mapping[str, Flags]) -> None:
        self._rows += len(amounts)
        self._amounts = np.append(self._amounts, amounts[amounts > 0])[-_AMOUNTS_KEPT:]
        if scores:
            columns = np.isnan(scores.matrix)[scores.scorer.encoder.from_columns]
            lacking = np.vstack([columns, *(keyless[name] for name in self._profiles)])
            trailing = lacking[:, ::-1].argmin(axis=1)
            self._runs = np.where(lacking.all(axis=1), self._runs + len(amounts), trailing)

    @property
    def gone(self) -> list[str]:
        return [self.names[place] for place in np.flatnonzero(self._runs >= self._limits)]

    @property
    def never_seen(self) -> list[str]:
        """The features that training nearly always had, and that no row here has had at all."""
        never = (self._runs[: len(self._missing_shares)] == self._rows) & (
            self._missing_shares < 0.1
        )
        return [self.names[place] for place in np.flatnonzero(never)] if self._rows else []

    def notices(self, unreadable: Mapping[str, Unreadable]) -> Iterator[tuple[str, str]]:
        """Each warning, under a key that stays the same while its cause does."""
        desk = f"Desk {self._desk!r}"
        for name, found in unreadable.items():
            text = f"{desk} cannot read {name!r} = {quoted(found.example)}, so it is missing."
            yield f"unreadable {self._desk} {name}", f"{text} Send it as the history had it."
        if gone := self.gone:
            yield f"gone {self._desk} {gone}", missing_warning(self._desk, gone)
        usual = self.bundle.manifest.history.median_amount
        if usual and len(self._amounts) >= _LEAST_AMOUNTS:
            median = float(np.sort(self._amounts)[len(self._amounts) // 2])
            if not 1 / _FAR_FACTOR < median / usual < _FAR_FACTOR:
                remedy = (
                    "If they are in cents, set `amount_scale = 0.01` under [columns] and retrain."
                    if median > usual
                    else "Send them in the unit that the history had, and check `amount_scale`."
                )
                text = (
                    f"{desk} gets amounts that are far from those of training: the median is "
                    f"{median:,.2f}, against {usual:,.2f}. {remedy}"
                )
                yield f"amounts {self._desk}", text


def missing_warning(desk: str, names: list[str]) -> str:
    some = ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10} more" * (len(names) > 10))
    return (
        f"Desk {desk!r} scores without {some}: missing from its recent transactions, though "
        "training had values. Check the sender's field names."
    )


def _run_limit(missing_share: float) -> float:
    if missing_share == 0:
        return _SHORT_RUN
    return max(_LONG_RUN, _EXPECTED_VALUES / (1 - missing_share)) if missing_share < 1 else math.inf


def zone_notices(event_format: Format | None, bundle: Bundle) -> dict[str, str]:
    """With no schema, Debezium writes a time that has no zone as if it were in UTC."""
    zone, column = bundle.config.desk.timezone, bundle.config.columns.times[0]
    if not (event_format and event_format.lacks_schemas) or zone in ("UTC", "Etc/UTC"):
        return {}
    return {
        f"zone {zone}": (
            f"Debezium's records have no schema, so {column!r} is read as UTC. If that column has "
            f"no zone, training read it in {zone}, and live times are hours off. Set "
            "value.converter.schemas.enable=true, or use a schema registry."
        )
    }
