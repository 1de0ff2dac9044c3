"""Resampling a line, against a dense matrix of tents."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from astra_ep.operators.tents import add_resampled, interpolate
from astra_ep.runtime.simd import pointer

MARGIN, COUNT = 200, 48
LINE = np.pad(np.random.default_rng(0).random(30, np.float32), (MARGIN, 600))
STARTS = st.floats(MARGIN - 10, MARGIN + 10)
STEPS = st.floats(0.65, 1.35) | st.floats(0.125, 8)  # bands serve steps near 1


@numba.njit
def both(line, start, step, power, interpolated, sums):
    interpolate(pointer(line), start, step, range(16, COUNT), pointer(interpolated))
    add_resampled(pointer(line), start, step, step, power, range(16, COUNT), pointer(sums))


@settings(max_examples=300)
@given(STARTS, STEPS, st.integers(1, 2))
def test_each_sum_is_that_under_its_tent_and_the_rest_is_untouched(start, step, power):
    interpolated, sums = np.ones((2, COUNT + 16), np.float32)
    both(LINE, start - 16 * step, step, power, interpolated, sums)
    distances = abs(start + step * np.arange(COUNT - 16)[:, None] - np.arange(len(LINE)))
    expected = (1 - distances).clip(0) @ LINE, 1 + (1 - distances / step).clip(0) ** power @ LINE
    for found, wanted in zip((interpolated, sums), expected, strict=True):
        np.testing.assert_allclose(found, np.pad(wanted, 16, constant_values=1), atol=5e-4)
    missed = distances[:, LINE > 0].min(1) > 1.001
    assert interpolated.min() >= 0 and not interpolated[16:COUNT][missed].any()
