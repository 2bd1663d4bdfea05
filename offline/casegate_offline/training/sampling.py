"""Which rows of a long history training holds in full. A short one is not sampled.

1. The classifier learns from every fraud, and from a sample of the good rows. Each of those is
   weighted by how many it stands for, so that the probabilities stay calibrated.
2. Prices are learned, and the baselines tuned, on all of the latest rows.
3. Every row still passes through the profiles, and counts for the arrival rates.
"""

from dataclasses import dataclass, replace

import numpy as np

from casegate_engine.values.arrays import Floats
from casegate_engine.values.daytime import DAY
from casegate_offline.history.evidence import Evidence
from casegate_offline.history.history import History

GOOD_ROWS = 500_000
#: The latest rows are this many, or those of the last day if that has more.
LATEST_ROWS = 1_000_000


@dataclass(frozen=True)
class Sample:
    rows: History
    #: How many labelled rows each stands for in fitting. It is 0 for one that is only scored.
    weights: Floats
    #: The last so many of its rows are also the last of the history.
    latest: int

    @property
    def evidence(self) -> Evidence:
        return replace(self.rows.evidence, weights=self.weights)


def sample_of(history: History) -> Sample:
    """A good row is drawn by the hash of its id, so that one night's sample is like the last's."""
    targets, times = history.evidence.targets, history.times
    is_good = targets == 0
    share = min(1.0, GOOD_ROWS / max(1, int(is_good.sum())))
    is_fitted = (targets > 0) | (is_good & (history.id_hashes <= share * 2.0**64))
    latest = min(len(history), max(LATEST_ROWS, int(np.sum(times >= times[-1] - DAY))))
    is_kept = is_fitted.copy()
    is_kept[-latest:] = True
    weights = np.where(is_good[is_kept], 1 / share, 1.0) * is_fitted[is_kept]
    return Sample(history.take(is_kept), weights, latest)
