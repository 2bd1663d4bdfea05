import os

import numpy as np
import pytest

from casegate_engine.decoding.scanner import _byte


@pytest.mark.kernel
def test_kernels_check_their_bounds_under_make_bounds_and_only_there():
    first_two = np.arange(3, dtype=np.uint8)[:2]
    if os.environ.get("NUMBA_BOUNDSCHECK"):
        with pytest.raises(IndexError):
            _byte(first_two, 2)
    else:
        assert _byte(first_two, 2) == 2
