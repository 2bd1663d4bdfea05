import os

import numpy as np
import pytest

from casegate_engine.arrays import compiled, inlined

pytestmark = pytest.mark.kernel


@inlined
def _item(values, place):
    return values[place]


@compiled(allocates=False)
def _third(values):
    return _item(values, 2)


def test_kernels_check_their_bounds_under_make_bounds_and_only_there():
    """The item after the end of this view exists, so reading it does no harm."""
    view = np.arange(3)[:2]
    if os.environ.get("NUMBA_BOUNDSCHECK"):
        with pytest.raises(IndexError):
            _third(view)
    else:
        assert _third(view) == 2
