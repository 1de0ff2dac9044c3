"""Learn the grey levels of a discrete object."""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.operators import Grid, Term
from astra_ep.priors.base import Prior
from astra_ep.priors.levels import Levels
from astra_ep.priors.matching import OnPixels
from astra_ep.priors.soft_levels import SoftLevels
from astra_ep.priors.terms import Context

_FREE_ITERATIONS = 4  # in which the image forms with no regard to the levels
_BINS, _DEPTH = 128, 1.5  # the latter in pixels


@dataclass(frozen=True)
class FittedLevels(OnPixels):
    """A prior with ``grey_levels`` on each pixel, whose levels are learned within ``limits``.

    Soft levels are read deep inside each material, where neither blur nor a misplaced contour
    reaches, from the cavities, which their own pull does not enter. Sharp ones move towards those
    with which the labelled image best explains the data.
    """

    limits: tuple[float, float]
    grid: Grid

    def _learned(self, cavity: Marginal, marginal: Marginal, context: Context) -> Prior:
        prior, scale = super()._learned(cavity, marginal, context), context.scales.grey
        assert isinstance(prior, Levels | SoftLevels)
        levels = np.array(prior.grey_levels)
        if context.iteration <= _FREE_ITERATIONS:
            levels = _cluster(marginal.mean, len(levels), scale)
        if isinstance(prior, SoftLevels):
            levels = _deep_inside(levels, marginal.mean, cavity.mean, self.grid)
        elif context.iteration > _FREE_ITERATIONS:
            levels = np.sort(levels + 0.5 * _correction(levels, marginal.mean, context.rays))
        levels = levels.clip(*self.limits)
        for k in range(1, len(levels)):
            levels[k] = max(levels[k], levels[k - 1] + 0.01 * scale)
        return replace(prior, grey_levels=tuple(levels))


def _nearest(levels: np.ndarray, image: np.ndarray) -> np.ndarray:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, image)


def _deep_inside(levels: np.ndarray, image: np.ndarray, free: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the median of the ``free`` values over the inner half of each label."""
    labels, found = _nearest(levels, image), levels.copy()
    for label in np.flatnonzero(np.bincount(labels)):
        depth = grid.local_mean((own := labels == label).astype(np.float32), _DEPTH)
        found[label] = np.median(free[own & (depth >= np.median(depth[own]))])
    return np.sort(found)


def _correction(levels: np.ndarray, image: np.ndarray, rays: Term) -> np.ndarray:
    """Return the least-squares change of the levels, with each pixel at its nearest."""
    indicators = np.eye(len(levels), dtype=image.dtype)[_nearest(levels, image)]
    projections = rays.operator.forward_block(indicators).astype(float)
    gram = np.einsum("mk,m,ml->kl", projections, rays.site.precision, projections)
    rhs = np.einsum("ml,m->l", projections, rays.site.shift) - np.einsum("kl,l->k", gram, levels)
    return np.linalg.lstsq(gram, rhs, rcond=1e-10)[0]


def _cluster(values: np.ndarray, count: int, scale: float) -> np.ndarray:
    """Return the centres of the best ``count`` clusters of a histogram, by dynamic programming."""
    span = (values.min() - 1e-3 * scale, values.max() + 1e-3 * scale)
    weights, edges = np.histogram(values, max(_BINS, 2 * count), span)
    centres = (edges[1:] + edges[:-1]) / 2
    mass, moment = (
        np.r_[0, np.cumsum(each)] for each in (weights + 1e-9, (weights + 1e-9) * centres)
    )
    first, last = np.triu_indices(len(mass), 1)
    gain = np.full((len(mass), len(mass)), -np.inf)  # of one cluster over the bins first:last
    gain[first, last] = (moment[last] - moment[first]) ** 2 / (mass[last] - mass[first])
    best, choices = gain[0], []
    for _ in range(count - 1):
        choices.append((best[:, None] + gain).argmax(0))
        best = (best[:, None] + gain).max(0)
    cuts = [len(mass) - 1]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1]]))
    cuts = [0, *reversed(cuts)]
    return np.diff(moment[cuts]) / np.diff(mass[cuts])
