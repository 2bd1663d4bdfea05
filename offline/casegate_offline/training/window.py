"""Which days a training learns from, and which it holds out for the gate."""

from dataclasses import dataclass, replace

import numpy as np

from casegate_engine.model.bundle.format import Bundle
from casegate_engine.schema.defaults import DEFAULT_CHECK_DAYS
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.pieces import compacted
from casegate_offline.history.history import History


@dataclass(frozen=True)
class Window:
    #: How many labelled days to keep. The days of the label delay are kept as well.
    last_days: int | None = None
    label_delay_days: int = 0
    check_days: int = DEFAULT_CHECK_DAYS

    def __post_init__(self) -> None:
        keeps_no_day = self.last_days is not None and self.last_days < 1
        if self.label_delay_days < 0 or self.check_days < 1 or keeps_no_day:
            raise CasegateError(
                "Give label_delay from 0 up, and last_days and check_days from 1 up."
            )

    def of(self, history: History, zone: str) -> History:
        """Chargebacks come late, so the latest days count for arrivals and prices only."""
        days = history.local_days(zone)
        settled = days.max() - self.label_delay_days
        if self.label_delay_days:
            history = replace(
                history,
                labels=np.where(days <= settled, history.labels, np.nan),
                assumed=compacted(np.where(days <= settled, history.assumed, np.nan)),
            )
        return history.take(days > settled - self.last_days) if self.last_days else history

    def hold_out(self, history: History, zone: str, current: Bundle) -> tuple[History, History]:
        """Set aside the latest labelled days, if the current bundle was not fitted on them."""
        days, labelled = history.local_days(zone), history.labelled_days(zone)
        latest = (labelled if len(labelled) else np.unique(days))[-self.check_days :]
        # A bundle that takes the user's own probabilities was fitted to no day's labels.
        fitted = current.manifest.history.fitted_days if current.model else ()
        held = np.isin(days, np.setdiff1d(latest, fitted))
        if held.all():
            raise CasegateError(
                f"--if-better holds out the last {self.check_days} labelled days, which leaves "
                "none to train on. Raise --last-days, give more history, or lower --check-days."
            )
        return history.take(~held), history.take(held)
