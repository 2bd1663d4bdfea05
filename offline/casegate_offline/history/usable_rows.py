"""A table of transactions -> a history of its usable rows. The others are counted and shown."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise, starmap

import numpy as np
import polars as pl
from msgspec import structs

from casegate_engine.model.profiles.keys import EMPTY, Hashes
from casegate_engine.schema.config import Config
from casegate_engine.schema.rules import Rule, has_action
from casegate_engine.schema.settings import Columns, LearnedSpelling, Spelling
from casegate_engine.values.arrays import Flags, Floats, Integers
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import column_key
from casegate_engine.values.time_format import COUNTED_UNITS
from casegate_offline.history.files.pieces import (
    PIECE_ROWS,
    Stored,
    by_pieces,
    compacted,
    constant,
    spans,
)
from casegate_offline.history.files.table import RawTable
from casegate_offline.history.history import Column, Fate, History
from casegate_offline.history.ids import IdIndex, read_ids, repeats_in
from casegate_offline.history.labels.cells import read_labels, read_report_times, report_time_key
from casegate_offline.history.labels.later_rows import fold_in_later_frauds
from casegate_offline.history.matches import count_matches, rule_matches
from casegate_offline.history.times import read_times, strays
from casegate_offline.progress import log

_MAX_UNUSABLE_SHARE = 0.2
_OTHER_LABELS = " For other labels, list those that mean fraud as `fraud_values`."
_ORPHAN = "it reports a fraud on a payment that is not in the file"
_STEPS = " If a payment has a row for each of its steps, keep one with a `skip` rule."
_SCORE = (
    " A score on another scale is no probability. Remove `probability`, and the score becomes a "
    "feature from which the classifier learns one."
)


def usable_rows(
    table: RawTable[Stored],
    config: Config,
    rules: Sequence[Rule],
    spelling: Spelling,
    known: LearnedSpelling | None,
) -> History:
    """A row that one of `rules` skips is not checked, nor is a further item of an order."""
    flaws, rows, columns = table.flaws, len(table), config.columns
    broken_lines = len(flaws)
    keys = {role: column_key(name) for role, name in columns.roles.items()}
    time_keys = list(map(column_key, columns.times))
    amounts, has_rate = _amounts(table, config)
    skipped, is_wanted = _skipped(table, rules, (columns.amount, amounts))
    if rows and not is_wanted.any():
        raise CasegateError(f"The rules skip every row of {flaws.source}. Mend [[rules]].")

    def check(checked: list[str], bad: Flags, wanted: str) -> None:
        def describe(row: int) -> str:
            shown = (f"{table.names[key]} is {_shown(table.cell(key, row))}" for key in checked)
            return f"{' and '.join(shown)}, not {wanted}"

        table.flag(bad & is_wanted, describe)

    id_cells = table.columns[keys["id"]] if keys["id"] in table.columns else _numbered(table)
    ids = read_ids(id_cells)
    check([keys["id"]], ids == EMPTY, "an id in full")
    where = f"{flaws.source}: {' and '.join(quoted(table.names[key]) for key in time_keys)}"
    time_cells = [table.columns[key] for key in time_keys]
    times, learned = read_times(time_cells, config.desk.timezone, spelling, where, known)
    is_wanted &= ~_further_items(table, keys["amount"], ids, times)
    check(time_keys, np.isnan(times), "seconds or a date and time")
    check(time_keys, strays(times, is_wanted), "near the time of any other rows")
    labels, probabilities = np.full(rows, np.nan), constant(np.nan, rows)
    if keys["label"] in table.columns:
        cells = table.columns[keys["label"]]
        labels = read_labels(cells, columns.fraud_values, columns.unknown_values)
    reported_at = read_report_times(table, config, spelling, learned)
    # A chargeback's row labels its payment, even if a rule skips it as no payment itself.
    ids[~is_wanted & (labels != 1)] = EMPTY
    is_report, is_orphan = fold_in_later_frauds(ids, times, labels, reported_at)
    reported_at = compacted(reported_at)
    table.flag(is_orphan & is_wanted, lambda _: _ORPHAN)
    if columns.currency:
        check([column_key(columns.currency)], ~has_rate & ~is_report, "in [currencies]")
    check([keys["amount"]], ~np.isfinite(amounts) & ~is_report, "a number")
    check([keys["label"]], labels < 0, "0/1, true/false or yes/no")
    hint = _OTHER_LABELS * bool(((labels < 0) & is_wanted).any())
    if "probability" in keys:
        probabilities = table.columns[keys["probability"]][:]
        in_range = (probabilities >= 0) & (probabilities <= 1)
        check([keys["probability"]], ~in_range & ~is_report, "from 0 to 1")
        hint += _SCORE * bool((probabilities > 1).any())
    total = broken_lines + int(is_wanted.sum())
    order = _in_time_order(id_cells, times, is_wanted & ~is_report & ~table.is_flawed)
    order = _without_repeats(table, order, (id_cells, ids), times, total, hint)
    history = History(
        id_cells=id_cells,
        id_hashes=ids,
        times=times,
        amounts=amounts,
        labels=labels,
        probabilities=probabilities,
        reported_at=reported_at,
        labelled_at=constant(np.nan, rows),
        fates=constant(np.int8(Fate.UNDECIDED), rows),
        assumed=constant(np.nan, rows),
        completeness=constant(1.0, rows),
        places=np.arange(rows, dtype=np.int32),
        joined_places=constant(np.int32(-1), rows),
        columns=_columns(table, config, learned, amounts),
        unusable=len(flaws),
        spelling=structs.replace(learned, decimals=dict(sorted(table.decimals.items()))),
        skipped=skipped,
    )
    return history.take(order)


def _amounts(table: RawTable[Stored], config: Config) -> tuple[Floats, Flags]:
    """In the desk's currency, and whether each row's currency has a rate."""
    amounts = _scaled(table.columns[column_key(config.columns.amount)][:], config.columns)
    rates = by_pieces(lambda span: config.exchange_rates(table.part(span)), len(table))
    return config.converted(amounts, rates), ~np.isnan(rates)


def _scaled(amounts: Floats, columns: Columns) -> Floats:
    """Cents have no fractions, so an export that has them is in the main unit already."""
    in_minor_units = columns.amount_scale in (0.01, 0.001)
    if in_minor_units and np.mean(amounts[np.isfinite(amounts)] % 1 > 0) > 0.2:
        log.warning(
            "The amounts in this file have fractions, so they are not cents, and are read as they "
            "are. `amount_scale` still applies to live events."
        )
        return amounts
    return columns.scaled(amounts)


def _skipped(
    table: RawTable[Stored], rules: Sequence[Rule], amounts: tuple[str, Floats]
) -> tuple[Counter[str], Flags]:
    """How many rows each rule skips, and the rows that none does."""
    matches = rule_matches(rules, table.part, amounts, table.decimals)
    is_skipped = has_action(rules, matches, "skip")
    return count_matches(rules, matches[is_skipped]), ~is_skipped


def _numbered(table: RawTable[Stored]) -> Stored:
    """With a prefix, so that they are never taken for repeats of live ids."""
    ids = table.new_column(object)
    for span in spans(len(table)):
        ids[span] = [f"row-{row + 1}" for row in range(span.start, span.stop)]
    return ids


def _further_items(table: RawTable[Stored], amount_key: str, ids: Hashes, times: Floats) -> Flags:
    """A shop's export gives each item of an order a row, and only the first has the total."""
    is_empty, is_item = np.isnan(table.columns[amount_key][:]), np.zeros(len(table), bool)
    if len(rows := np.setdiff1d(np.flatnonzero(is_empty), list(table.junk[amount_key]))):
        orders = np.flatnonzero((IdIndex(ids[rows]).find(ids) >= 0) & ~is_empty)[::-1]
        found = IdIndex(ids[orders]).find(ids[rows])
        rows, ordered_at = rows[found >= 0], times[orders[found[found >= 0]]]
        is_item[rows] = np.isnan(times[rows]) | (times[rows] == ordered_at)
    if is_item.any():
        log.info(
            "%s rows are further items of their orders, and are left out.", f"{is_item.sum():,}"
        )
    return is_item


