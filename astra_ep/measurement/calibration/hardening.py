"""Beam hardening: long paths attenuate less than in proportion."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from astra_ep.measurement.calibration.base import Residual
from astra_ep.measurement.calibration.response import LEAST_AMOUNT, Response, shown
from astra_ep.measurement.flaws import Fit, Rays
from astra_ep.runtime.sampling import elementwise, sample_of

_REACH = 1.1  # of the top, beyond which the curve goes on straight
_KNOTS = np.linspace(0, _REACH, 56)
_FLATTEST = 0.3
_LEAST_BEND = 0.025
_STRONG, _CUBE = 0.15, 3.0  # the square's amount that calls for a cube, and one of like size
_MISSED = 0.15  # of the amount: its standard deviation, wherever it was learned
_SPAN = 0.5  # of a suspected amount, that counts as a standard deviation


@dataclass(frozen=True, eq=False)
class Hardening(Response):
    """A cubic from the recorded values to line integrals, both in units of ``top``.

    It is the identity plus ``amounts`` of a square and a cube. Over the data these are orthogonal
    to it and to each other, so that the scale of the image stays.
    """

    top: float
    basis: np.ndarray  # (2, 4) coefficients, the constant first
    amounts: np.ndarray
    by_image: bool = False
    suspected: float = 0.0  # an amount of the square that is left in

    name = "hardening"

    @classmethod
    def none_for(cls, residual: Residual) -> "Hardening":
        """Return the identity, for the data that left this residual."""
        sample = sample_of(residual.values.size)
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

    def refitted(self, residual: Residual, fit: Fit) -> "Hardening":
        square, cube = (self._pattern(k, residual.projected) for k in range(2))
        found = shown(square, residual, fit, bool(self.amounts.any()))
        step = np.array([found.amount, 0])
        if self.amounts[0] > _STRONG and abs(found.amount) < _STRONG / 3:
            step[1] = shown(_CUBE * cube, residual, fit, True).amount * _CUBE
        while abs(step).max() > LEAST_AMOUNT / 4:
            new = replace(
                self, amounts=self.amounts + step, by_image=self.by_image | found.by_image
            )
            if _values(polynomial.polyder(new.curve), _KNOTS).min() > _FLATTEST:
                return new
            step /= 2
        return replace(self, suspected=found.suspected) if found.suspected else self

    @property
    def supported(self) -> bool:  # type: ignore[override]
        return self.by_image

    def doubt(self, projected: np.ndarray) -> np.ndarray | None:
        amount = np.hypot(_SPAN * self.suspected, _MISSED * self.amounts[0])
        return float(amount) * self._pattern(0, projected) if amount else None

    @functools.cached_property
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
        def straightened(recorded: np.ndarray) -> np.ndarray:
            inner = (values := recorded / self.top).clip(0, _REACH)
            return self.top * (_values(self.curve, inner) + self._slope(inner) * (values - inner))

        def weighted(recorded: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return weights / self._slope((recorded / self.top).clip(0, _REACH)) ** 2

        return Rays(elementwise(straightened, rays.target), elementwise(weighted, *rays))

    def matters(self, residual: Residual) -> bool:
        return self.bend > _LEAST_BEND

    def refined(self, rays_summed: float) -> "Hardening":
        return replace(self, top=self.top / rays_summed)

    def calibration(self) -> dict[str, Any]:
        return {"hardening": self.curve * self.top ** (1.0 - np.arange(4))}

    def clause(self) -> str:
        return f"hardening (the darkest rays gain {self.bend:.1%} over those half as dark)"

    def _pattern(self, power: int, projected: np.ndarray) -> np.ndarray:
        return _values(self.top * self.basis[power], self._recorded(projected))

    def _slope(self, recorded: np.ndarray) -> np.ndarray:
        return _values(polynomial.polyder(self.curve), recorded).clip(_FLATTEST)

    def _recorded(self, projected: np.ndarray) -> np.ndarray:
        rising = np.maximum.accumulate(_values(self.curve, _KNOTS))
        return elementwise(
            lambda y: np.interp(y, self.top * rising, _KNOTS).astype(y.dtype), projected
        )


def _values(coefficients: np.ndarray, at: np.ndarray) -> np.ndarray:
    *lower, total = coefficients.astype(at.dtype)
    for each in reversed(lower):  # polyval takes three times as long
        total = total * at + each
    return np.asarray(total)
