"""A file's columns, with a sample of rows from each."""

import numpy as np

from casegate_engine.values.arrays import Cells, Flags
from casegate_offline.history.files.pieces import spread
from casegate_offline.history.files.table import RawTable

# About so many rows are examined, spread evenly through the file.
_EXAMINED = 2000


class Sample:
    """Columns go by `column_key`. Those with no value in the sample are left out."""

    def __init__(self, table: RawTable[Cells]) -> None:
        self.table = table
        some = spread(len(table), _EXAMINED)
        rows = {key: cells[some] for key, cells in table.columns.items()}
        #: The same rows of every column, and then only the cells that are not empty.
        self.rows = {key: cells for key, cells in rows.items() if is_present(cells).any()}
        self.values = {key: present(cells) for key, cells in self.rows.items()}
        self.numeric = [key for key, cells in self.rows.items() if cells.dtype != object]

    def filled_share(self, key: str) -> float:
        return len(self.values[key]) / len(self.rows[key])


def is_present(cells: Cells) -> Flags:
    return cells.astype(bool) if cells.dtype == object else ~np.isnan(cells)


def present(cells: Cells) -> Cells:
    """The cells that are not empty."""
    return np.asarray(cells[is_present(cells)])