def _shown(value: object) -> str:
    return "empty" if value is None else quoted(value)


def _in_time_order(id_cells: Stored, times: Floats, usable: Flags) -> Integers:
    """Ties go by id, shorter first as with numbers, so the file's own order never matters."""
    order = np.argsort(np.where(usable, times, np.inf), kind="stable")[: usable.sum()]
    ordered, order = times[order], order.astype(np.int32)
    # No piece ends among equal times.
    starts = np.unique(np.searchsorted(ordered, ordered[::PIECE_ROWS])).tolist()
    for span in starmap(slice, pairwise([*starts, len(order)])):
        ids = pl.Series(id_cells[order[span]].tolist(), dtype=pl.String)
        rows = pl.DataFrame({"id": ids, "time": ordered[span], "row": order[span]})
        order[span] = rows.sort("time", pl.col("id").str.len_bytes(), "id", "row")["row"].to_numpy()
    return order


def _without_repeats(
    table: RawTable[Stored],
    order: Integers,
    ids: tuple[Stored, Hashes],
    times: Floats,
    total: int,
    hint: str,
) -> Integers:
    """Also refuse the table if too few of its `total` rows are left."""
    flaws = table.flaws
    if not total:
        raise CasegateError(f"{flaws.source} has a header but no rows. Export some.")
    repeats, firsts = flag_repeats(table, order, *ids)
    # Rows with the same id and time are copies, and dropping them loses nothing. Other repeats of
    # an id are different transactions, so they count towards the limit on unusable rows.
    is_later = times[repeats] != times[firsts]
    others = pl.DataFrame([firsts[is_later], times[repeats[is_later]]]).n_unique()
    hint += _STEPS * (others > len(flaws) / 2)
    if len(flaws) - len(repeats) + others > _MAX_UNUSABLE_SHARE * total:
        raise CasegateError(
            f"{flaws.source}: {len(flaws):,} of {total:,} rows are unusable. Mend them, or "
            f"check [columns] in --config.{hint}\n{flaws.listing()}"
        )
    flaws.warn("left out as unusable")
    return order[~table.is_flawed[order]]


