"""The records that `export` or `decide` saved, from one file or from a folder of them."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from casegate_engine.decoding.json_object import parse
from casegate_engine.schema.records import ValidationError
from casegate_engine.values.errors import CasegateError
from casegate_engine.values.spelling import column_key
from casegate_offline.history.files.flaws import Flaws
from casegate_offline.history.files.text import locate, read_lines

Saved = TypeVar("Saved", bound=msgspec.Struct)


def read_records(
    path: Path, kind: type[Saved], encoding: str | None, skipped: Collection[str]
) -> Iterator[Saved]:
    """Yield each line as `kind`, except for the `skipped` events, which `kind` must not fit."""
    files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
    decode, unwanted = msgspec.json.Decoder(kind).decode, set(map(column_key, skipped))
    # Most lines may be unwanted. As casegate writes them, they are known without being parsed.
    unwanted_starts = tuple(f'{{"event":"{each}",' for each in skipped)
    for file in files:
        flaws, number = Flaws(str(file)), 0
        for number, line in enumerate(read_lines(locate(file, "records.jsonl"), encoding), 1):
            if line.startswith(unwanted_starts):
                continue
            try:
                yield decode(line)
                continue
            except ValueError:  # Another tool may have changed how it is written.
                row = parse(line.encode()) if line.strip() else None
            if isinstance(row, ValidationError):
                flaws.add(number, row.detail.partition(";")[0])
            elif row and column_key(str(row.get("event"))) not in unwanted:
                try:
                    named = {name: row.get(column_key(name)) for name in _names(kind)}
                    given = {name: value for name, value in named.items() if value is not None}
                    yield msgspec.convert(given, kind, strict=False)
                except ValueError as error:
                    flaws.add(number, str(error))
        if len(flaws) > max(1, number / 2):
            raise CasegateError(
                f"{file} does not hold records. Give the JSON Lines that `casegate export` or "
                f"`casegate decide` wrote.\n{flaws.listing()}"
            )
        flaws.warn("left out as unusable")


def _names(kind: type[msgspec.Struct]) -> list[str]:
    return [each.encode_name for each in msgspec.structs.fields(kind)]
