"""Looks at a user's file, and drafts a configuration for it."""

import json
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from casegate_engine.arrays import Cells
from casegate_engine.errors import CasegateError
from casegate_engine.spelling import read_moment
from casegate_offline.reading.labels import read_labels
from casegate_offline.reading.spelling import Spelling
from casegate_offline.reading.suspects import objection
from casegate_offline.reading.table import RawTable, TableFile
from casegate_offline.reading.text import locate
from casegate_offline.reading.times import read_times
from casegate_offline.starter.entities import find_entities

_EXAMINED = 2000
# Patterns of names, the most telling first.
_HINTS = {
    "id": ("(trans|tx|order|payment).*(id|ref|no)$", "id$", "ref|key|number"),
    "time": ("datetime|timestamp|dt$", "time|date|created", "^ts$|at$"),
    "amount": ("amount|amt", "total|value|price|sum"),
    "label": ("fraud|chargeback", "label|target|class"),
    "probability": ("prob", "score|risk"),
}
_NOTES = {
    "id": "unique to each transaction",
    "time": "seconds, or a date and time",
    "amount": "in one currency",
    "label": "0/1, true/false or yes/no; empty where it is not known yet",
}
_TEMPLATE = """\
# A start for {file}, guessed from its {rows:,} rows. Check each line.

[columns]
{columns}
# Every other column is a feature. List those that are not known when a transaction arrives.
ignore = [{ignored}]
# With a model of your own, name its column of probabilities, and no classifier is fitted.
# probability = {probability}
{profiles}
[desk]
analysts = 20         # or give [[shifts]] in its place
# auto_review = 0.1   # from this probability up, no analyst is asked; [costs] turns that off
horizon = "rolling"   # "day" counts only reviews done by midnight
timezone = "UTC"      # of the shifts, and of times written without a zone
max_wait_seconds = 0  # how long a transaction may wait for an analyst

# With costs, every decision says approve, decline or review, and replay counts the money lost.
# These figures are examples. Put in your own, and remove the # signs.
# [costs]
# fraud_share = 1.0     # an approved fraud loses this share of its amount,
# fraud_fee = 15        # plus this, such as a chargeback fee
# decline_share = 0.3   # a declined good payment loses this share: the margin, and some goodwill,
# decline_fee = 0       # plus this
# catch_rate = 0.9      # the share of frauds that a review stops
# false_alarm_rate = 0  # the share of good payments that a review declines
# review_fee = 0        # the cost of a review beyond the analyst's time

# The classes hold about 75%, 20% and 5% of your amounts. Put in your own review times.
[[classes]]
name = "low_val"
below = {low:g}
mean_review_seconds = 900

[[classes]]
name = "med_val"
below = {high:g}
mean_review_seconds = 3600

[[classes]]
name = "high_val"
mean_review_seconds = 10800

# [[shifts]]          # overlapping shifts add up
# from = "22:00"
# to = "06:00"
# days = ["sat", "sun"]  # on which it starts; every day, if left out
# analysts = 4
"""
_PROFILE = """[[profiles]]
name = "{}"
columns = [{}]

"""
_PROFILES = """
# What is remembered of each entity, such as its pace and its usual amount, becomes features.
# Training drops what does not help. Remove these if you give `probability`.
{}# Reports of fraud make profiles much stronger. If you can send labels live, say when they come.
# [labels]
# after_days = 7      # or time = "a column that says when"
# reported = "all"    # "fraud" if only frauds are ever reported, as with chargebacks
"""