def flag_repeats(
    table: RawTable[Stored], order: Integers, id_cells: Stored, ids: Hashes
) -> tuple[Integers, Integers]:
    """Flag each row whose id came earlier in this order. Return those, and the earlier ones."""
    repeats, firsts = (order[each] for each in repeats_in(ids[order]))

    def describe(row: int) -> str:
        first = table.flaws.place(table.lines[firsts[repeats == row]].item())
        return f"id {quoted(id_cells[row : row + 1].item())} repeats {first}"

    table.flag(np.isin(np.arange(len(table), dtype=np.int32), repeats), describe)
    return repeats, firsts


def _columns(
    table: RawTable[Stored], config: Config, learned: LearnedSpelling, amounts: Floats
) -> dict[str, Column]:
    """The features, with the amount in the desk's currency, and what else events must carry."""
    columns, report_key = config.columns, report_time_key(config)
    amount, time_keys = column_key(columns.amount), set(map(column_key, columns.times))
    roles = {*map(column_key, columns.roles.values()), *time_keys, report_key} - {amount}
    found = feature_columns(table, roles, joined=False, checked=[amount])
    found[amount] = replace(found[amount], cells=table.new_column(float))
    for span in spans(len(table)):
        found[amount].cells[span] = amounts[span]
    # These are no features, but events must carry them as the file has them.
    as_written = {key for rule in config.rules for key in rule.conditions} & roles
    as_written -= {column_key(columns.label), report_key}
    if len(time_keys) > 1 or learned.time_unit in COUNTED_UNITS:
        as_written |= time_keys
    return found | {
        key: Column(table.names[key], cells, joined=False, is_feature=False)
        for key, cells in table.columns.items()
        if key in as_written
    }


def feature_columns(
    table: RawTable[Stored], roles: Collection[str], *, joined: bool, checked: Collection[str] = ()
) -> dict[str, Column]:
    keys = [key for key in table.columns if key not in roles and key not in ("_desk", "_event")]
    junk = table.flaws.blank()
    for key in (key for key in keys if key not in checked):
        lines = table.lines[np.fromiter(table.junk[key], int)].tolist()
        for line, text in zip(lines, table.junk[key].values(), strict=True):
            junk.add(line, f"{table.names[key]} is {quoted(text)}")
    junk.warn("with text among numbers, which is read as missing")
    return {key: Column(table.names[key], table.columns[key], joined) for key in keys}
