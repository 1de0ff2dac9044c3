"""Arithmetic a run at a time, against NumPy's on whole arrays."""

import numpy as np
import pytest

from astra_ep.runtime.sampling import elementwise, total
from astra_ep.runtime.threads import ThreadPool


@pytest.mark.parametrize("shape", [(1,), (2, 2**16), (3, 100_003)])
def test_runs_give_what_whole_arrays_give_on_any_number_of_threads(shape):
    a, b = np.random.default_rng(0).random((2, *shape), np.float32)
    with ThreadPool(2).active():
        product, threaded = elementwise(np.multiply, a, b.ravel()), total(np.multiply, a, b)
    assert product.dtype == np.float32 and np.array_equal(product, a * b)
    assert threaded == total(np.multiply, a, b) == pytest.approx(product.sum(dtype=float), 1e-6)
