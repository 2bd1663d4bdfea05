"""Names for array types, and the decorator that compiles every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Kernel], Kernel]:
    """Compile with Numba on first use, and keep the machine code on disk for later runs."""
    return cast(
        Callable[[Kernel], Kernel],
        numba.njit(cache=True, nogil=True, error_model="numpy", **options),
    )
