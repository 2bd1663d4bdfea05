"""A file of values for one of a desk's lists, with one on each line."""

import re
from pathlib import Path

from casegate_engine.values.errors import CasegateError, quoted
from casegate_engine.values.spelling import as_typed, canonical, column_key, read_id
from casegate_offline.history.files.text import locate, read_lines
from casegate_offline.progress import log

_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_MARKS_SEVERAL_COLUMNS = re.compile(r"[,;\t|]")


def read_values(path: Path, column: str, encoding: str | None) -> list[str]:
    """Empty lines and comments are skipped. So are a header with the column's name, and titles."""
    source, values = locate(path, path.name), dict[str, None]()
    has_header = False
    for number, line in enumerate(read_lines(source, encoding), 1):
        text = as_typed(line) or line.strip()
        in_quotes = _QUOTED.fullmatch(text)
        value = in_quotes[1].replace('""', '"').strip() if in_quotes else text
        is_header = column_key(value) == column_key(column)
        if is_header and not has_header and any(" " in each or ":" in each for each in values):
            log.warning("%s: the lines above the header, on line %d, are left out.", source, number)
            values.clear()
        has_header |= is_header
        if is_header or not canonical(value) or text.startswith(("# ", "```")):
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
