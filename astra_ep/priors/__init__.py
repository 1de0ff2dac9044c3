"""Priors: a cavity goes in, moments come out. They know nothing of engines."""

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.fitted import FittedPrior
from astra_ep.priors.interval import Interval
from astra_ep.priors.laplacian import Laplacian
from astra_ep.priors.learned.adaptive import Adaptive
from astra_ep.priors.levels import Levels
from astra_ep.priors.soft_levels import SoftLevels
from astra_ep.priors.sparse import Sparse
from astra_ep.priors.spike_slab import SpikeSlab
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
