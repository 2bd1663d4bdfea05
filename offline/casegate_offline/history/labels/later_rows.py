"""A ledger gives a chargeback a row of its own, with the id of the payment that it is about."""

import numpy as np

from casegate_engine.model.profiles.keys import Hashes
from casegate_engine.values.arrays import Flags, Floats
from casegate_offline.history.ids import IdIndex, repeats_in


def fold_in_later_frauds(
    ids: Hashes, times: Floats, labels: Floats, reported_at: Floats
) -> tuple[Flags, Flags]:
    """Let each later row of fraud label the first row with its id, at its own time.

    It changes `labels` and `reported_at` in place. It returns two masks: those later rows, and
    reports on payments from before the file. The second is empty unless most frauds come as later
    rows.
    """
    is_fraud, is_later, labelled = labels == 1, np.zeros(len(ids), bool), set[int]()
    rows = np.flatnonzero((IdIndex(ids[is_fraud]).find(ids) >= 0) & ~np.isnan(times))
    rows = rows[np.lexsort((is_fraud[rows], times[rows]))]
    repeats, firsts = (rows[each].tolist() for each in repeats_in(ids[rows]))
    for row, first in zip(repeats, firsts, strict=True):
        if is_fraud[row] and (not is_fraud[first] or times[row] > times[first]):
            is_later[row] = True
            if labels[first] != 1:
                labelled.add(first)
                labels[first] = 1
                reported_at[first] = np.fmax(reported_at[row], times[row])
    is_ledger = len(labelled) > (len(rows) - len(repeats)) / 2
    return is_later, is_fraud & ~is_later & is_ledger
