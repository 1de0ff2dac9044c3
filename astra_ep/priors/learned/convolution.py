"""The convolution of a small network, as shifted matrix products."""

import numpy as np

from astra_ep.runtime.threads import blas_threads, current_pool

_RUN = 1024  # pixels in one product, so that its operands stay in the cache


def convolve(source: np.ndarray, taps: np.ndarray, bias: np.ndarray, dilation: int) -> np.ndarray:
    """Return ``bias + taps * source``, with zeros beyond the image.

    Images are (rows, columns, channels), and ``taps`` is (size, size, inputs, outputs).
    """
    rows, columns, inputs = source.shape
    reach = len(taps) // 2 * dilation
    if reach:
        source = np.pad(source, ((reach, reach + 1), (reach, reach), (0, 0)))
    # In the flattened image, a shift by rows and columns is a shift of the start.
    width, flat = source.shape[1], source.reshape(-1, inputs)
    out = np.empty((rows * width, len(bias)), np.float32)

    def fill(first: int) -> None:
        part = out[first : first + _RUN]
        part[:] = bias
        for i, j in np.ndindex(taps.shape[:2]):
            start = first + dilation * (i * width + j)
            part += flat[start : start + len(part)] @ taps[i, j]

    with blas_threads():
        current_pool().map(fill, range(0, len(out), _RUN))
    return out.reshape(rows, width, -1)[:, :columns]
