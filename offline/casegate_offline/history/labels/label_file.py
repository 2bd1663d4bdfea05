"""`--labels`: a second file of labels or of chargebacks, joined to a history by id."""

from dataclasses import replace
from functools import partial

import numpy as np

from casegate_engine.model.profiles.keys import EMPTY
from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import Spelling
from casegate_engine.values.arrays import Floats
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import column_key, read_truth
from casegate_offline.history.files.pieces import Stored, spread
from casegate_offline.history.files.table import RawTable, TableFile
from casegate_offline.history.history import History
from casegate_offline.history.ids import IdIndex, read_ids, repeats_in
from casegate_offline.history.labels.cells import read_labels, read_report_times, report_time_key
from casegate_offline.progress import log


def join_labels(
    history: History, file: TableFile, config: Config, spelling: Spelling, *, has_own: bool
) -> History:
    """Fraud in either file is fraud. Otherwise this file goes first, where it says anything.

    `has_own` says that the history has a label column too.
    """
    columns, key = config.columns, column_key(config.columns.id)
    table = file.read(text=file.names.keys() - {report_time_key(config)})
    ids, (labels, unlisted) = read_ids(table.columns[key]), _labels_in(table, config)
    for name, is_bad in ((columns.id, ids == EMPTY), (columns.label, labels < 0)):
        table.flag(is_bad, partial(_describe, table, name))
    if len(table.flaws) > max(1, len(ids) / 5):
        raise CasegateError(
            f"{file.source}: {len(table.flaws):,} rows are unusable. Mend them, or list the "
            f"labels that mean fraud as `fraud_values` under [columns].\n{table.flaws.listing()}"
        )
    table.flaws.warn("left out as unusable")
    times = read_report_times(table, config, spelling, history.spelling)
    # Of the rows with one id, the first report of fraud counts, and else the first known label.
    order = np.lexsort((times, -labels))
    order = order[~table.is_flawed[order]]
    rows = np.append(order, -1)[IdIndex(ids[order]).find(history.id_hashes)]
    listed = len(order) - len(repeats_in(ids[order])[0])
    _check_match(table, config, int(np.sum(rows >= 0)), listed, len(history))

    found, found_at = np.append(labels, np.nan)[rows], np.append(times, np.nan)[rows]
    stands = np.isnan(found) | ((history.labels == 1) & (found == 0))
    merged = np.where(stands, history.labels, found)
    if not has_own or columns.unknown_values is None:
        merged[np.isnan(merged) & (rows < 0)] = unlisted
    own_at = np.where(merged == history.labels, history.reported_at, np.nan)
    return replace(
        history, labels=merged, reported_at=np.where(stands, own_at, np.fmin(own_at, found_at))
    )


def _describe(table: RawTable[Stored], name: str, row: int) -> str:
    return f"{name} is {quoted(table.cell(column_key(name), row))}"


def _labels_in(table: RawTable[Stored], config: Config) -> tuple[Floats, float]:
    """Each row's label, and that of an id which the file does not list."""
    columns = config.columns
    if (cells := table.columns.get(column_key(columns.label))) is None:
        for key in (key for key, cells in table.columns.items() if _holds_yes_and_no(cells)):
            log.warning(
                "%s has no column %r, so every id in it counts as fraud. If %r says which are, "
                "name it as `label` under [columns].",
                table.flaws.source,
                columns.label,
                table.names[key],
            )
        return np.ones(len(table.lines)), 0.0
    # An id that is not listed is like an empty cell, and a list of frauds leaves out the good.
    with_empty = np.append(cells[:], np.array([None]))
    labels = read_labels(with_empty, columns.fraud_values, columns.unknown_values)
    return labels[:-1], 0.0 if (labels[:-1] == 1).all() else float(labels[-1])


def _holds_yes_and_no(cells: Stored) -> bool:
    return set(map(read_truth, set(cells[spread(len(cells))]) - {None})) == {True, False}


def _check_match(
    table: RawTable[Stored], config: Config, matched: int, listed: int, rows: int
) -> None:
    source, label = table.flaws.source, config.columns.label
    if not listed:
        log.warning("%s has no rows, so it marks no payment as fraud.", source)
    elif not matched:
        raise CasegateError(
            f"{source} shares no id with the transactions. Check that --labels is for the same "
            f"days, and that {config.columns.id!r} holds the payment's id in both files."
        )
    if column_key(label) not in table.columns and matched > rows / 2:
        raise CasegateError(
            f"{source} has no column {label!r}, so each id in it would count as fraud, and it "
            f"lists {matched / rows:.0%} of the transactions. Name its label column as `label` "
            f"under [columns]; it has {quoted(list(table.names.values()), 200)}."
        )
    if listed > matched:
        log.warning("%s: %d ids match no transaction, and are not used.", source, listed - matched)
