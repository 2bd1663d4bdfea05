"""A file of values for one of a desk's lists, with one on each line."""

import re
from pathlib import Path

from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import canonical, column_key, read_id
from casegate_offline.history.files.text import locate, read_lines

_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_MARKS_SEVERAL_COLUMNS = re.compile(r"[,;\t|]")


def read_values(path: Path, column: str, encoding: str | None) -> list[str]:
    """Empty lines are skipped, and so is a line that repeats the column's name as a header."""
    source, values = locate(path, path.name), dict[str, None]()
    for number, line in enumerate(read_lines(source, encoding), 1):
        text = line.strip()
        in_quotes = _QUOTED.fullmatch(text)
        value = in_quotes[1].replace('""', '"').strip() if in_quotes else text
        if not canonical(value) or column_key(value) == column_key(column):
            continue
        # `read_id` knows a number that a spreadsheet has rounded, and bytes that are no text.
        if read_id(" ".join(value.split())) is None or (
            not in_quotes and _MARKS_SEVERAL_COLUMNS.search(value)
        ):
            raise CasegateError(
                f"{source}, line {number}: {quoted(value)} is not one whole value. Give a text "
                "file with one on each line, and put any that has a comma in double quotes."
            )
        values[value] = None
    if not values:
        raise CasegateError(f"{source} holds no value. Give a text file with one on each line.")
    return list(values)
