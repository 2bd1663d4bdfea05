"""A file, or a folder of them -> columns of numbers or text.

The file is read twice: first to learn what each column holds, from all of its rows, and then
to convert it. So a column may be empty for as long as it likes, and no chunk is held as text.
"""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike

from casegate_engine.schema.settings import Spelling
from casegate_engine.values.arrays import Cells, Flags, Integers, Table
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import DecimalMark, column_key
from casegate_offline.history.files.delimited import Delimited
from casegate_offline.history.files.flaws import Flaws
from casegate_offline.history.files.folder import Folder, Reader, places_by_key
from casegate_offline.history.files.json_rows import JsonRows
from casegate_offline.history.files.numbers import Survey, read_numbers
from casegate_offline.history.files.parquet import Parquet
from casegate_offline.history.files.pieces import Stored
from casegate_offline.history.files.scratch import Scratch
from casegate_offline.history.files.text import FileSource, is_workbook, locate, peek, read_text
from casegate_offline.history.files.workbook import Workbook
from casegate_offline.progress import Progress, silent

Kept = TypeVar("Kept", bound=Stored, covariant=True)

MAX_COLUMNS = 2000
MAX_ROWS = 200_000_000
#: A table with more cells than this keeps its columns in a temporary file.
CELLS_IN_MEMORY = 20_000_000


@dataclass(frozen=True)
class RawTable(Generic[Kept]):
    """A file's columns as numbers or text, before any of them is given a role."""

    #: The dictionaries are all keyed by `column_key`.
    columns: dict[str, Kept]
    names: dict[str, str]
    #: For each numeric column, the text of every cell that is not a number, by row.
    junk: dict[str, dict[int, str]]
    lines: Stored
    flaws: Flaws
    #: The rows that are among the flaws.
    is_flawed: Flags
    #: The decimal mark of each column of numbers in which a text such as `1.234` depends on it.
    decimals: dict[str, DecimalMark]
    #: Makes room for another column, where the others are kept.
    new_column: Callable[[DTypeLike], Stored]

    def __len__(self) -> int:
        return len(self.lines)

    def part(self, span: slice) -> Table:
        return _Part(self.columns, span)

    def cell(self, key: str, row: int) -> object:
        """As the file has it, or None if it is empty."""
        value = self.junk[key].get(row, self.columns[key][row : row + 1].item())
        return value if value == value else None

    def flag(self, rows: Flags, describe: Callable[[int], str]) -> None:
        """Count these rows as unusable. `describe` says what is wrong with one."""
        self.flaws.add_rows(rows & ~self.is_flawed, self.lines, describe)
        self.is_flawed[rows] = True


@dataclass(frozen=True)
class _Part:
    columns: Mapping[str, Stored]
    span: slice

    def __len__(self) -> int:
        return int(self.span.stop - self.span.start)

    def column(self, name: str) -> Cells:
        cells = self.columns.get(column_key(name))
        return np.full(len(self), np.nan) if cells is None else cells[self.span]


def nearest_name(name: str, names: Collection[str]) -> str:
    """Words for a message about a column that is not among these."""
    near = difflib.get_close_matches(name, names, 1)
    return f"the nearest is {quoted(near[0])}" if near else f"there are {quoted([*names], 200)}"


