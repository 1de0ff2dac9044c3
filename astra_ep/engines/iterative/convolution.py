"""Matrices that are a convolution between two scalings, and the spectra that they are made of."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ducc0 import fft
from scipy.fft import fftfreq, next_fast_len, rfftfreq

from astra_ep.operators.response import PointResponse, periodic_spectrum
from astra_ep.runtime.threads import current_pool

_RUN = 2**16  # numbers in one task
_ALIASED = 0.15  # the least that a cone's rays weigh any frequency, somewhere in the volume


class Spectra(NamedTuple):
    """How the rays and a Laplacian weigh each frequency, over their matrices' diagonals.

    They have the layout of a real transform of ``shape``, which holds a box.
    """

    shape: tuple[int, ...]
    rays: np.ndarray
    ripples: list[np.ndarray]  # the Laplacian's, along each axis

    @classmethod
    def of(
        cls, response: PointResponse, box: tuple[int, ...], reach: float, dense: bool
    ) -> "Spectra":
        """Return them for a response that counts over a ``reach`` of the box's side."""
        shape = tuple(n if n < 32 else next_fast_len(n, real=True) for n in box)
        near = response.windowed(reach * max(box))
        if len(shape) == 3 and (dense or len(near) == 1):
            plane = near.sum(0, keepdims=True)
            rays = periodic_spectrum(plane / plane.max(), (1, *shape[1:])).clip(0)
            if len(near) > 1:  # rays fall between the slices in one way here, and in all elsewhere
                blur = 3 / 8 * (3 + np.cos(2 * np.pi * fftfreq(shape[0]), dtype=np.float32))
                rays = np.maximum(blur[:, None, None] * rays, _ALIASED)
        else:
            rays = periodic_spectrum(near, shape).clip(0)
        frequencies = *map(fftfreq, shape[:-1]), rfftfreq(shape[-1])
        ripples = [1 - np.cos(2 * np.pi * each, dtype=np.float32) for each in frequencies]
        return cls(shape, rays, ripples)

    def laplacian(self, factor: float) -> np.ndarray:
        """Return its spectrum, times a factor."""
        factor /= max(sum(n > 1 for n in self.shape), 1)
        return functools.reduce(np.add.outer, [factor * each for each in self.ripples])


@dataclass(frozen=True)
class Convolution:
    """``S C S`` on boxes, for ``S = diag(scale)`` and the periodic ``C`` with a ``spectrum``."""

    shape: tuple[int, ...]
    spectrum: np.ndarray
    scale: np.ndarray

    def __call__(self, box: np.ndarray) -> np.ndarray:
        return self.filtered(box, self.scale)

    def filtered(self, box: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """Return ``C box``, with any ``scale`` on both sides."""
        shape, spectrum, out = self.shape, self.spectrum, np.empty_like(box)
        if box.ndim == 1:
            line = Convolution((1, *shape), spectrum[None], self.scale)
            return line.filtered(box[None], None if scale is None else scale[None])[0]
        axes, own = range(1, box.ndim), (slice(None), *map(slice, box.shape[1:]))

        def analysed(part: slice, waves: np.ndarray | None = None) -> np.ndarray:
            values = box[part] if scale is None else box[part] * scale[part]
            if values.shape[1:] != shape[1:]:
                given, values = values, np.zeros((len(values), *shape[1:]), np.float32)
                values[own] = given
            return fft.r2c(values, axes, out=waves)

        def synthesise(part: slice, waves: np.ndarray) -> None:
            values = fft.c2r(waves, axes, shape[-1], False, 2, allow_overwriting_input=True)
            np.multiply(values[own], 1 if scale is None else scale[part], out[part])

        def across(part: slice) -> None:
            lines = fft.c2c(waves[:, part], [0])
            lines *= spectrum[:, part]
            fft.c2c(lines, [0], False, 2, waves[:, part])

        pool, layers = current_pool(), _parts(box.shape)
        if len(spectrum) == 1:
            pool.map(lambda part: synthesise(part, analysed(part) * spectrum), layers)
            return out
        waves = np.empty(spectrum.shape, np.complex64)
        waves[len(box) :] = 0
        pool.map(lambda part: analysed(part, waves[part]), layers)
        pool.map(across, _parts(waves.swapaxes(0, 1).shape))
        pool.map(lambda part: synthesise(part, waves[part]), layers)
        return out


def _parts(shape: tuple[int, ...]) -> list[slice]:
    """Split the first axis. Rounding depends on that, so the number of threads must not."""
    step = max(_RUN // math.prod(shape[1:]), 1)
    return [slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step)]
