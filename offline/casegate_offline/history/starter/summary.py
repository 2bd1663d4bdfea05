"""What `init` understood of a file, in a few lines by which a wrong guess stands out."""

from collections.abc import Iterator, Sequence

import numpy as np

from casegate_engine.model.profiles.keys import EMPTY
from casegate_engine.values.arrays import Floats
from casegate_engine.values.daytime import DAY, day_name
from casegate_engine.values.errors import quoted
from casegate_engine.values.spelling import read_id
from casegate_offline.history.ids import hash_ids
from casegate_offline.history.labels.later_rows import fold_in_later_frauds
from casegate_offline.history.starter.roles import Roles
from casegate_offline.history.times import strays


def summary(roles: Roles, times: Floats, left_out: Sequence[str]) -> Iterator[str]:
    table, labels, ids = roles.table, roles.labels, roles.column("id")

    def by(role: str) -> str:
        return "by " + " and ".join(quoted(table.names[key]) for key in roles.guesses[role].keys)

    is_report = np.zeros(len(table), bool)
    if ids is not None:
        hashes = hash_ids(list(map(read_id, ids.tolist())))
        hashes[~roles.has_amount & (labels != 1)] = EMPTY
        is_report = np.logical_or(*fold_in_later_frauds(hashes, times, labels, times.copy()))
    is_dated = ~np.isnan(times)
    is_dated &= ~strays(times, is_dated)
    rows = roles.has_amount & ~is_report & (is_dated | ~is_dated.any())
    repeats = 0 if ids is None else int(rows.sum()) - len(set(ids[rows].tolist()))
    parts = [f"{rows.sum() - repeats:,} payments"]
    parts += [f"{repeats:,} that repeat an id"] * bool(repeats)
    parts += [f"{is_report.sum():,} later reports of fraud"] * bool(is_report.any())
    if rest := int(np.sum(~rows & ~is_report)):
        parts.append(f"{rest:,} left out, with no amount or time of their own")
    yield f"Rows: {', and '.join(parts)}."
    if (rows & is_dated).any():
        first, last = (int(each(times[rows]) // DAY) for each in (np.min, np.max))
        yield f"Days: {day_name(first)} to {day_name(last)}, {by('time')}."
    if known := min(int(np.sum(~np.isnan(labels[rows]))), int(rows.sum()) - repeats):
        frauds = int(np.nansum(labels[rows]))
        yield (
            f"Fraud rate: {frauds / known:.1%}, or {frauds:,} of {known:,} labelled, {by('label')}."
        )
    if (amounts := roles.column("amount")) is not None and rows.any():
        low, usual, high = np.quantile(amounts[rows], [0.05, 0.5, 0.95])
        yield (
            f"Usual amount: {usual:,.2f}, {by('amount')}. Nine in ten are from {low:,.2f} to "
            f"{high:,.2f}."
        )
        if np.sum(amounts[rows & (labels == 1)] < 0) > np.sum(labels[rows] == 1) / 2:
            yield (
                "Most frauds have a negative amount, so they seem to be refunds or chargebacks, "
                "and not the payments. Give the payments' ids in a file of --labels instead."
            )
    if repeats > rows.sum() / 5:
        yield "If a payment has a row for each of its steps, keep one with a `skip` rule."
    yield f"Columns left out: {quoted(list(left_out), 300) if left_out else 'none'}."
