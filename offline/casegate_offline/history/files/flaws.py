"""Rows and values that could not be used. They are counted and shown, never dropped silently."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from casegate_engine.decoding.json_object import LIST_ITEMS
from casegate_engine.values.arrays import Flags
from casegate_engine.values.errors import quoted
from casegate_offline.history.files.pieces import Stored
from casegate_offline.progress import log

_SHOWN = 10
#: In a folder, the lines of each file are numbered from the next multiple of this.
LINES_A_FILE = 10**10


@dataclass
class Flaws:
    """The first thing found wrong with each row of one table, by line or row number."""

    source: str
    #: "line" in a text file, "row" in Parquet.
    unit: str = "line"
    found: dict[int, str] = field(default_factory=dict)
    #: The names of its files, if it is a folder.
    files: Sequence[str] = ()
    #: How many more there are, which come too late in the table to be shown.
    unlisted: int = 0

    def __len__(self) -> int:
        return len(self.found) + self.unlisted

    def blank(self) -> "Flaws":
        """For flaws of another kind in the same table."""
        return Flaws(self.source, self.unit, files=self.files)

    def add(self, line: int, what: str) -> None:
        self.found.setdefault(int(line), what)

    def add_rows(self, rows: Flags, lines: Stored, describe: Callable[[int], str]) -> None:
        """Add rows that have no flaw yet. Only the first few are put into words."""
        first = np.flatnonzero(rows)[: 2 * _SHOWN]
        self.found |= zip(lines[first].tolist(), map(describe, first.tolist()), strict=True)
        self.unlisted += int(np.count_nonzero(rows)) - len(first)

    def place(self, line: int) -> str:
        file, own = divmod(line, LINES_A_FILE)
        return f"{self.unit} {own}{f' of {self.files[file]}' if self.files else ''}"

    def listing(self) -> str:
        lines = sorted(self.found)
        shown = [f"  {self.place(line)}: {self.found[line]}" for line in lines[:_SHOWN]]
        if (rest := len(self) - _SHOWN) > 0:
            more = ", ".join(map(self.place if self.files else str, lines[_SHOWN : 2 * _SHOWN]))
            shown.append(f"  and {rest:,} more, at {more}{', ...' * (rest > _SHOWN)}")
        return "\n".join(shown)

    def warn(self, consequence: str) -> None:
        if self.found:
            rows = f"{len(self):,} row{'s' * (len(self) > 1)}"
            log.warning("%s: %s %s:\n%s", self.source, rows, consequence, self.listing())


def note_long_lists(source: object, names: Collection[str]) -> None:
    if names:
        lists = quoted(sorted(names), 200)
        log.info("%s: only the first %d items of %s are read.", source, LIST_ITEMS, lists)
