"""Writes the draft of a configuration, with a comment on every guess."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np
from msgspec import structs

from casegate_engine.schema.settings import Spelling
from casegate_engine.values.arrays import Cells, Floats
from casegate_engine.values.daytime import DAY
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import column_key
from casegate_offline.history import suspects
from casegate_offline.history.files.pieces import spread
from casegate_offline.history.files.table import RawTable, TableFile
from casegate_offline.history.files.text import FileSource, is_workbook, locate
from casegate_offline.history.files.workbook import sheet_names
from casegate_offline.history.starter import names
from casegate_offline.history.starter.candidates import Guess
from casegate_offline.history.starter.entities import find_entities
from casegate_offline.history.starter.roles import Roles
from casegate_offline.history.starter.sample import present
from casegate_offline.history.starter.summary import summary
from casegate_offline.history.times import read_times
from casegate_offline.progress import log

_NOTES = {
    "id": "unique to each transaction",
    "time": "when it was made",
    "amount": "in one currency",
    "label": "whether it was fraud; empty where that is not known yet",
}
# The mean review time of the classes below, and the share of the work that the team should manage.
_MEAN_REVIEW_SECONDS, _REVIEWED_SHARE = 0.75 * 300 + 0.2 * 600 + 0.05 * 900, 0.2
_LARGEST_SUGGESTED_TEAM = 50
_ROWS_EXAMINED = 100_000
_MOST_ROWS, _MOST_CELLS = 2_000_000, 300_000_000
_TEMPLATE = """\
# A start for {file}, guessed from its {rows:,} rows. Check each line.

[columns]
{columns}
# Every other column is a feature. List those that are not known when a transaction arrives.
ignore = [{ignored}]
# With a model of your own, name its column of probabilities, and no classifier is fitted.
# probability = {probability}
{spelling}{currencies}{profiles}
# Without `maturity`, frauds that are not reported yet make the probabilities too low. If you can
# send labels live, say when they come too, since reports of fraud make profiles much stronger.
# [labels]
# maturity = [[14, 0.41], [30, 0.66], [60, 0.86], [120, 1.0]]  # the share reported by each day
# after_days = 7      # or time = "a column that says when"
# reported = "all"    # "fraud" if only frauds are ever reported, as with chargebacks

[desk]
# About {per_day:,.0f} transactions come a day, and this many analysts could review {share:.0%}.
# Put in your own team, or give [[shifts]] in its place.
analysts = {analysts}
{auto_review}  # from this probability up, no analyst is asked; remove it if you give [costs]
horizon = "rolling"   # "day" counts only reviews done by midnight
timezone = "UTC"      # of the shifts, and of times written without a zone
# max_wait_seconds = 86400  # if an order can be held for a day, to wait for an analyst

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
# hold_fee_per_hour = 0 # the cost of keeping a payment waiting

# [spot_checks]         # with costs, review a few declines, to learn how many were good
# share = 0.02

# Rules overrule the model. Any action but "skip" needs [costs].
# [[rules]]
# name = "not a payment"
# when = {{ type = {{ not = ["charge"] }} }}
# action = "skip"       # or "approve", "decline" or "review"

# The classes hold about 75%, 20% and 5% of your amounts. Put in your own review times.
[[classes]]
name = "low_val"
below = {low:g}
mean_review_seconds = 300

[[classes]]
name = "med_val"
below = {high:g}
mean_review_seconds = 600

[[classes]]
name = "high_val"
mean_review_seconds = 900

