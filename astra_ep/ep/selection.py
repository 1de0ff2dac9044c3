"""The one rule for automatic choices: a change of the model has to win against the plain one.

Cheap tests only propose. Both models are then run, and compared by how well they would predict
rays that they have not seen (generalised cross-validation; Golub, Heath and Wahba, 1979).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from astra_ep.ep.contest import Trial, Verdict
from astra_ep.ep.model import RAYS, Model, State
from astra_ep.notes import Note

MARGIN = 2.0  # standard errors
_MOST_ITERATIONS = 30
_GROUPS = 32  # runs of views or rays, whose errors count as independent
_VETO = 1.15  # a prior that adapts to the image hides that much of the plain model's error
_CHOSEN = 2  # degrees of freedom of a pixel that is free: its value, and its choice
_OUTLIER = 25  # variances, that a ray counts for if a model gives it up
_POOLING = 1.5  # pixels, since a change passes through zero by chance
_SPAN = 0.5  # of the difference of two images, that is a standard deviation if neither wins


@dataclass(frozen=True)
class Comparison(Trial):
    """The running model against the one that ``propose`` returns, of which one is the plain one.

    The other wins if it predicts better by the `MARGIN`, and its squared error is ``at_most`` that
    share of the plain one's. If its flaws are `supported` by the image or the air, which the
    residual does not show, it need only not lose. ``won`` and ``lost`` tell of its fate.
    """

    name: str
    propose: Callable[[State], Model | None]
    rival_is_plain: bool
    won: Note | None
    lost: Note
    at_most: float = 1.0
    plausible: Callable[[State], bool] = lambda changed: True  # what else the change must meet
    spans: bool = True  # whether the error bars span both if neither wins
    hopeless: tuple[int, float] = 5, 2.0  # an iteration, and a ratio of the errors
    leaves: float = 0.0  # of the change that it made, which a winner leaves for them to span

    def rival(self, incumbent: State) -> Model | None:
        return self.propose(incumbent)

    def verdict(self, incumbent: State, rival: State) -> Verdict | None:
        ratio, error = prediction_ratio(rival, incumbent)
        hopeless = rival.iteration >= self.hopeless[0] and ratio > self.hopeless[1]
        if not (rival.settled or hopeless or rival.iteration >= _MOST_ITERATIONS):
            return None
        ratio, changed = (1 / ratio, incumbent) if self.rival_is_plain else (ratio, rival)
        lead = -np.log(ratio) / error
        kept = lead > MARGIN and ratio < self.at_most and self.plausible(changed)
        if (
            self.spans
            and self.rival_is_plain
            and any(flaw.supported for flaw in changed.measurement.flaws)
        ):
            kept = lead > -MARGIN or ratio < _VETO
        assert rival.last is not None and incumbent.last is not None
        apart = rival.last.estimate.mean - incumbent.last.estimate.mean
        if kept:
            return Verdict(not self.rival_is_plain, self.won, self._left(apart, rival))
        undecided = self.spans and self.rival_is_plain and lead > -MARGIN
        return Verdict(self.rival_is_plain, self.lost, _SPAN * apart if undecided else None)

    def _left(self, apart: np.ndarray, rival: State) -> np.ndarray | None:
        if not self.leaves:
            return None
        pooled = np.sqrt(rival.model.grid.local_mean(apart**2, _POOLING))
        return self.leaves * np.copysign(pooled, apart)


def prediction_ratio(a: State, b: State) -> tuple[float, float]:
    """Return one run's squared error of prediction over another's, and its relative error."""
    weights = np.sqrt(a.measurement.weights * b.measurement.weights)
    for state in (a, b):
        weights = weights * (state.measurement.rays.weights.ravel() > 0)
    own, other = (_errors(state, weights) for state in (a, b))
    ratio = own.sum() / other.sum()
    scatter = np.linalg.norm(own - ratio * other) / own.sum() * (1 + 2 / len(own))
    return float(ratio), float(scatter) + 1e-6


def _errors(state: State, weights: np.ndarray) -> np.ndarray:
    """Return the squared error of prediction of each group of rays."""
    measurement, last = state.measurement, state.last
    assert last is not None
    (target, own), count = measurement.rays, measurement.sinogram.ray_count
    squares = np.square(target.ravel() - last.projected) * own.ravel()
    squares *= np.divide(weights, measurement.weights, np.zeros_like(weights), where=weights > 0)
    squares = squares.reshape(-1, *target.shape[-2:]).sum((0, 2)) if target.ndim > 1 else squares
    groups = np.array([each.sum(dtype=float) for each in np.array_split(squares, _GROUPS)])
    groups = groups[: len(squares)] + 1e-300
    # Pixels that a spike holds count as free in the Gaussian, whose sites cannot be so sharp.
    free = np.count_nonzero(
        last.estimate.mean - state.model.bounds[0] > last.estimate.variance**0.5
    )
    dof = min(last.posterior.dof(RAYS), _CHOSEN * float(free)) + sum(
        f.dof for f in measurement.flaws
    )
    given_up = 1 + _OUTLIER * measurement.outlier_count() / count
    return np.asarray(groups * given_up / max(1 - dof / count, 0.05) ** 2)
