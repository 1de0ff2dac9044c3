"""Fit the adaptive prior's network on generated scans. Needs PyTorch.

    python examples/training/train.py astra_ep/priors/adaptive.npz --minutes 25

Many reconstructions run side by side with the network as it stands. After each iteration the
error of the new mean is differentiated, by one more linear solve, with respect to the edge
precisions that gave it, and from there with respect to the network. The last outputs learn the
error's size by maximum likelihood. Workers share the weights without locks, so two runs
differ a little.
"""

import argparse
import os
import time
from dataclasses import dataclass, field

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from scenes import random_case
from torch import nn

from astra_ep.loop import Solver
from astra_ep.loop.start import first_state
from astra_ep.loop.step import step
from astra_ep.options import Options
from astra_ep.priors import Adaptive, cells, network

CHANNELS, POOL, BATCH, RATE = 24, 24, 2, 2e-3


class Network(nn.Module):
    """`astra_ep.priors.network`, in a form that PyTorch can differentiate."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = nn.Conv2d(cells.FEATURES, CHANNELS, 1)
        self.layers = nn.ModuleList(
            nn.Conv2d(CHANNELS, CHANNELS, 3, padding=d, dilation=d) for d in network.DILATIONS
        )
        self.summaries = nn.ModuleList(nn.Linear(CHANNELS, CHANNELS, False) for _ in self.layers)
        self.exit = nn.Conv2d(CHANNELS, 16, 1)  # a whole number of vectors
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(self, seen: cells.Survey) -> torch.Tensor:
        hidden = self.entry(torch.from_numpy(seen.features)[None].permute(0, 3, 1, 2))
        attention = torch.from_numpy(seen.attention).reshape(-1)
        for layer, summary in zip(self.layers, self.summaries, strict=True):
            active = hidden.relu()
            pooled = attention @ active.permute(0, 2, 3, 1).reshape(-1, CHANNELS)
            hidden = hidden + layer(active) + summary(pooled)[:, None, None]
        raw = self.exit(hidden.relu())[0, : cells.CONTROLS].contiguous()
        return network.CONTROL_LIMIT * torch.tanh(raw / network.CONTROL_LIMIT)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return views of the parameters, in the package's layout."""
        named = {"entry": self.entry, "exit": self.exit}
        named |= {f"layer{k}": layer for k, layer in enumerate(self.layers)}
        views = {f"layer{k}_summary": each.weight.T for k, each in enumerate(self.summaries)}
        for name, layer in named.items():
            views |= {f"{name}_taps": layer.weight.permute(2, 3, 1, 0), f"{name}_bias": layer.bias}
        return {name: view.detach().numpy() for name, view in views.items()}


@dataclass(frozen=True)
class Pupil(Adaptive):
    """The adaptive prior with the network in training, which keeps its last output."""

    net: Network | None = None
    last: dict = field(default_factory=dict)

    shrinkage, floor = 1.0, 0.0

    def controls(self, seen, scene):
        self.last.update(seen=seen, scene=scene, controls=self.net(seen))
        return self.last["controls"].detach().numpy()


