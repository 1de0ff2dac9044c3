"""Beam hardening: long paths attenuate less than in proportion."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from astra_ep.measurement.calibration.base import Instrument, Residual
from astra_ep.measurement.flaws import Rays

_REACH = 1.1  # of the top, beyond which the curve goes on straight
_KNOTS = np.linspace(0, _REACH, 56)
_FLATTEST = 0.3
_LEAST_BEND, _SIGMAS = 0.015, 5
_LEAST_STEP, _LEAST_CUBE, _STRONG = 0.02, 0.15, 0.15  # amounts; a prior's bias comes to half that
_TELLING = 0.005  # of the top: a rounder object leaves less, and any small misfit would pass for it

Unexplained = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Hardening(Instrument):
    """A cubic from the recorded values to line integrals, both in units of ``top``.

    It is the identity plus ``amounts`` of a square and of a cube. Over the data these are orthogonal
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
        energy = inner(square, square) + 1e-300
        telling = asked or energy > (_TELLING * self.top) ** 2 * weights.sum(dtype=float)
        if not (self.amounts.any() or (telling and inner(square, residual.values) > 0)):
            return self
        left = unexplained(residual.values)
        step = np.array([inner(square, left) / energy, 0])
        least = max(_SIGMAS * residual.std / energy**0.5, _LEAST_STEP)
        step[0] *= abs(step[0]) > least / (1 + 1.5 * self.amounts.any())
        if self.amounts[0] > _STRONG:
            cube = unexplained(_values(-self.top * self.basis[1], recorded))
            cube -= inner(cube, square) / energy * square
            energy = inner(cube, cube) + 1e-300
            step[1] = inner(cube, left) / energy
            step[1] *= abs(step[1]) > max(_SIGMAS * residual.std / energy**0.5, _LEAST_CUBE)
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


def _values(coefficients: np.ndarray, at: np.ndarray) -> np.ndarray:
    return polynomial.polyval(at, coefficients.astype(at.dtype))
