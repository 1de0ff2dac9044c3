"""What a run hands to its error bars."""

from typing import Any, NamedTuple

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.gaussians import Marginal
from astra_ep.measurement import Measurement
from astra_ep.priors.terms import ErrorModel


class Spread(NamedTuple):
    """Each pixel's variance as the priors expect it, in two parts."""

    correlated: np.ndarray
    unresolved: np.ndarray | float = 0.0  # independent from pixel to pixel

    @classmethod
    def of(cls, estimate: Marginal, model: ErrorModel | None) -> "Spread":
        """Return that of EP's estimate under a prior's model of its error, which is used up."""
        if model is None:
            return cls(estimate.variance)
        scale: Any = model.variance_scale
        spare = scale if getattr(scale, "dtype", None) == estimate.variance.dtype else None
        return cls(np.multiply(estimate.variance, scale, spare), model.unresolved_variance)

    @property
    def variance(self) -> np.ndarray:
        """The sum of both."""
        return self.correlated + self.unresolved


class Ending(NamedTuple):
    """The last iteration."""

    engine: Engine
    posterior: Posterior
    estimate: Marginal
    spread: Spread
    measurement: Measurement
    projected: np.ndarray
    data_dof: float
    bound_share: np.ndarray  # of each pixel's precision, that the pixel prior gives
    change: float  # as the stopping test measures it
    moved: np.ndarray  # each pixel, in a whole step
    bounds: tuple[np.ndarray, np.ndarray | None]
    levels: tuple[float, ...]  # the grey levels, if the prior has any
    levels_learned: bool = False
    doubts: tuple[np.ndarray, ...] = ()  # images by which an undecided model would differ
    centre: tuple[np.ndarray, np.ndarray] | None = None  # the prior's, and its standard deviation
    familiar: bool = True  # False for a rival whose priors the error network has not met
