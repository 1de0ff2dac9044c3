"""Priors: a cavity goes in, moments come out. They know nothing of engines."""

from astra_ep.gaussians import Marginal
from astra_ep.priors.adaptive import Adaptive
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.fitted import FittedPrior
from astra_ep.priors.levels import Levels, SoftLevels
from astra_ep.priors.pairs import Laplacian, SpikeSlab
from astra_ep.priors.pixels import Interval, Sparse
from astra_ep.priors.transforms import Transform

__all__ = [
    "Adaptive",
    "FittedPrior",
    "Interval",
    "Laplacian",
    "Levels",
    "Marginal",
    "Prior",
    "SoftLevels",
    "Sparse",
    "SpikeSlab",
    "Tilted",
    "Transform",
]
