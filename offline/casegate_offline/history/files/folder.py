"""A folder of files, such as one for each day, read as one table."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Protocol

import polars as pl

from casegate_engine.values.arrays import Integers
from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import column_key
from casegate_offline.history.files.flaws import LINES_A_FILE, Flaws


class Reader(Protocol):
    """A table in any format."""

    names: list[str]
    separator: str
    flaws: Flaws

    def chunks(self) -> Iterator[tuple[pl.DataFrame, Integers]]:
        """Columns that are named by their places, and the line of each row."""


class Folder:
    """Columns are matched by name. One that a file lacks is empty in its rows."""

    def __init__(
        self, path: Path, open_file: Callable[[Path], Reader], expected: Collection[str]
    ) -> None:
        """Subfolders are read too. Names that begin with a dot or an underscore are skipped."""
        found = (each.relative_to(path) for each in sorted(path.rglob("*")) if each.is_file())
        files = [each for each in found if not any(part[0] in "._" for part in each.parts)]
        if not files:
            raise CasegateError(f"The folder {path} holds no file. Check the path.")
        self._readers = [open_file(path / each) for each in files]
        self._places = [places_by_key(each) for each in self._readers]
        names: dict[str, str] = {}
        for reader, places in zip(self._readers, self._places, strict=True):
            names |= {key: reader.names[at] for key, at in places.items() if key not in names}
        self._keys = list(names)
        self.names, self.separator = list(names.values()), self._readers[0].separator
        self.flaws = Flaws(str(path), self._readers[0].flaws.unit, files=list(map(str, files)))
        for file, places in zip(files, self._places, strict=True):
            lacking = [names[key] for key in expected if key in names and key not in places]
            if lacking or len(places) < len(names) / 4:
                lacking = lacking or [name for key, name in names.items() if key not in places]
                raise CasegateError(
                    f"{path / file} lacks {quoted(lacking, 200)}, which other files in its folder "
                    "have. Mend it, or move it out if it is no part of this table."
                )

    def chunks(self) -> Iterator[tuple[pl.DataFrame, Integers]]:
        for number, (reader, places) in enumerate(zip(self._readers, self._places, strict=True)):
            columns = {
                str(place): pl.col(str(places[key])) if key in places else pl.lit(None, pl.String)
                for place, key in enumerate(self._keys)
            }
            for frame, lines in reader.chunks():
                yield frame.select(**columns), lines + number * LINES_A_FILE
            for line, what in reader.flaws.found.items():
                self.flaws.add(line + number * LINES_A_FILE, what)


def places_by_key(reader: Reader) -> dict[str, int]:
    """Where each column is, by its `column_key`. One with no name is left out."""
    names, source, places = reader.names, reader.flaws.source, dict[str, int]()
    for place, name in enumerate(names):
        if (key := column_key(name)) and places.setdefault(key, place) != place:
            raise CasegateError(
                f"{source} has the columns {quoted(names[places[key]])} and {quoted(name)}, "
                "which read as one name. Rename or remove one."
            )
    return places
