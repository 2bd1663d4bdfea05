"""What a live desk did with each payment, and what that means for its label.

A payment is *stopped* if it was declined, or if an analyst found it to be fraud. A stopped payment
is never charged back, so the team's table shows it as good. It must not be learned as that.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from casegate_engine.schema.config import Config
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_offline.history.files.pieces import as_slice
from casegate_offline.history.history import Fate, History


@dataclass(frozen=True)
class Outcomes:
    """Each array has an entry for every row of a history. A number that does not apply is NaN."""

    #: The probability and the bundle of its decision, if it had one. Bundles go by their numbers.
    probabilities: Floats
    bundles: Integers
    #: At once, or when its case expired.
    declined: Flags
    reviewed: Flags
    #: Seconds before its decision, which are 0 if it had none.
    waited: Floats
    #: 1 for fraud and 0 for good, and when it was given.
    verdicts: Floats
    verdict_times: Floats
    #: On a spot check, and on a decline that could have been drawn for one.
    spot_check_probabilities: Floats
    #: By the id of a bundle, its number.
    bundle_numbers: dict[str, int] = field(default_factory=dict)

    @classmethod
    def blank(cls, rows: int) -> Self:
        """As if no row had been decided."""
        return cls(
            probabilities=np.full(rows, np.nan),
            bundles=np.zeros(rows, np.int32),
            declined=np.zeros(rows, bool),
            reviewed=np.zeros(rows, bool),
            waited=np.zeros(rows),
            verdicts=np.full(rows, np.nan, np.float32),
            verdict_times=np.full(rows, np.nan),
            spot_check_probabilities=np.full(rows, np.nan),
        )

    def take(self, rows: Flags | Integers | slice) -> Self:
        by_row = {n: each for n, each in vars(self).items() if isinstance(each, np.ndarray)}
        rows = as_slice(rows)
        return replace(self, **{name: cast(Any, each[rows]) for name, each in by_row.items()})

    @property
    def decided(self) -> Flags:
        return ~np.isnan(self.probabilities)

    @property
    def stopped(self) -> Flags:
        return np.asarray(self.declined | (self.verdicts == 1))


def with_outcomes(history: History, outcomes: Outcomes, config: Config) -> History:
    """Overrule what the history says of a stopped payment, unless it says fraud.

    A declined payment is assumed to be fraud with the probability that it was declined with. It
    has no label, so it never reaches the profiles. A verdict of fraud reaches them at once.
    """
    caught, cleared = outcomes.verdicts == 1, outcomes.verdicts == 0
    assumed = outcomes.declined & (history.labels != 1)
    labels = history.labels.copy()
    labels[cleared & np.isnan(labels)], labels[assumed], labels[caught] = 0.0, np.nan, 1.0
    labelled_at = np.where(labels == history.labels, history.labelled_at, np.nan)
    if config.profiles_take_labels:
        labelled_at[caught] = np.fmin(labelled_at[caught], outcomes.verdict_times[caught])
    fates = history.fates.copy()
    fates[outcomes.decided], fates[outcomes.declined] = Fate.PASSED, Fate.DECLINED
    fates[cleared], fates[caught] = Fate.CLEARED, Fate.CAUGHT
    return replace(
        history,
        labels=labels,
        labelled_at=np.maximum(labelled_at, history.times, out=labelled_at),
        assumed=np.where(assumed, outcomes.probabilities, history.assumed),
        fates=fates,
    )
