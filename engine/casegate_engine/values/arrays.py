"""Names for array types, and the decorators that compile every kernel."""

import inspect
import logging
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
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

log = logging.getLogger("casegate")

#: What the kernels of each folder are, for a user who waits while they compile.
_PURPOSES = {
    "decoding": "the readers of events",
    "profiles": "the profiles",
    "scoring": "the scorer",
    "waiting": "the plan for waiting",
    "kafka": "the reader and writer of Kafka's batches",
    "solver": "the solver",
    "evaluation": "the baselines",
}
_COMPILING = "Compiling %s, for this first use only..."
_COMPILING_ALWAYS = (
    "No folder for compiled code can be written, so every start must compile %s. To keep it, set "
    "NUMBA_CACHE_DIR to one that can."
)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba tells its listeners only of a kernel that it did not find on disk."""

    def __init__(self) -> None:
        self._unannounced = dict(_PURPOSES)
        self.has_cache = True

    def on_start(self, started: Any) -> None:
        package, *folders = started.data["dispatcher"].py_func.__module__.split(".")
        for folder in folders if package.startswith("casegate") else ():
            if purpose := self._unannounced.pop(folder, None):
                log.info(_COMPILING if self.has_cache else _COMPILING_ALWAYS, purpose)

    def on_end(self, ended: Any) -> None:
        """Nothing more need be said."""


_announcer = _Announcer()
event.register("numba:compile", _announcer)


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
        jit = partial(numba.njit, nogil=True, error_model="numpy", _nrt=allocates, **options)
        try:
            return cast(Kernel, jit(cache=True)(kernel))
        except RuntimeError:  # It found no folder that it can write to.
            _announcer.has_cache = False
            return cast(Kernel, jit(cache=False)(kernel))

    return decorate


def inlined(kernel: Kernel) -> Kernel:
    """A part of other kernels, which makes no array. It is compiled only within them."""
    jit = register_jitable(error_model="numpy", forceinline=True, _nrt=False, no_cfunc_wrapper=True)
    return cast(Kernel, jit(kernel))
