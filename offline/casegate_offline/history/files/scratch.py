"""A temporary file that holds the columns of a table which is too large for memory.

The file has no name, so it goes when the process does. It is mapped only for the moment of a
read, so its pages stay in the system's cache, which gives them up when memory is short.
"""

import mmap
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from casegate_engine.values.arrays import Cells
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.files.pieces import Stored

_EXTENT = np.dtype([("start", np.int64), ("size", np.int32)])


class Scratch:
    def __init__(self) -> None:
        with _as_clear_error():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as its columns)
        weakref.finalize(self, self._file.raw.close)
        self._end = 0

    def column(self, rows: int, dtype: DTypeLike) -> Stored:
        """Every row must be written before any is read."""
        return _Texts(self, rows) if np.dtype(dtype) == object else _Numbers(self, rows, dtype)

    def reserve(self, size: int) -> int:
        start, self._end = self._end, self._end + size + -size % 8
        return start

    def write(self, start: int, content: bytes) -> None:
        with _as_clear_error():
            self._file.seek(start)
            self._file.write(content)
            self._file.flush()

    def mapped(self) -> mmap.mmap:
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)


class _Numbers:
    def __init__(self, scratch: Scratch, rows: int, dtype: DTypeLike) -> None:
        self._scratch, self._rows, self.dtype = scratch, rows, np.dtype(dtype)
        self._start = scratch.reserve(rows * self.dtype.itemsize)

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: Any) -> Cells:
        stored = np.frombuffer(self._scratch.mapped(), self.dtype, self._rows, self._start)
        return np.array(stored[rows])

    def __setitem__(self, rows: slice, cells: Cells) -> None:
        start = self._start + (rows.start or 0) * self.dtype.itemsize
        self._scratch.write(start, np.asarray(cells, self.dtype).tobytes())


class _Texts:
    """Each row has the place of its UTF-8 bytes, which lie elsewhere in the file."""

    dtype: np.dtype[Any] = np.dtype(object)

    def __init__(self, scratch: Scratch, rows: int) -> None:
        self._scratch, self._extents = scratch, _Numbers(scratch, rows, _EXTENT)

    def __len__(self) -> int:
        return len(self._extents)

    def __getitem__(self, rows: Any) -> Cells:
        extents, file = self._extents[rows], self._scratch.mapped()
        starts, ends = extents["start"].tolist(), (extents["start"] + extents["size"]).tolist()
        texts = [file[start:end].decode() or None for start, end in zip(starts, ends, strict=True)]
        return np.fromiter(texts, object, len(texts))

    def __setitem__(self, rows: slice, texts: Sequence[str | None]) -> None:
        encoded = [each.encode() if each else b"" for each in texts]
        extents, content = np.empty(len(texts), _EXTENT), b"".join(encoded)
        start = self._scratch.reserve(len(content))
        extents["size"] = sizes = np.fromiter(map(len, encoded), np.int64, len(encoded))
        extents["start"] = start + sizes.cumsum() - sizes
        self._scratch.write(start, content)
        self._extents[rows] = extents


@contextmanager
def _as_clear_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CasegateError(
            f"A large history needs a temporary file, which cannot be written: {error.strerror}. "
            "Set TMPDIR to a folder on a disk with room for about three times the history as CSV."
        ) from None
