"""The driver: it adds stopping, progress, callbacks and warnings to `step`."""

import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from astra_ep import checks
from astra_ep.gaussians import Marginal
from astra_ep.loop.diagnostics import misfit_warning
from astra_ep.loop.exactness import noiseless_trial
from astra_ep.loop.field_of_view import truncation_warning, unseen_variance
from astra_ep.loop.model import make_model
from astra_ep.loop.problem import Warn, make_problem
from astra_ep.loop.result import Joint, Result
from astra_ep.loop.start import first_state
from astra_ep.loop.step import TOLERANCE, State, step
from astra_ep.operators import Operator
from astra_ep.options import Options, check_algorithm, checked_value
from astra_ep.priors import Levels, SoftLevels

MAX_ITERATIONS = 300
_QUIET_SECONDS = 3  # before a progress bar that nobody asked for appears


class ConvergenceWarning(UserWarning):
    """A run ended before the image had settled."""


def _warn(warning: Warning) -> None:
    warnings.warn(warning, stacklevel=3)


class Solver:
    """One resumable reconstruction.

    Parameters
    ----------
    sinogram : array of ``operator.sinogram_shape``, or flat
    operator : Operator
    algorithm : {"EP_DIFF", "EP_INT", "EP_SPARSE", "EP_BIN"}
    options : Options, optional
    warn : callable, optional
        Receives each warning instead of `warnings.warn`.
    """

    def __init__(
        self,
        sinogram: Any,
        operator: Operator,
        algorithm: str = "EP_DIFF",
        options: Options | None = None,
        warn: Warn | None = None,
    ) -> None:
        check_algorithm(algorithm)
        options, self._warn = options or Options(), warn or _warn
        problem = make_problem(sinogram, operator, options, self._warn)
        self.model = make_model(problem, algorithm, options)
        if truncated := truncation_warning(problem):
            self._warn(truncated)
        self._algorithm = algorithm
        self.state: State | None = None
        self._result: Result | None = None

    def run(self, iterations: int = 0) -> Result:
        """Do up to ``iterations`` more, stopping once converged; 0 runs to convergence."""
        iterations = checked_value("iterations", checks.integer(0), iterations)
        if not self.model.problem.signal:
            return self._blank_result()
        if self.state is None:
            trial = noiseless_trial(self.model, self._algorithm)
            self.model, self.state = trial or (self.model, first_state(self.model))
        if self.state.converged and self._result:
            return self._result
        options, grid = self.model.options, self.model.problem.grid
        with tqdm(
            desc="EP",
            total=iterations or None,
            disable=None if options.progress is None else not options.progress,
            delay=0 if options.progress else _QUIET_SECONDS,
            leave=False,
        ) as bar:
            for _ in range(iterations or options.max_iterations or MAX_ITERATIONS):
                if self.state.converged:
                    break
                self.state, self._result = step(self.model, self.state), None
                record = self.state.history[-1]
                bar.set_postfix(change=f"{record.change:.2g}", refresh=False)
                bar.update()
                if options.callback and self.state.solution:
                    options.callback(record, grid.image(self.state.solution.estimate.mean))
        self._result = self._report()
        if not self.state.converged and (iterations == 0 or len(self.state.history) == 1):
            self._warn(self._unconverged(iterations))
        if self.state.converged and (misfit := misfit_warning(self.model, self.state)):
            self._warn(misfit)
        return self._result

    def _unconverged(self, iterations: int) -> ConvergenceWarning:
        assert self.state is not None
        if iterations:
            return ConvergenceWarning(
                "EP stopped after one iteration, the host's default, and has not converged; "
                "ask for about 100, or for 0 to run to convergence"
            )
        return ConvergenceWarning(
            f"EP has not converged after {len(self.state.history)} iterations (change "
            f"{self.state.history[-1].change:.2g}, tolerance "
            f"{self.model.options.tolerance or TOLERANCE:g}); raise damping or max_iterations"
        )

    def _report(self) -> Result:
        state, engine, grid = self.state, self.model.engine, self.model.problem.grid
        assert state is not None and state.solution is not None
        solution = state.solution
        gaussian_variance = engine.final_variance(solution.gaussian, solution.posterior)
        correlated = np.maximum(solution.estimate.variance - solution.detail, 0)
        inflation = correlated / solution.posterior.pixels.variance
        inflation += unseen_variance(self.model.problem, solution.estimate.mean) / gaussian_variance
        estimate = Marginal(solution.estimate.mean, inflation * gaussian_variance + solution.detail)
        probabilities = None
        if isinstance(state.pixel_prior, Levels | SoftLevels):
            probabilities = state.pixel_prior.probabilities(solution.cavity, estimate)
        return Result(
            mean=grid.image(estimate.mean),
            std=grid.image(np.sqrt(estimate.variance)),
            converged=state.converged,
            iterations=len(state.history),
            parameters=state.parameters(),
            history=state.history,
            engine=engine.name,
            _joint=Joint(engine, solution, np.sqrt(inflation)),
            **self._label_images(probabilities),
        )

    def _blank_result(self) -> Result:
        """An all-zero sinogram has no scale to learn from: the image is as empty as it may be."""
        problem, prior = self.model.problem, self.model.pixel_prior
        mean = np.clip(np.zeros(problem.grid.size), problem.lower, problem.upper)
        probabilities = None
        if isinstance(prior, Levels | SoftLevels):
            nearest = abs(np.array(prior.grey_levels)[:, None] - mean).argmin(0)
            probabilities = np.eye(len(prior.grey_levels))[:, nearest]
        return Result(
            mean=problem.grid.image(mean),
            std=np.zeros(problem.grid.mask.shape),
            converged=True,
            iterations=0,
            parameters=dict(self.model.held),
            history=(),
            engine=self.model.engine.name,
            **self._label_images(probabilities),
        )

    def _label_images(self, probabilities: np.ndarray | None) -> dict[str, Any]:
        if probabilities is None:
            return {}
        grid = self.model.problem.grid
        images = np.moveaxis(grid.image(probabilities.T), -1, 0).copy()
        images[0, ~grid.mask] = 1
        return {"labels": images.argmax(0), "probabilities": images}