class TableFile:
    """A file whose header has been read."""

    def __init__(
        self, source: FileSource, spelling: Spelling, expected: Collection[str] = ()
    ) -> None:
        self.source, self._spelling = source, spelling
        self._file = _open(source, spelling.encoding, [column_key(name) for name in expected])
        places, names = places_by_key(self._file), self._file.names
        self.names = {
            k: unicodedata.normalize("NFC", names[at].strip()) for k, at in places.items()
        }
        self._places = {key: str(place) for key, place in places.items()}
        self._check_size(0)

    def nest_under(self, path: str, *, but: Collection[str]) -> None:
        """Read every column as if it were nested under this path, but for those with these keys."""
        names = {key: name if key in but else f"{path}.{name}" for key, name in self.names.items()}
        self._places = {column_key(name): self._places[key] for key, name in names.items()}
        self.names = {column_key(name): name for name in names.values()}

    def read(
        self,
        *,
        text: Collection[str] = (),
        numbers: Collection[str] = (),
        identifiers: Collection[str] = (),
        skip: Collection[str] = (),
        converts_currencies: bool = False,
        first_rows: int | None = None,
        progress: Progress = silent,
    ) -> RawTable[Any]:
        """Read the columns. Those in `text` and `numbers` get that type, whatever they hold.

        Those in `identifiers` are text unless reading them as numbers would lose nothing. With
        `first_rows`, no more are read, and the columns are arrays however many cells they have.
        """
        keys = [key for key in self.names if key not in skip]
        progress(f"Reading {self.source.path.name}")
        marks, decimals, rows = self._survey(
            [key for key in keys if key not in text],
            numbers,
            identifiers,
            converts_currencies,
            first_rows,
        )
        is_large = rows * len(keys) > CELLS_IN_MEMORY and not first_rows
        new_column = partial(Scratch().column if is_large else np.empty, rows)
        columns: dict[str, Stored] = {
            key: new_column(float if key in marks else object) for key in keys
        }
        junk: defaultdict[str, dict[int, str]] = defaultdict(dict)
        lines, start = new_column(np.int64), 0
        for frame, chunk_lines in self._chunks(first_rows):
            span = slice(start, start + len(frame))
            lines[span] = chunk_lines
            for key in keys:
                column = frame[self._places[key]]
                if key not in marks:
                    texts = column.cast(pl.String).replace("", None).to_list()
                    columns[key][span] = texts if is_large else _shared(texts)
                    continue
                found, places = read_numbers(column, marks[key])
                junk[key] |= {start + place: column[place] for place in places}
                columns[key][span] = found.to_numpy()
            start = span.stop
            progress(f"Reading {self.source.path.name}", start / max(rows, 1))
        names, flaws = {key: self.names[key] for key in keys}, self._file.flaws
        return RawTable(
            columns, names, junk, lines, flaws, np.zeros(rows, bool), decimals, new_column
        )

    def _chunks(self, first_rows: int | None) -> Iterator[tuple[pl.DataFrame, Integers]]:
        left = first_rows or MAX_ROWS + 1
        for frame, lines in self._file.chunks():
            yield frame[:left], lines[:left]
            if (left := left - len(frame)) <= 0:
                return

    def _survey(
        self,
        keys: list[str],
        numbers: Collection[str],
        identifiers: Collection[str],
        converts_currencies: bool,
        first_rows: int | None,
    ) -> tuple[dict[str, DecimalMark], dict[str, DecimalMark], int]:
        """Return the numeric columns' decimal marks, `RawTable.decimals`, and the row count."""
        surveys, rows = {key: Survey() for key in keys}, 0
        for frame, _ in self._chunks(first_rows):
            rows += len(frame)
            self._check_size(rows)
            for key, survey in surveys.items():
                survey.add(frame[self._places[key]])
        surveys = {
            key: survey
            for key, survey in surveys.items()
            if key in numbers or (survey.exact if key in identifiers else survey.is_numeric)
        }
        votes = sum((survey.votes for survey in surveys.values()), Counter[DecimalMark]())
        marks = {}
        for key, survey in surveys.items():
            vital = key in numbers
            if vital and len(survey.currencies) > 1 and not converts_currencies:
                raise CasegateError(
                    f"{self.source}: {quoted(self.names[key])} mixes {sorted(survey.currencies)}. "
                    "Convert it to one currency, or add a column of currencies for [currencies]."
                )
            mark = self._spelling.decimal or survey.mark(votes, self._file.separator, vital=vital)
            if mark is None:
                raise CasegateError(
                    f"{self.source}: {quoted(survey.doubtful)} in {quoted(self.names[key])} may "
                    "hold thousands or decimals. Name the decimal mark: --decimal . or --decimal ,"
                )
            marks[key] = mark
        decimals = {k: mark for k, mark in marks.items() if mark == "," or surveys[k].has_commas}
        return marks, decimals, rows

    def _check_size(self, rows: int) -> None:
        width = len(self.names)
        if width > MAX_COLUMNS or rows > MAX_ROWS:
            raise CasegateError(
                f"{self.source} has {width:,} columns{f' and {rows:,} rows or more' * (rows > 0)}. "
                f"The limits are {MAX_COLUMNS:,} columns and {MAX_ROWS:,} rows. Export fewer "
                "days or columns."
            )


def _open(source: FileSource, encoding: str | None, expected: Collection[str]) -> Reader:
    """A file's kind is told from what it holds, and never from its name."""
    if source.path.is_dir():
        return Folder(
            source.path, lambda path: _open(locate(path, ""), encoding, expected), expected
        )
    with source.open() as stream:
        if peek(stream, 4) == b"PAR1":
            return Parquet(source)
    if is_workbook(source):
        return Workbook(source, expected)
    if start := re.match(r'\s*(\[?)\s*\{\s*"', read_text(source, encoding, 1000)):
        return JsonRows(source, encoding, is_array=bool(start[1]), most_columns=MAX_COLUMNS)
    return Delimited(source, encoding, expected)


def _shared(texts: list[str | None]) -> list[str | None]:
    """Equal texts share one object, which takes a tenth of the memory."""
    return list(map(dict[Any, Any]().setdefault, texts, texts))
