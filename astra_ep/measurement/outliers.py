"""Rays that no image explains, such as dead columns and zingers."""

from dataclasses import dataclass

import numpy as np

from astra_ep.measurement.flaws import Fit, Flaw, Rays
from astra_ep.notes import Note
from astra_ep.runtime.sampling import sample_of

_SIGMAS = 5.0  # of the residual, beyond which a ray loses weight
_TAIL = 2.5  # times the 95th percentile: sharp edges give the residual a heavy tail
_HARMLESS = 0.02  # of the data's root mean square: a smaller misfit draws no streak
_EDGE = 0.35  # of the step across a ray: pixels cannot place a sharp edge any better
_SAMPLE = 2**18  # rays
_DROPPED = 0.1  # of its weight: a ray with less is as good as left out


@dataclass(frozen=True, eq=False)
class Outliers(Flaw):
    """A factor on each ray's weight, which falls below one where the residual is far too large."""

    outlier_weight: np.ndarray | float = 1.0

    def correct(self, rays: Rays) -> Rays:
        none = np.ndim(self.outlier_weight) == 0
        return rays if none else Rays(rays.target, rays.weights * self.outlier_weight)

    def learn(self, rays: Rays, fit: Fit) -> "Outliers":
        misfit = rays.misfits(fit.projected)
        some = sample_of(misfit.size, _SAMPLE)
        shadowed = misfit.ravel()[some][fit.sinogram.values[some] != 0]
        tail = float(np.quantile(shadowed, 0.95)) if shadowed.size else 0.0
        # Among many views, a ray must miss by more before its streak stands out of the noise.
        views = misfit.shape[-2] if fit.sinogram.operator.has_views else 1
        limit = max(
            max(_SIGMAS, views**0.5) * fit.residual_std,
            _TAIL * tail,
            _HARMLESS * fit.sinogram.signal,
        )
        if misfit.max() <= limit:
            return Outliers()
        odd = np.nonzero(misfit > limit)
        limits = np.maximum(limit, _EDGE * _steps(fit, odd) * np.sqrt(rays.weights[odd]))
        # At first a ray's pull is only capped, so that a thin wire, seen in every view, can
        # still emerge. Later the pull of what stays unexplained falls away.
        power = min(max(fit.iteration / 2 - 1, 1), 3)
        weight = np.ones_like(misfit)
        weight[odd] = np.minimum(limits / misfit[odd], 1) ** power
        return Outliers(weight)

    def outlier_count(self) -> int:
        return int(np.count_nonzero(np.less(self.outlier_weight, 0.5)))

    def note(self) -> Note | None:
        if not (count := self.outlier_count()):
            return None
        return Note(
            "robust",
            f"{count} of {np.size(self.outlier_weight)} rays miss the image by far more than the "
            "noise, and have lost most of their weight. Result.ray_weights shows which; "
            "robust=False keeps them",
            warns=bool(np.min(self.outlier_weight) < _DROPPED),
        )


def _steps(fit: Fit, rays: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the projected image's range around each ray, whose own value may be a ring's."""
    steps = np.zeros(len(rays[0]), fit.projected.dtype)
    for axis, name in enumerate(fit.sinogram.operator.axes):
        if name in ("row", "column"):
            near = (rays[axis] + np.c_[[-2, -1, 1, 2]]).clip(0, fit.projected.shape[axis] - 1)
            values = fit.projected[(*rays[:axis], near, *rays[axis + 1 :])]
            steps = np.maximum(steps, np.ptp(values, 0))
    return steps


def outlier_limit(misfits: np.ndarray) -> float:
    """Return the size beyond which one of some absolute residuals is an outlier."""
    typical, tail = np.quantile(misfits, [0.68, 0.95]) if misfits.size else (0, 0)
    return float(max(_SIGMAS * typical, _TAIL * tail))
