"""Fit the adaptive prior's network on generated scans. Needs PyTorch.

    python examples/training/train.py astra_ep/priors/learned/weights.npz --minutes 25

Many reconstructions run side by side with the network as it stands. After each iteration the
error of the new mean is differentiated, by one more linear solve, with respect to the edge
precisions that gave it, and from there with respect to the network. The last outputs learn the
error's size by maximum likelihood. Workers share the weights without locks, so two runs
differ a little.
"""

import argparse
import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from scenes import random_case
from trainable import TrainablePrior, Weights, random_weights

from astra_ep.ep.defaults import make_solver
from astra_ep.ep.step import step
from astra_ep.options import Options
from astra_ep.priors.learned import cells

EPISODES, BATCH, RATE = 24, 2, 2e-3


def as_tensors(value):
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    parts = [as_tensors(part) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else parts


class Episode:
    """One reconstruction in progress."""

    def __init__(self, rng: np.random.Generator, weights: Weights) -> None:
        case = random_case(rng)
        self.prior, self.steps_left = TrainablePrior(weights=weights), rng.integers(6, 20)
        self.rng = rng
        options = Options(**case.options, pair_prior=self.prior, engine="scalable", threads=1)
        model = make_solver(
            case.sinogram, case.operator, options=options, warn=lambda _: None
        ).model
        self.state, self.truth = model.start(model), case.truth[model.grid.mask]

    def loss(self) -> torch.Tensor:
        """Do two iterations; return a loss with the gradient of the log error."""
        self.steps_left -= 2
        if self.rng.random() < 0.3:  # or the network learns a cycle that is good on even steps only
            self.state = step(self.state)
        first = step(self.state)
        seen, context, log_gains = (self.prior.last[k] for k in ("seen", "context", "log_gains"))
        with torch.no_grad():
            self.state = step(first)

        model, posterior = self.state.model, self.state.last.posterior
        edges, unit = posterior.terms[-1].operator, float(context.scales.pixel_noise)
        error = self.state.last.estimate.mean - self.truth
        total = np.square(error).sum() + 1e-6 * np.square(self.truth).sum()
        adjoint = model.engine.solve(posterior, 2 * error[:, None] / total, 0.05)
        slope = -edges.forward(adjoint) * posterior.marginals[-1].mean / unit**2
        top, left, diagonal, across = cells.to_cells(edges, slope)
        slopes = (top, left, diagonal, across, np.roll(top, -1, 0), np.roll(left, -1, 1))
        weights = cells.cell_weights(log_gains, as_tensors(seen.basis), torch.exp)
        fit = sum((w * torch.from_numpy(s)).sum() for w, s in zip(weights, slopes, strict=True))

        # The error bars, once the image has formed. The floor keeps an exactly empty background
        # from teaching that no error is possible.
        on_grid = log_gains[-2:, torch.from_numpy(model.grid.mask)]
        factor, unresolved = cells.calibration(on_grid, unit, torch.exp)
        mean, variance = first.last.estimate
        squares = torch.from_numpy(np.square(mean - self.truth)).float()
        squares += 0.01 * squares.mean()
        spread = torch.from_numpy(variance).float() * factor + unresolved
        spread = spread / 1.25  # Student's t, 8 degrees of freedom
        honesty = (spread.log() + 9 * torch.log1p(squares / spread / 8)).mean()
        return fit + 0.08 * (first.iteration > 4) * honesty + 1e-4 * log_gains.square().mean()


def work(worker: int, shared: Weights, arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng = np.random.default_rng([arguments.seed, worker])
    # A graph must not see the other workers' updates.
    own = {name: value.clone().requires_grad_() for name, value in shared.items()}
    optimiser = torch.optim.Adam(shared.values(), arguments.rate, betas=(0.9, 0.99))
    episodes = [Episode(rng, own) for _ in range(EPISODES)]
    average = {name: value.numpy().copy() for name, value in shared.items()}
    began, count, norm = time.monotonic(), 0, 1.0
    while (done := (time.monotonic() - began) / 60 / arguments.minutes) < 1:
        for name, value in shared.items():
            own[name].data.copy_(value)
        gradients = []
        for index in rng.choice(EPISODES, BATCH, replace=False):
            try:
                parts = torch.autograd.grad(episodes[index].loss(), list(own.values()))
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                print(f"dropped a scan: {error}", flush=True)
                episodes[index] = Episode(rng, own)
                continue
            size = float(sum(part.square().sum() for part in parts).sqrt())
            if np.isfinite(size):  # clip each scan's gradient near the running median
                norm *= 1.02 if size > norm else 1 / 1.02
                gradients.append([part * min(1, 1.5 * norm / (size + 1e-12)) for part in parts])
            if episodes[index].steps_left <= 0:
                episodes[index] = Episode(rng, own)
        for k, parameter in enumerate(shared.values()):
            parameter.grad = sum(parts[k] for parts in gradients) if gradients else None
        count += 1
        optimiser.param_groups[0]["lr"] = arguments.rate * min(count / 50, 1.02 - done)
        optimiser.step()
        for name, value in shared.items():
            average[name] += max(0.01, 5 / (count + 4)) * (value.numpy() - average[name])
        if worker == 0 and count % 200 == 0:
            np.savez(arguments.output, **average)
            print(f"{done:.0%}: {count} updates, gradient {norm:.2f}", flush=True)
    if worker == 0:
        np.savez(arguments.output, **average)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", help="the .npz file to write")
    parser.add_argument("--resume", help="an .npz file to start from")
    parser.add_argument("--minutes", type=float, default=25)
    parser.add_argument("--rate", type=float, default=RATE)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    weights = random_weights()
    if arguments.resume:
        with np.load(arguments.resume) as saved:
            weights = {name: torch.from_numpy(saved[name]) for name in weights}
    shared = {name: value.share_memory_() for name, value in weights.items()}
    torch.multiprocessing.spawn(work, (shared, arguments), arguments.workers)


if __name__ == "__main__":
    main()
