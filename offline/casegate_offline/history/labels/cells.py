"""The cells of a label column, and of a column that says when each label became known."""

from collections.abc import Collection

import numpy as np

from casegate_engine.schema.config import Config
from casegate_engine.schema.settings import LearnedSpelling, Spelling
from casegate_engine.values.arrays import Floats
from casegate_engine.values.cells import map_cells
from casegate_engine.values.daytime import DAY, local_times
from casegate_engine.values.errors import quoted
from casegate_engine.values.spelling import column_key, read_category, read_id, read_truth
from casegate_offline.history.files.pieces import Stored, by_pieces, distinct
from casegate_offline.history.files.table import RawTable
from casegate_offline.history.times import read_times
from casegate_offline.progress import log

#: Marks a cell that is not empty but cannot be read as a label.
NO_LABEL = -1.0


def read_labels(
    cells: Stored,
    fraud_values: Collection[object] = (),
    unknown_values: Collection[object] | None = None,
) -> Floats:
    """1 for fraud, 0 for none, NaN where it is not known, and otherwise `NO_LABEL`."""
    frauds, unknown = set(map(label_word, fraud_values)), set(map(_spelled, unknown_values or ()))
    words = {text: label_word(text) for text in distinct(cells)}
    present = set(words.values()) - {None}
    if frauds and present and not frauds & present:
        found = quoted(sorted(map(str, present)), 200)
        log.warning("No label is one of `fraud_values`. The labels are %s.", found)
    # A column that marks nothing but frauds leaves the other rows empty.
    empty_is_good = unknown_values is not None or (present and present <= frauds)

    def read(text: str | None) -> float:
        if _spelled(text) in unknown:
            return np.nan
        if not words[text]:
            return 0.0 if empty_is_good else np.nan
        truth = words[text] in frauds if frauds else read_truth(text)
        return NO_LABEL if truth is None else float(truth)

    readings = {text: read(text) for text in words}
    return by_pieces(lambda span: np.array([readings[e] for e in cells[span]], float), len(cells))


def label_word(value: object) -> str | None:
    text = read_category(value)
    return text and (read_id(text) or text).casefold()


def _spelled(value: object) -> str:
    """As `label_word`, but it tells an empty cell from one that says "n/a"."""
    return label_word(value) or str(value or "").strip().casefold()


def report_time_key(config: Config) -> str:
    """The key of the column that `[labels] time` names, or an empty text."""
    return column_key((config.labels and config.labels.time) or "")


def read_report_times(
    table: RawTable[Stored], config: Config, spelling: Spelling, known: LearnedSpelling
) -> Floats:
    """When each row's label became known, or NaN where the table does not say."""
    if (key := report_time_key(config)) not in table.columns:
        return np.full(len(table.lines), np.nan)
    cells, name, zone = table.columns[key], table.names[key], config.desk.timezone
    stated, _ = read_times([cells], zone, spelling, f"{table.flaws.source}: {quoted(name)}", known)
    is_written = by_pieces(lambda span: map_cells(_is_written, cells[span]) > 0, len(table))
    is_written[list(table.junk[key])] = True
    unreadable = table.flaws.blank()
    unreadable.add_rows(
        is_written & np.isnan(stated),
        table.lines,
        lambda row: f"{name} is {quoted(read_category(table.cell(key, row)))}",
    )
    unreadable.warn("whose label's time cannot be read, and is taken as empty")
    # A date alone says only that the label was known by the end of that day.
    dates_only = not (local_times(stated[~np.isnan(stated)], zone) % DAY).any()
    return stated + DAY if dates_only else stated


def _is_written(value: object) -> bool:
    return read_category(value) is not None
