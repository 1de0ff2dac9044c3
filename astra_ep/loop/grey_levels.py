"""Learn the grey levels of a discrete object."""

from dataclasses import replace

import numpy as np

from astra_ep.engines.base import Posterior
from astra_ep.loop.problem import Problem
from astra_ep.priors import Levels, Prior, SoftLevels

_FREE_ITERATIONS = 4  # in which the image forms with no regard to the levels
_BINS = 128


def refit_levels(
    problem: Problem, prior: Prior, posterior: Posterior, ray_precision: np.ndarray, iteration: int
) -> Prior:
    """Move the levels towards those with which the labelled image best explains the data.

    Reading them off the image instead would inherit its blur, and come out too close together.
    """
    assert isinstance(prior, Levels | SoftLevels)
    mean, levels = posterior.pixels.mean, np.array(prior.grey_levels)
    if iteration <= _FREE_ITERATIONS:
        levels = _cluster(mean, len(levels), problem.scale)
    else:
        labels = np.searchsorted((levels[1:] + levels[:-1]) / 2, mean)
        block = np.eye(len(levels), -(-len(levels) // 4) * 4)[labels]
        shadows = problem.operator.project(block, problem.grid.columns, problem.pool)
        design = np.sqrt(ray_precision)[:, None] * shadows[:, : len(levels)]
        misfit = np.sqrt(ray_precision) * problem.data - np.einsum("ml,l->m", design, levels)
        gram, pull = np.einsum("mk,ml->kl", design, design), np.einsum("ml,m->l", design, misfit)
        levels = np.sort(levels + 0.5 * np.linalg.lstsq(gram, pull, rcond=1e-10)[0])
    levels = levels.clip(
        problem.lower.min(), None if problem.upper is None else problem.upper.max()
    )
    for k in range(1, len(levels)):
        levels[k] = max(levels[k], levels[k - 1] + 0.01 * problem.scale)
    prior = replace(prior, grey_levels=tuple(levels))
    if isinstance(prior, SoftLevels) and iteration > 2 * _FREE_ITERATIONS:
        prior = replace(prior, confined=True)
    return prior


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