# Office hours, in place of `analysts` above. Overlapping shifts add up.
# [[shifts]]
# from = "09:00"
# to = "17:00"
# days = ["mon", "tue", "wed", "thu", "fri"]  # on which it starts; every day, if left out
# analysts = 4
"""
_CURRENCIES = """
# Fill in what one unit of each is worth in the currency of your costs and classes, such as 1.0.
# Then check each `below` under [[classes]], since those come from the amounts as they are written.
# If the amounts are in one currency already, remove this table and `currency` above.
[currencies]
{}"""
_PROFILE = """[[profiles]]
name = "{}"
columns = [{}]
"""
_PROFILES = """
# What is remembered of each entity, such as its pace and its usual amount, becomes features.
# Training drops what does not help. Remove these if you give `probability`.
{}"""


@dataclass(frozen=True)
class Draft:
    config: str
    summary: list[str]


def draft_config(path: Path, spelling: Spelling, labels_file: Path | None = None) -> Draft:
    source = locate(path, "train_transaction.csv")
    roles = _roles_in(source, spelling)
    table, labels = roles.table, roles.labels
    lines = {role: list(_role_lines(roles, role)) for role in _NOTES if role != "label"}
    if labels_file:
        lines["label"] = _second_file_lines(_roles_in(locate(labels_file, "labels.csv"), spelling))
    else:
        lines["label"] = list(_role_lines(roles, "label"))
    currency_line, currencies = _currencies(roles)
    lines["amount"] += currency_line
    spelling = Spelling(time_unit=roles.time_unit).overridden_by(spelling)
    times = _times(table, roles, spelling)
    free = {key: present(cells) for key, cells in table.columns.items() if key not in roles.taken}
    entities = find_entities({key: cells for key, cells in free.items() if key not in roles.dates})
    objections = dict(_objections(roles, times, labels, set(entities.values())))
    ignored = "".join(
        f"\n  {_string(name)},  # {why}"
        if why
        else f"\n  # {_string(name)},  # sounds as if it is filled in afterwards"
        for name, why in objections.items()
    )
    profiles = "\n".join(
        _PROFILE.format(name, _string(table.names[key])) for name, key in entities.items()
    )
    declared = "".join(
        f"{key} = {_string(value)}\n" for key, value in structs.asdict(spelling).items() if value
    )
    low, high = _class_bounds(table, roles)
    per_day = _rows_per_day(times[roles.has_amount])
    work = per_day * _MEAN_REVIEW_SECONDS / DAY
    analysts = int(np.clip(round(_REVIEWED_SHARE * work), 1, _LARGEST_SUGGESTED_TEAM))
    config = _TEMPLATE.format(
        file=_string(source.path.name),
        rows=len(table.lines),
        columns="\n".join(line for role in _NOTES for line in lines[role]),
        ignored=ignored and ignored + "\n",
        probability=_string(table.names.get(roles.probability or "", "score")),
        spelling=declared and f"\n# How the file is written. Check it.\n[spelling]\n{declared}",
        profiles=profiles and _PROFILES.format(profiles),
        auto_review=_auto_review(labels),
        per_day=float(f"{per_day:.2g}"),
        analysts=analysts,
        share=min(1.0, analysts / work),
        low=low,
        high=high,
        currencies=currencies,
    )
    left_out = [name for name, why in objections.items() if why]
    return Draft(config, list(summary(roles, times, left_out)))


def _roles_in(source: FileSource, spelling: Spelling) -> Roles:
    """Of a workbook's sheets, the largest of those that have the most roles is taken."""
    sheets = sheet_names(source) if is_workbook(source) and not source.sheet else []
    if len(sheets) < 2:
        return Roles(_read(source, spelling))
    found = {}
    for sheet in sheets:
        with suppress(CasegateError):  # It may be a cover, or hold notes.
            found[sheet] = Roles(_read(replace(source, sheet=sheet), spelling))
    if not found:
        return Roles(_read(source, spelling))
    filled = {n: sum(bool(each.keys) for each in r.guesses.values()) for n, r in found.items()}
    best = max(found, key=lambda name: (filled[name], len(found[name].table)))
    log.info("Reading the sheet %s. Name another as %s/SHEET.", quoted(best), source.path)
    return found[best]