def as_tensors(value):
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    parts = [as_tensors(part) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else parts


class Lesson:
    """One reconstruction in progress."""

    def __init__(self, rng: np.random.Generator, net: Network) -> None:
        case = random_case(rng)
        self.pupil, self.steps_left = Pupil(net=net), rng.integers(6, 20)
        self.rng = rng
        options = Options(**case.options, pair_prior=self.pupil, engine="scalable", threads=1)
        solver = Solver(case.sinogram, case.operator, options=options, warn=lambda _: None)
        self.model, self.state = solver.model, first_state(solver.model)
        self.truth = case.truth[self.model.problem.grid.mask]

    def loss(self) -> torch.Tensor:
        """Do two iterations; return a loss with the gradient of the log error."""
        model, grid = self.model, self.model.problem.grid
        self.steps_left -= 2
        if self.rng.random() < 0.3:  # or the network learns a cycle that is good on even steps only
            self.state = step(model, self.state)
        first = step(model, self.state)
        seen, scene, controls = (self.pupil.last[name] for name in ("seen", "scene", "controls"))
        with torch.no_grad():
            self.state = step(model, first)

        solution = self.state.solution
        error = solution.estimate.mean - self.truth
        total = np.square(error).sum() + 1e-6 * np.square(self.truth).sum()
        adjoint = model.engine.solve(solution.gaussian, 2 * error / total, 0.05)
        slope = (
            -grid.differences(adjoint) * solution.posterior.edges.mean / scene.scales.pixel_noise**2
        )
        top, left, diagonal, across = cells.to_cells(grid, slope)
        slopes = (top, left, diagonal, across, np.roll(top, -1, 0), np.roll(left, -1, 1))
        weights = cells.cell_weights(controls, as_tensors(seen.basis), torch.exp)
        fit = sum((w * torch.from_numpy(s)).sum() for w, s in zip(weights, slopes, strict=True))

        # The error bars, once the image has formed. The floor keeps an exactly empty background
        # from teaching that no error is possible.
        factor, detail = cells.calibration(
            controls[:, torch.from_numpy(grid.mask)], float(scene.scales.pixel_noise), torch.exp
        )
        mean, variance = first.solution.estimate
        plain = torch.from_numpy(variance - first.solution.detail).float() / factor.detach()
        squares = torch.from_numpy(np.square(mean - self.truth)).float()
        squares += 0.01 * squares.mean()
        spread = (plain.clamp(min=0) * factor + detail) / 1.25  # Student's t, 8 degrees of freedom
        honesty = (spread.log() + 9 * torch.log1p(squares / spread / 8)).mean()
        return fit + 0.08 * (len(first.history) > 4) * honesty + 1e-4 * controls.square().mean()


def work(worker: int, net: Network, arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng = np.random.default_rng([arguments.seed, worker])
    own = Network()  # a graph must not see the other workers' updates
    own.load_state_dict(net.state_dict())
    optimiser = torch.optim.Adam(net.parameters(), arguments.rate, betas=(0.9, 0.99))
    lessons = [Lesson(rng, own) for _ in range(POOL)]
    average = {name: array.copy() for name, array in net.arrays().items()}
    began, count, norm = time.monotonic(), 0, 1.0
    while (done := (time.monotonic() - began) / 60 / arguments.minutes) < 1:
        own.load_state_dict(net.state_dict())
        gradients = []
        for index in rng.choice(POOL, BATCH, replace=False):
            try:
                parts = torch.autograd.grad(lessons[index].loss(), list(own.parameters()))
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                print(f"dropped a scan: {error}", flush=True)
                lessons[index] = Lesson(rng, own)
                continue
            size = float(sum(part.square().sum() for part in parts).sqrt())
            if np.isfinite(size):  # clip each scan's gradient near the running median
                norm *= 1.02 if size > norm else 1 / 1.02
                gradients.append([part * min(1, 1.5 * norm / (size + 1e-12)) for part in parts])
            if lessons[index].steps_left <= 0:
                lessons[index] = Lesson(rng, own)
        for k, parameter in enumerate(net.parameters()):
            parameter.grad = sum(parts[k] for parts in gradients) if gradients else None
        count += 1
        optimiser.param_groups[0]["lr"] = arguments.rate * min(count / 50, 1.02 - done)
        optimiser.step()
        for name, array in net.arrays().items():
            average[name] += max(0.01, 5 / (count + 4)) * (array - average[name])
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
    net = Network()
    if arguments.resume:
        with np.load(arguments.resume) as saved:
            for name, array in net.arrays().items():
                array[:] = saved[name]
    torch.multiprocessing.spawn(work, (net.share_memory(), arguments), arguments.workers)


if __name__ == "__main__":
    main()
