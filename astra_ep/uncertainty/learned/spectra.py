"""Which spatial frequencies the rays leave unmeasured."""

import functools

import numpy as np
from scipy import fft

from astra_ep.operators.response import PointResponse, periodic_spectrum

_SHELL = 0.05, 0.25  # cycles a pixel, between which the typical coverage is judged
_MOST_REACH = 32.0


def near_response(response: PointResponse, shape: tuple[int, ...]) -> np.ndarray:
    """Return as much of the point response as tells neighbouring views apart."""
    return response.windowed(min(max(shape[-2:]) / 4, _MOST_REACH))


def frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Return the size of each frequency of a slice, in the layout of a real transform."""
    down, across = fft.fftfreq(shape[-2])[:, None], fft.rfftfreq(shape[-1])
    return np.hypot(down, across).astype(np.float32)


def unmeasured(near: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return 1 where no ray grazes a frequency's waves, down to 0, for a real transform."""
    size = frequencies(shape)
    # An even spread of views has a spectrum of one over the frequency, down to the window's.
    coverage = periodic_spectrum(near, shape).clip(0) * np.hypot(
        size, np.float32(0.8 / max(near.shape))
    )
    shell = (size >= _SHELL[0]) & (size <= _SHELL[1])
    typical = coverage[..., shell if shell.any() else size >= 0].mean()
    coverage *= np.float32(4 / (typical or 1))
    return 1 / (1 + np.square(coverage, out=coverage))


def gaussian(width: float, offsets: np.ndarray) -> np.ndarray:
    """Return a Gaussian at whole offsets, scaled to sum to one over all of them."""
    if not width:
        return 1.0 * (offsets == 0)
    return np.exp(-((offsets / width) ** 2) / 2) / _total(width)


@functools.cache
def _total(width: float) -> float:
    reach = int(6 * width) + 1
    return float(np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2).sum())