def _read(source: FileSource, spelling: Spelling) -> RawTable[Cells]:
    file = TableFile(source, spelling)
    identifiers = [key for key in file.names if key.endswith(("id", "number"))]
    most_rows = min(_MOST_ROWS, _MOST_CELLS // max(len(file.names), 1))
    table = file.read(identifiers=identifiers, first_rows=most_rows)
    if len(table) == most_rows:
        log.info("The draft and its counts come from the first %s rows.", f"{most_rows:,}")
    if not len(table):
        raise CasegateError(f"{source} has a header but no rows. Export some.")
    return table


def _second_file_lines(roles: Roles) -> list[str]:
    guess = roles.guesses["label"]
    if guess.keys or any(names.hint_strength("label", each.keys[0]) > 1 for each in guess.others):
        return list(_role_lines(roles, "label"))
    return ["# The file of --labels has no label column, so each id in it is fraud."]


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _value(table: RawTable[Cells], keys: list[str]) -> str:
    quoted_names = ", ".join(_string(table.names[key]) for key in keys)
    return quoted_names if len(keys) == 1 else f"[{quoted_names}]"


def _role_lines(roles: Roles, role: str) -> Iterator[str]:
    table, guess = roles.table, roles.guesses[role]
    if guess.keys:
        rivals = [_value(table, each.keys) for each in guess.others[:8] if not each.doubts]
        also = f"; it could also be {', '.join(rivals)}" if rivals else ""
        yield f"{role} = {_value(table, guess.keys)}  # {_NOTES[role]}{also}"
    elif role == "id":
        unused = next(n for n in ("id", "row_id", "live_id") if column_key(n) not in table.columns)
        yield f'id = "{unused}"  # live transactions must carry an id under this name'
        yield "number_rows = true  # no column of this file is unique to each row"
    else:
        yield from _open_question(table, role, guess)
    if role == "label" and (words := roles.label_words):
        if words.fraud_values:
            written = _as_written(table, guess.keys[0], words.fraud_values)
            yield f"fraud_values = [{written}]  # taken to mean fraud; any other is good"
        if words.unknown_values is not None:
            written = _as_written(table, guess.keys[0], words.unknown_values)
            yield f"unknown_values = [{written}]  # not known yet; unless listed, empty is good"
    if role == "amount":
        yield "# amount_scale = 0.01  # if amounts are in cents; then divide each `below` by 100"


def _open_question(table: RawTable[Cells], role: str, guess: Guess) -> Iterator[str]:
    shown = {_value(table, each.keys): each.doubts for each in guess.others[:8]}
    candidates = f"the candidates are {', '.join(shown)}" if shown else "no column fits"
    doubts = [f"{name} {', and '.join(each)}." for name, each in shown.items() if each]
    log.warning(
        "Cannot tell which column is the %s; %s. %sFill in `%s`.",
        role,
        candidates,
        "".join(f"{each} " for each in doubts[:1]),
        role,
    )
    yield f'{role} = ""  # cannot tell; {candidates}. Name the column ({_NOTES[role]}).'
    yield from (f"# {each}" for each in doubts)


def _currencies(roles: Roles) -> tuple[list[str], str]:
    """The line for `[columns]` and the table of rates, if the amounts are in several currencies.

    Of several columns of currencies, the amount's is the one whose name is most like its own.
    """
    table, amount = roles.table, "".join(roles.guesses["amount"].keys)
    found = {k: seen for k, c in table.columns.items() if (seen := suspects.currencies_in(k, c))}
    key = max(
        found,
        default=None,
        key=lambda each: SequenceMatcher(None, each, f"{amount}currency").ratio(),
    )
    if key is None or len(found[key]) < 2:
        return [], ""
    name = table.names[key]
    log.warning("%r holds several currencies. Fill in their rates under [currencies].", name)
    rates = "".join(
        f'{each if each.isalnum() and each.isascii() else _string(each)} = ""\n'
        for each in found[key]
    )
    return [f"currency = {_string(name)}"], _CURRENCIES.format(rates)


def _as_written(table: RawTable[Cells], key: str, words: list[str]) -> str:
    texts = [each.strip() for each in dict.fromkeys(table.columns[key]) if isinstance(each, str)]
    written = (next((text for text in texts if text.casefold() == word), word) for word in words)
    return ", ".join(map(_string, written))


def _times(table: RawTable[Cells], roles: Roles, spelling: Spelling) -> Floats:
    if not (keys := roles.guesses["time"].keys):
        return np.full(len(table.lines), np.nan)
    where = f"{table.flaws.source}: {table.names[keys[0]]!r}"
    return read_times([table.columns[key] for key in keys], "UTC", spelling, where)[0]


def _auto_review(labels: Floats) -> str:
    """Where fraud is common, the default would send nearly everything to `auto`."""
    rate = float(np.nansum(labels)) / max(1, int(np.count_nonzero(~np.isnan(labels))))
    return "# auto_review = 0.1 " if rate < 0.07 else f"auto_review = {min(3 * rate, 0.95):.2f}  "


def _rows_per_day(times: Floats) -> float:
    """Over the days that have any. Without times, the file is taken for a month's."""
    days = np.unique(times[~np.isnan(times)] // DAY)
    return len(times) / (len(days) or 30)


def _class_bounds(table: RawTable[Cells], roles: Roles) -> tuple[float, float]:
    keys = roles.guesses["amount"].keys
    amounts = table.columns[keys[0]] if keys else np.empty(0)
    amounts = amounts[np.isfinite(amounts) & (amounts > 0)]
    bounds = np.quantile(amounts, [0.75, 0.95]) if len(amounts) else (150, 500)
    low, high = (float(f"{each:.2g}") for each in bounds)
    return low, high if high > low else 2 * low


def _objections(
    roles: Roles, times: Floats, labels: Floats, in_profiles: set[str]
) -> Iterator[tuple[str, str | None]]:
    """Each column that training would leave out, and why. One that only sounds late has None."""
    table, rows = roles.table, np.flatnonzero(roles.has_amount)
    order = rows[np.argsort(times[rows], kind="stable")][spread(len(rows), _ROWS_EXAMINED)]
    for key, cells in table.columns.items():
        if key in roles.taken | in_profiles:
            continue
        why = "holds card numbers" if suspects.holds_card_numbers(cells) else None
        why = why or suspects.objection(table.names[key], cells[order], labels[order])
        if not why and suspects.follows_fraud(key, cells[order], labels[order]):
            why = "is filled in after a fraud"
        why = why or ("holds dates" if key in roles.dates else None)
        if why or suspects.sounds_late(key):
            yield table.names[key], why
