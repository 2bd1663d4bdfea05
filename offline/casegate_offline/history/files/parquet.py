"""Parquet -> chunks of columns that are numbers or text, as those of a CSV file end up.

A nested field is named by its dotted path.
"""

import io
from collections.abc import Iterator

import numpy as np
import polars as pl

from casegate_engine.decoding.json_object import LIST_ITEMS
from casegate_engine.values.arrays import Integers
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.flaws import Flaws, note_long_lists
from casegate_offline.history.files.text import FileSource
from casegate_offline.progress import log

_CHUNK_CELLS = 4_000_000
_OPENED = pl.Struct, pl.List, pl.Array


class Parquet:
    """A Parquet file read as a table, with its structs and lists flattened into columns."""

    separator = ""

    def __init__(self, source: FileSource) -> None:
        self._source = source
        self.flaws = Flaws(str(source), "row")
        with source.open() as stream:
            is_plain = isinstance(stream, io.BufferedReader)  # Otherwise it is unpacked in memory.
            self._scan = pl.scan_parquet(source.path if is_plain else stream.read(), glob=False)
        while nested := {n: k for n, k in self._schema().items() if isinstance(k, _OPENED)}:
            for name, kind in nested.items():
                self._scan = self._opened(name, kind)
        schema = self._schema()
        flat = {
            name: kind
            for name, kind in schema.items()
            if not kind.is_nested() and kind not in (pl.Binary, pl.Duration, pl.Object)
        }
        if skipped := [name for name in schema if name not in flat]:
            log.warning("%s: left out %s, which are neither numbers nor text.", source, skipped)
        self.names = list(flat)
        # Other types become text, so that a 32-bit 68.95 stays 68.95 and a time keeps its zone.
        self._scan = self._scan.select(
            pl.nth(list(schema).index(name))
            .cast(kind if kind.is_integer() or kind == pl.Float64 else pl.String)
            .alias(str(place))
            for place, (name, kind) in enumerate(flat.items())
        )

    def _opened(self, name: str, kind: pl.DataType) -> pl.LazyFrame:
        """With a column for each field of a struct, or for each of a list's first items."""
        if isinstance(kind, pl.Struct):
            return self._scan.unnest(name, separator=".")
        items = pl.col(name).arr.to_list() if isinstance(kind, pl.Array) else pl.col(name)
        longest = self._read(self._scan.select(items.list.len().max())).item() or 0
        note_long_lists(self._source, [name] * (longest > LIST_ITEMS))
        return self._scan.with_columns(
            items.list.get(place, null_on_oob=True).alias(f"{name}.{place}")
            for place in range(min(longest, LIST_ITEMS))
        ).drop(name)

    def _schema(self) -> pl.Schema:
        return self._read(self._scan.head(0)).schema

    def chunks(self) -> Iterator[tuple[pl.DataFrame, Integers]]:
        size, start = _CHUNK_CELLS // max(len(self.names), 1), 0
        while len(frame := self._read(self._scan.slice(start, size))):
            yield frame, np.arange(len(frame)) + start + 1
            start += size

    def _read(self, scan: pl.LazyFrame) -> pl.DataFrame:
        try:
            return scan.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise CasegateError(f"{self._source} is damaged: {error}. Export it again.") from None
