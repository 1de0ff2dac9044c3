"""Broad scatter: radiation that the object throws onto the detector all around its shadow."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.measurement.calibration.base import Residual
from astra_ep.measurement.calibration.response import Response, shown
from astra_ep.measurement.flaws import Fit, Rays
from astra_ep.runtime.sampling import spaced

_WIDTHS = np.geomspace(0.07, 0.4, 8)  # of the detector
_AIR, _LEAST_AIR = 0.02, 0.08  # of the top, and of the rays
_FAINT, _SIGMAS = 0.003, 4  # of the top, and by how much a halo must beat an even background
_FIRST, _NUDGE, _DEEPEST = 1.5, 0.2, 3.5  # attenuations of the darkest rays
_MOST = 0.7  # of a reading, that may be scatter
_DOUBT = 0.3  # of the correction, by which it misses on generated scans
_SAMPLED = 24  # views


@dataclass(frozen=True, eq=False)
class Scatter(Response):
    """A ``share`` of what is scattered reaches the detector, blurred over ``width`` pixels.

    A ray of attenuation ``d = scale * data`` scatters ``d exp(-d)`` (Ohnesorge et al., 1999). The
    air tells the first two. The ``scale`` is fitted too, so the data may be in any unit.
    """

    share: float
    width: float
    scale: float

    name = "scatter"
    supported = True

    @classmethod
    def shown_by(cls, residual: Residual, level: float) -> "Scatter | None":
        """Return a first estimate, if the air reads less the nearer it is to the object.

        ``level`` is a background that has been taken off, and that this would replace.
        """
        air = _Air.of(residual, lambda data: data + level)
        if air.where.mean() < _LEAST_AIR or air.readings.mean() > -_FAINT * residual.top:
            return None
        found, left = air.fitted(_FIRST / residual.top)
        clear = (air.readings.var() / left - 1) * len(air.readings) > _SIGMAS**2
        return found if clear and found.share > 0 else None

    def refitted(self, residual: Residual, fit: Fit) -> "Scatter":
        air, top = _Air.of(residual, self._recorded), residual.top
        data = self._recorded(residual.projected)
        other = air.fitted(self.scale + _NUDGE / top, [self.width])[0]
        pattern = other._lack(data) - self._lack(data)
        pattern -= data * (np.vdot(pattern, data) / np.vdot(data, data))
        size = 0.1 * top / (pattern.std() + 1e-30)  # as large as hardening's
        step = _NUDGE * size * shown(np.float32(size) * pattern, residual, fit, True).amount
        scale = float(np.clip(self.scale * top + np.clip(step, -0.7, 0.7), _NUDGE, _DEEPEST) / top)
        return air.fitted(scale)[0] if abs(scale - self.scale) > _NUDGE / 3 / top else self

    def correct(self, rays: Rays) -> Rays:
        lack = self._lack(rays.target)
        return Rays(rays.target + lack, rays.weights / self._gain(lack) ** 2)

    def doubt(self, projected: np.ndarray) -> np.ndarray:
        return _DOUBT * (projected - self._recorded(projected))

    def matters(self, residual: Residual) -> bool:
        return True

    def refined(self, rays_summed: float) -> "Scatter":
        return Scatter(self.share, 2 * self.width, self.scale * rays_summed)

    def calibration(self) -> dict[str, Any]:
        return {"scatter": np.array([self.share, self.width, self.scale])}

    def clause(self) -> str:
        return f"scatter (a halo of {self.share:.1%}, over {self.width:.0f} pixels)"

    def _lack(self, data: np.ndarray) -> np.ndarray:
        """Return what the recorded data lack. The second pass scatters from the corrected ones."""
        scale, lack = data.dtype.type(self.scale), np.zeros_like(data)
        for _ in range(2):
            depth = (scale * (data + lack)).clip(0)
            halo = self.share * _blurred(depth * np.exp(-depth), self.width)
            lack = -np.log1p(-np.minimum(halo * np.exp((scale * data).clip(max=9)), _MOST)) / scale
        return lack

    def _gain(self, lack: np.ndarray) -> np.ndarray:
        return np.exp(lack.dtype.type(self.scale) * lack)

    def _recorded(self, corrected: np.ndarray) -> np.ndarray:
        depth = (corrected * corrected.dtype.type(self.scale)).clip(-9, 9)
        halo = self.share * _blurred(depth.clip(0) * np.exp(-depth), self.width)
        return -np.log(np.exp(-depth) + halo.clip(0)) / corrected.dtype.type(self.scale)


class _Air(NamedTuple):
    """The recorded data of some views, and ``where`` their rays pass beside the object."""

    data: np.ndarray
    where: np.ndarray

    @classmethod
    def of(cls, residual: Residual, recorded: Callable[[np.ndarray], np.ndarray]) -> "_Air":
        some = np.s_[:, spaced(residual.values.shape[1], _SAMPLED)]
        projected = residual.projected[some]
        clear = ndimage.minimum_filter1d(abs(projected) < _AIR * residual.top, 3)
        return cls(
            recorded(projected + residual.values[some]), clear & (residual.weights[some] > 0)
        )

    @property
    def readings(self) -> np.ndarray:
        return self.data[self.where]

    def fitted(self, scale: float, widths: Iterable[float] = ()) -> tuple[Scatter, float]:
        """Return the scatter that best explains the readings, and the variance that it leaves."""

        def fitted(width: float) -> tuple[Scatter, float]:
            found = Scatter(0.1, float(width), scale)
            for _ in range(2):
                lack = found._lack(self.data)[self.where]
                factor = -float(lack @ self.readings / (lack @ lack + 1e-30))
                found = replace(found, share=found.share * max(factor, 1e-3))
            return found, float(np.square(self.readings + factor * lack).mean())

        return min(map(fitted, widths or _WIDTHS * self.data.shape[2]), key=lambda each: each[1])


def _blurred(data: np.ndarray, width: float) -> np.ndarray:
    """Three boxes make nearly a Gaussian, in a time that does not grow with its width."""
    side = 2 * round(width) + 1
    for _ in range(3):
        data = ndimage.uniform_filter(data, (side if len(data) > 1 else 1, 1, side), mode="nearest")
    return data