def draft_config(path: Path, spelling: Spelling) -> str:
    source = locate(path, "train_transaction.csv")
    table = TableFile(source, spelling).read()
    if not len(table.lines):
        raise CasegateError(f"{source} has a header but no rows. Export some.")
    roles = _guess_roles(table)
    lines = [
        f"{role} = {_string(table.names[roles[role]])}  # {note}"
        if role in roles
        else f'# {role} = ""  # none was found; name the column that is {note}'
        for role, note in _NOTES.items()
    ]
    amounts = table.columns[roles["amount"]] if "amount" in roles else np.empty(0)
    amounts = amounts[np.isfinite(amounts) & (amounts > 0)]
    bounds = np.quantile(amounts, [0.75, 0.95]) if len(amounts) else (150, 500)
    low, high = (float(f"{each:.2g}") for each in bounds)
    entities = find_entities(
        {k: _present(c) for k, c in table.columns.items() if k not in roles.values()}
    )
    suspects = _suspects(table, roles, spelling)
    named = [table.names[key] for key in entities.values()]
    ignored = "".join(f"\n  {_string(n)},  # {why}" for n, why in suspects if n not in named)
    profiles = "".join(map(_PROFILE.format, entities, map(_string, named)))
    return _TEMPLATE.format(
        file=_string(source.path.name),
        rows=len(table.lines),
        columns="\n".join(lines),
        ignored=ignored and ignored + "\n",
        probability=_string(table.names.get(roles.get("probability", ""), "score")),
        profiles=profiles and _PROFILES.format(profiles),
        low=low,
        high=high if high > low else 2 * low,
    )


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _guess_roles(table: RawTable) -> dict[str, str]:
    """Give each role the column whose values fit it, and whose name best suggests it."""
    every = -(-len(table.lines) // _EXAMINED)
    samples = {key: _present(cells[::every]) for key, cells in table.columns.items()}
    fits: dict[str, Callable[[Cells], bool]] = {
        "label": lambda cells: bool((_as_labels(cells) >= 0).mean() > 0.95),
        "time": lambda cells: (
            _are_dates(cells) or (cells.dtype != object and _variety(cells) > 0.3)
        ),
        "amount": lambda cells: cells.dtype != object,
        "id": lambda cells: _variety(cells) > 0.9,
        "probability": lambda cells: cells.dtype != object and 0 <= min(cells) <= max(cells) <= 1,
    }
    roles: dict[str, str] = {}
    for role, fit in fits.items():
        ranks = {}
        for key, cells in samples.items():
            if key in roles.values() or not len(cells) or not fit(cells):
                continue
            hints = _HINTS[role]
            named = next((len(hints) - at for at, h in enumerate(hints) if re.search(h, key)), 0)
            dated = role == "time" and _are_dates(cells)
            if named or dated:
                ranks[key] = dated, named, -len(key)
        if ranks:
            roles[role] = max(ranks, key=ranks.__getitem__)
    return roles


def _present(cells: Cells) -> Cells:
    return np.asarray(cells[cells.astype(bool) if cells.dtype == object else ~np.isnan(cells)])


def _variety(cells: Cells) -> float:
    return len(set(cells.tolist())) / len(cells)


def _are_dates(cells: Cells) -> bool:
    return cells.dtype == object and any(
        read_moment(text, "UTC", "day-first") or read_moment(text, "UTC") for text in cells[:20]
    )


def _as_labels(cells: Cells) -> Cells:
    return read_labels(np.array([None if each is None else str(each) for each in cells], object))


def _suspects(table: RawTable, roles: dict[str, str], spelling: Spelling) -> list[tuple[str, str]]:
    """The columns that training would leave out, and why."""
    order = np.arange(len(table.lines))
    if key := roles.get("time"):
        where = f"{table.flaws.source}: {table.names[key]!r}"
        order = np.argsort(read_times(table.columns[key], "UTC", spelling, where), kind="stable")
    order = order[:: -(-len(order) // 100_000)]
    labels = np.full(len(order), np.nan)
    if key := roles.get("label"):
        labels = _as_labels(table.columns[key][order])
        labels[labels < 0] = np.nan
    taken = [key for role, key in roles.items() if role != "probability"]
    found = {k: objection(k, c[order], labels) for k, c in table.columns.items() if k not in taken}
    return [(table.names[key], why) for key, why in found.items() if why]
