"""Names for array types, and the decorator that compiles every kernel."""

import inspect
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
#: A column: floats with NaN where there is no value, or objects with None.
Cells = NDArray[Any]


class Table(Protocol):
    """Named columns of equal length: a history, or a batch of live events."""

    def __len__(self) -> int: ...

    def column(self, name: str, /) -> Cells: ...


Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(
    *, calls: Sequence[Callable[..., Any]] = (), allocates: bool = True, **options: Any
) -> Callable[[Kernel], Kernel]:
    """Compile with Numba on first use, and keep the machine code on disk for later runs.

    Numba notices a change only in a kernel's own file. A kernel that uses kernels from other files
    must list one from each in `calls`, or it would keep running their old code after an upgrade.

    A kernel that makes no array can say so. It then counts no references, which is much faster.
    """

    def decorate(kernel: Kernel) -> Kernel:
        for each in calls:  # The cache's files are named after the kernel.
            source = Path(inspect.getfile(inspect.unwrap(each))).read_bytes()
            kernel.__qualname__ += f"_{zlib.crc32(source):08x}"
        jit = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=allocates, **options)
        return cast(Kernel, jit(kernel))

    return decorate
