"""One iteration of EP, as a function from one immutable state to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.engines.base import Gaussian, Posterior
from astra_ep.gaussians import Marginal, Site
from astra_ep.loop.grey_levels import refit_levels
from astra_ep.loop.model import Model
from astra_ep.loop.noise import Noise
from astra_ep.priors.base import PairPrior, Prior, Scales, Scene, match

TOLERANCE = 0.1
_RESOLVED = 1e-3  # of the grey scale: error bars below this no longer tighten the stopping test


@dataclass(frozen=True)
class Record:
    """What one iteration did.

    Attributes
    ----------
    iteration : int
    change : float
        How far the image is from settling: its root mean square movement, undamped, in units
        of its standard deviation; or the relative movement of the noise, if that is larger.
    free_energy : float
        Minus the EP estimate of the log evidence. The Gaussian pair priors are left
        unnormalised, and the scalable engine gives its surrogate's determinant.
    noise_std : float
    freedom : float
        The degrees of freedom that the data fix.
    wild_rays : int
        How many rays have less than half their weight.
    """

    iteration: int
    change: float
    free_energy: float
    noise_std: float
    freedom: float
    wild_rays: int


@dataclass(frozen=True)
class Solution:
    """The posterior of the last iteration, with all that reporting it takes."""

    gaussian: Gaussian
    posterior: Posterior
    cavity: Marginal
    estimate: Marginal
    detail: np.ndarray | float  # the part of its variance that is independent from pixel to pixel


@dataclass(frozen=True)
class State:
    """Everything that the next iteration reads."""

    gaussian: Gaussian
    noise: Noise
    pixel_prior: Prior
    pair_prior: PairPrior
    transform_priors: tuple[Prior, ...]
    warm: Any = None  # where the engine starts its solve
    history: tuple[Record, ...] = ()
    solution: Solution | None = None
    converged: bool = False

    def parameters(self) -> dict[str, Any]:
        """Return what has been learned."""
        learned = self.pixel_prior.parameters() | self.pair_prior.parameters()
        return {"noise_std": self.noise.std} | learned


def step(model: Model, state: State) -> State:
    """Solve for the posterior, match moments, learn the parameters and test for convergence."""
    problem, options, gaussian = model.problem, model.options, state.gaussian
    iteration = len(state.history) + 1
    posterior = model.engine.infer(gaussian, state.warm)
    noise = model.noise.update(state.noise, posterior.residual, posterior.freedom, iteration)

    pixels = match(
        state.pixel_prior, posterior.pixels, gaussian.pixels, options.damping, problem.scale
    )
    pinned = gaussian.pixels.precision * posterior.pixels.variance
    scene = make_scene(model, noise, posterior.edges, gaussian.edges, pinned, posterior.freedom)
    pairs = state.pair_prior.update(scene, options.strength, options.damping, model.held)
    transforms = [
        match(*each, options.damping, problem.scale)
        for each in zip(
            state.transform_priors, posterior.transforms, gaussian.transforms, strict=True
        )
    ]
    mean, variance = state.pixel_prior.estimate(pixels.cavity, pixels.tilted)
    if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
        raise FloatingPointError(f"EP diverged in iteration {iteration}; try a higher damping")
    variance = variance * pairs.inflation
    in_object = np.sqrt(abs(mean) + 1e-6 * problem.scale)
    detail = pairs.detail + pairs.floor * np.average(variance, weights=in_object)
    estimate = Marginal(mean, variance + detail)

    evidence = _gaussian_evidence(gaussian, posterior) + pixels.log_evidence + pairs.log_evidence
    record = Record(
        iteration=iteration,
        change=_change(model, state, estimate, noise),
        free_energy=-evidence - sum(found.log_evidence for found in transforms),
        noise_std=noise.std,
        freedom=posterior.freedom,
        wild_rays=int(np.count_nonzero(noise.trust < 0.5)),
    )
    pixel_prior = state.pixel_prior.learn(pixels.cavity).holding(model.held)
    if model.learns_levels:
        pixel_prior = refit_levels(
            problem, pixel_prior, posterior, gaussian.ray_precision, iteration
        )
    sites: tuple[Site, ...] = tuple(found.site for found in transforms)
    return State(
        gaussian=Gaussian(pixels.site, pairs.site, noise.precision, sites),
        noise=noise,
        pixel_prior=pixel_prior,
        pair_prior=pairs.prior,
        transform_priors=tuple(
            prior.learn(found.cavity)
            for prior, found in zip(state.transform_priors, transforms, strict=True)
        ),
        warm=posterior.warm,
        history=(*state.history, record),
        solution=Solution(gaussian, posterior, pixels.cavity, estimate, detail),
        converged=state.pixel_prior.settled
        and state.pair_prior.settled
        and record.change <= (options.tolerance or TOLERANCE),
    )


def scales_of(model: Model, noise: Noise) -> Scales:
    """Return the sizes of the signal and of the noise."""
    problem = model.problem
    # The rays through the object count most: those through air may be far more precise.
    typical = np.average(noise.weights, weights=abs(problem.data))
    pixel_noise = noise.std / np.sqrt(typical * problem.pixel_energy)
    return Scales(problem.scale, pixel_noise, noise.std / problem.signal)


def make_scene(
    model: Model, noise: Noise, edges: Marginal, site: Site, pinned: np.ndarray, freedom: float
) -> Scene:
    """Gather what a pair prior needs."""
    problem = model.problem
    return Scene(
        grid=problem.grid,
        edges=edges,
        site=site,
        pinned=pinned,
        freedom=max(freedom, 1e-6),
        rays=problem.rays,
        scales=scales_of(model, noise),
        pool=problem.pool,
    )


def _gaussian_evidence(gaussian: Gaussian, posterior: Posterior) -> float:
    """Return the share of the log evidence of the rays and of the Gaussian's normaliser."""
    used = gaussian.ray_precision > 0
    precision, residual = gaussian.ray_precision[used], posterior.residual[used]
    rays = (np.log(precision / (2 * np.pi)) - precision * residual**2).sum()
    volume = len(posterior.pixels.mean) * np.log(2 * np.pi) - posterior.log_determinant
    return float(rays + volume) / 2


def _change(model: Model, state: State, estimate: Marginal, noise: Noise) -> float:
    if state.solution is None:
        return np.inf
    damping = model.options.damping
    if damping is None:
        priors = (state.pixel_prior, state.pair_prior, *state.transform_priors)
        damping = max(prior.damping for prior in priors)
    moved = np.square(estimate.mean - state.solution.estimate.mean).mean()
    spread = estimate.variance.mean() + (_RESOLVED * model.problem.scale) ** 2
    drift = abs(np.log(noise.std / state.noise.std))
    return float(max(np.sqrt(moved / spread) / (1 - damping), drift))
