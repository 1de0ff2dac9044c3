"""Beam hardening: long paths attenuate less than in proportion."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from astra_ep.measurement.calibration.base import Instrument, Residual
from astra_ep.measurement.flaws import Rays

_REACH = 1.1  # of the top, beyond which the curve goes on straight
_KNOTS = np.linspace(0, _REACH, 56)
_FLATTEST = 0.3
_LEAST_BEND, _SIGMAS = 0.04, 5  # flawless scans have shown bends of up to 0.033
_LEAST_STEP, _LEAST_CUBE, _STRONG = 0.02, 0.15, 0.15  # amounts; a prior's bias comes to half that
_TELLING = 0.006  # of the top: a round object leaves less, and any misfit would pass for it

Unexplained = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Hardening(Instrument):
    """A cubic from the recorded values to line integrals, both in units of ``top``.

    It is the identity plus ``amounts`` of a square and a cube. Over the data these are orthogonal
    to it and to each other, so that the scale of the image stays.
    """

    top: float
    basis: np.ndarray  # (2, 4) coefficients, the constant first
    amounts: np.ndarray

    name = "hardening"

    @classmethod
    def none_for(cls, residual: Residual) -> "Hardening":
        """Return the identity, for the data that left this residual."""
        sample = slice(None, None, residual.values.size // 2**16 | 1)
        projected, left, weights = (
            each.ravel()[sample] for each in (residual.projected, residual.values, residual.weights)
        )
        top = residual.top or 1.0
        values = ((projected + left)[weights > 0].astype(float) / top).clip(0, _REACH)
        basis, powers = np.eye(4)[1:], values[:, None] ** np.arange(4)
        for k, later in itertools.combinations(range(3), 2):
            known = powers @ basis[k]
            basis[later] -= basis[k] * (powers @ basis[later] @ known) / (known @ known + 1e-30)
        return cls(top, basis[1:], np.zeros(2))

    @classmethod
    def of_curve(cls, coefficients: np.ndarray, top: float) -> "Hardening":
        """Return the one that has this `calibration`."""
        change = coefficients * (top or 1.0) ** (np.arange(4) - 1.0) - [0, 1, 0, 0]
        return cls(top or 1.0, np.array([change, np.zeros(4)]), np.array([1.0, 0]))

    def refitted(self, residual: Residual, unexplained: Unexplained, asked: bool) -> "Hardening":
        """Return it after a step, or itself if the residual asks for none.

        Only the part of each power that no image can have is compared with the residual. The
        rest would show the prior's taste for flat images, which is as large as the flaw.
        """
        recorded, weights = self._recorded(residual.projected), residual.weights

        def inner(a: np.ndarray, b: np.ndarray) -> float:
            return float((weights * a * b).sum(dtype=float))

        square = unexplained(_values(-self.top * self.basis[0], recorded))
        probe = _broad_change(square)
        size = np.sqrt(inner(probe, probe) / weights.sum(dtype=float)) / self.top
        if size < _TELLING and not asked:
            return self
        probe = square if size < _TELLING else probe
        if not self.amounts.any() and inner(probe, residual.values) <= 0:
            return self  # as on most flawless scans, and it saves a solve
        left = unexplained(residual.values)

        def amount(probe: np.ndarray, pattern: np.ndarray, least: float, sigmas: float) -> float:
            unit = abs(inner(probe, pattern)) + 1e-300
            found, error = (
                inner(probe, left) / unit,
                residual.std * inner(probe, probe) ** 0.5 / unit,
            )
            return found if abs(found) > max(sigmas * error, least) else 0.0

        ease = 1 + 1.5 * self.amounts.any()
        step = np.array([amount(probe, square, _LEAST_STEP / ease, _SIGMAS / ease), 0])
        if self.amounts[0] > _STRONG and size >= _TELLING:
            cube = unexplained(_values(-self.top * self.basis[1], recorded))
            cube -= inner(probe, cube) / inner(probe, square) * square
            step[1] = amount(_broad_change(cube), cube, _LEAST_CUBE, _SIGMAS)
        while abs(step).max() > _LEAST_STEP / 4:
            found = replace(self, amounts=self.amounts + step)
            if _values(polynomial.polyder(found.curve), _KNOTS).min() > _FLATTEST:
                return found
            step /= 2
        return self

    @property
    def curve(self) -> np.ndarray:
        """The cubic's coefficients, the constant first."""
        return np.array([0, 1, 0, 0]) + self.amounts @ self.basis

    @property
    def bend(self) -> float:
        """The share by which it raises the top, over half the top."""
        half, whole = polynomial.polyval([0.5, 1], self.curve)
        return float(whole / (2 * half) - 1)

    def gain(self, projected: np.ndarray) -> np.ndarray:
        """Return the curve's slope at some line integrals."""
        return self._slope(self._recorded(projected))

    def correct(self, rays: Rays) -> Rays:
        values = rays.target / rays.target.dtype.type(self.top)
        inner = values.clip(0, _REACH)
        slope = self._slope(inner)
        straight = _values(self.curve, inner) + slope * (values - inner)
        return Rays(straight * values.dtype.type(self.top), rays.weights / slope**2)

    def matters(self, residual: Residual) -> bool:
        return self.bend > _LEAST_BEND

    def refined(self, rays_summed: float) -> "Hardening":
        return Hardening(self.top / rays_summed, self.basis, self.amounts)

    def calibration(self) -> dict[str, Any]:
        return {"hardening": self.curve * self.top ** (1.0 - np.arange(4))}

    def clause(self) -> str:
        return f"hardening (the darkest rays gain {self.bend:.1%} over those half as dark)"

    def _slope(self, recorded: np.ndarray) -> np.ndarray:
        return _values(polynomial.polyder(self.curve), recorded).clip(_FLATTEST)

    def _recorded(self, projected: np.ndarray) -> np.ndarray:
        rising = np.maximum.accumulate(_values(self.curve, _KNOTS))
        return np.interp(projected, self.top * rising, _KNOTS).astype(projected.dtype)


def _broad_change(pattern: np.ndarray) -> np.ndarray:
    """Return the part that changes with the view, without the edges that a blur would explain."""
    width = max(pattern.shape[2] / 24, 2)
    return ndimage.gaussian_filter1d(pattern - pattern.mean(1, keepdims=True), width)


def _values(coefficients: np.ndarray, at: np.ndarray) -> np.ndarray:
    return polynomial.polyval(at, coefficients.astype(at.dtype))
