"""The convolution of a small network."""

import numpy as np

from astra_ep.runtime.blocks import multiply_add
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import advance, pointer


@kernel
def convolve(
    source: np.ndarray,
    taps: np.ndarray,
    bias: np.ndarray,
    dilation: int,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """``out = bias + taps * source`` on rows ``first:last``, with zeros beyond the image.

    Images are (rows, columns, channels) and ``taps`` is (size, size, in, out), with the output
    channels filling whole vectors.
    """
    rows, columns, inputs = source.shape
    size, outputs = len(taps), len(bias)
    for row in range(first, last):
        line = advance(pointer(out), row * columns * outputs)
        for column in range(columns):
            for channel in range(outputs):
                line[column * outputs + channel] = bias[channel]
        for begin in range(0, columns, 64):  # a stretch that stays in the first-level cache
            for i in range(size):
                other = row + (i - size // 2) * dilation
                for j in range(size if 0 <= other < rows else 0):
                    shift = (j - size // 2) * dilation
                    left, right = max(begin, -shift), min(begin + 64, columns, columns - shift)
                    multiply_add(
                        (right - left, outputs, inputs),
                        1.0,
                        advance(pointer(source), (other * columns + left + shift) * inputs),
                        (inputs, 1),
                        advance(pointer(taps), (i * size + j) * inputs * outputs),
                        outputs,
                        advance(line, left * outputs),
                        outputs,
                    )
