"""Works through a long history a piece at a time, so that no step needs all of it as objects."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from casegate_engine.values.arrays import Cells, Flags, Integers

PIECE_ROWS = 200_000


class Stored(Protocol):
    """A column that gives its cells when they are asked for: an array, or one in a `Scratch`."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Cells: ...

    def __setitem__(self, rows: slice, cells: Any, /) -> None: ...


def spans(rows: int, size: int | None = None) -> Iterator[slice]:
    """Consecutive slices that cover so many rows. With no rows, there is one empty slice."""
    size = size or PIECE_ROWS
    return (slice(start, min(start + size, rows)) for start in range(0, max(rows, 1), size))


def by_pieces(compute: Callable[[slice], NDArray[Any]], rows: int) -> NDArray[Any]:
    """One array from those that `compute` makes of each span."""
    first, *rest = spans(rows)
    found = compute(first)
    if rest:
        found = np.pad(found, (0, rows - len(found)), "empty")
    for span in rest:
        found[span] = compute(span)
    return found


def spread(rows: int, most: int = PIECE_ROWS) -> slice:
    """At most so many rows, taken evenly from all of them."""
    return slice(None, None, max(1, -(-rows // most)))


def as_slice(rows: Flags | Integers | slice) -> Flags | Integers | slice:
    """Flags for consecutive rows become a slice, by which an array is taken without a copy."""
    if isinstance(rows, slice) or rows.dtype != bool or not len(rows):
        return rows
    run = slice(first := int(rows.argmax()), first + np.count_nonzero(rows))
    return run if rows[run].all() else rows


def distinct(cells: Stored) -> set[Any]:
    return {each for span in spans(len(cells)) for each in set(cells[span].tolist())}


def constant(value: Any, rows: int) -> NDArray[Any]:
    """A read-only array with one value throughout, which takes no memory."""
    return np.broadcast_to(value, rows)


def compacted(values: NDArray[Any]) -> NDArray[Any]:
    """The same values, as a `constant` if they are all alike."""
    if len(values) < 2 or values.strides == (0,):
        return values
    is_alike = (values == values[0] if values[0] == values[0] else np.isnan(values)).all()
    return constant(values[0], len(values)) if is_alike else values
