"""Fit the adaptive prior's network for volumes on generated scans. Needs PyTorch.

    python -m examples.training.volumes.train astra_ep/priors/learned/volume/weights.npz

Many reconstructions run side by side with the network as it stands. The error that each iteration
leaves is differentiated, through the solver's steps, with respect to the covariances that gave it,
and from there with respect to the network. Two last outputs learn the error's size by maximum
likelihood.

There are two courses. The first has plain objects. The second starts from its result, and adds fine
detail, starts on a coarser grid and the layer that reads the residual. The same seed gives the same
weights on the same machine, and a run that was stopped goes on from its last epoch.
"""

import argparse
import collections
import itertools
import math
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

# One thread for each process, which keeps the memory that it frees instead of asking again.
os.environ.update(OPENBLAS_NUM_THREADS="1", MALLOC_MMAP_MAX_="0", MALLOC_TRIM_THRESHOLD_=str(2**31))

import numpy as np
import torch

from astra_ep.engines.lean.system import Effort
from astra_ep.priors.learned.volume.prior import AdaptiveVolume

from .episodes import Episode
from .scans import ADVANCED, BASIC, Lessons, random_case
from .trainable import Weights, random_weights

STREAMS, EPISODES = 2, 12  # processes, and the reconstructions that each keeps in progress
AHEAD = 2  # updates by which the weights of a gradient lag, so that no process waits


class Course(NamedTuple):
    """Epochs that share their scans and their optimisers."""

    lessons: Lessons
    coarse_starts: float  # the share of the reconstructions that have one
    iterations: tuple[int, int]  # the range of their lengths
    held: tuple[str, ...] = ()  # weights that stay as they are


FIRST = Course(BASIC, 0, (4, 14), ("half_residual", "half_residual_bias"))
SECOND = Course(ADVANCED, 0.65, (2, 11))


class Epoch(NamedTuple):
    """Updates, the iterations that each gradient spans, and the first and last learning rate."""

    course: Course
    updates: int
    horizon: int
    rates: tuple[float, float]


def schedule(length: float) -> list[Epoch]:
    """Learn quickly from single iterations, then how they work together."""

    def falling(course: Course, epochs: int, rate: float) -> list[Epoch]:
        rates = itertools.pairwise(np.linspace(rate, 5e-5, epochs + 1).tolist())
        return [Epoch(course, math.ceil(150 * length), 4, pair) for pair in rates]

    early = [Epoch(FIRST, math.ceil(500 * length), 1, (4e-3, 4e-3))] * 5
    return early + falling(FIRST, 12, 3e-3) + falling(SECOND, 12, 2e-3)


_stream: dict = {}


def gradient(key: tuple[int, ...], weights: dict[str, np.ndarray], epoch: Epoch) -> np.ndarray:
    """Advance one reconstruction of the stream that `key` seeds."""
    if _stream.get("key") != key:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        _stream.update(key=key, rng=np.random.default_rng(key), episodes={})
    rng, episodes, course = _stream["rng"], _stream["episodes"], epoch.course
    slot = rng.integers(min(EPISODES, len(episodes) + 1))
    if slot not in episodes or episodes[slot].left <= 0:
        case, length = random_case(rng, lessons=course.lessons), rng.integers(*course.iterations)
        coarse = course.coarse_starts and len(case.truth) >= 8
        prior = AdaptiveVolume(weights) if coarse and rng.random() < course.coarse_starts else None
        episodes[slot] = Episode(case, length, Effort(24, 0.03), prior)
    own = {name: torch.from_numpy(value).requires_grad_() for name, value in weights.items()}
    learned = [value for name, value in own.items() if name not in course.held]
    parts = torch.autograd.grad(episodes[slot].loss(own, epoch.horizon), learned)
    return torch.cat([part.ravel() for part in parts]).numpy()


class Trainer:
    """The weights, their running average and the optimisers' state."""

    def __init__(self, seed: int) -> None:
        self.seed, self.epochs = seed, 0
        self.begin(random_weights(seed))

    def begin(self, weights: Weights) -> None:
        """Start a course from these weights."""
        self.weights = weights
        self.average: Weights = {name: value.clone() for name, value in weights.items()}
        hidden = [
            name for name, value in self.weights.items() if value.ndim == 2 and name != "exit"
        ]
        self.optimisers = (
            torch.optim.Muon(
                [self.weights[name] for name in hidden],
                weight_decay=0.03,
                adjust_lr_fn="match_rms_adamw",
            ),
            torch.optim.Adam(
                [value for name, value in self.weights.items() if name not in hidden],
                betas=(0.9, 0.99),
            ),
        )
        self.count, self.norm = 0, 1.0

    def save(self, path: Path) -> None:
        state = {
            name: getattr(self, name) for name in ("weights", "average", "epochs", "count", "norm")
        }
        torch.save(
            state | {"optimisers": [each.state_dict() for each in self.optimisers]}, f"{path}.new"
        )
        os.replace(f"{path}.new", path)

    def load(self, path: Path) -> None:
        state = torch.load(path)
        self.average, self.epochs, self.count, self.norm = (
            state[k] for k in ("average", "epochs", "count", "norm")
        )
        for name, value in self.weights.items():
            value.copy_(state["weights"][name])
        for optimiser, saved in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)

    def train(self, epoch: Epoch, streams: list[ProcessPoolExecutor]) -> None:
        """Do an epoch's updates, on reconstructions that all start afresh."""
        waiting, rates = collections.deque(), np.linspace(*epoch.rates, epoch.updates).tolist()
        for turn in range(epoch.updates + AHEAD):
            if turn >= AHEAD:
                gradients = [future.result() for future in waiting.popleft()]
                self._update(gradients, rates[turn - AHEAD], epoch.course.held)
            if turn < epoch.updates:
                weights = {name: value.numpy().copy() for name, value in self.weights.items()}
                keys = [(self.seed, self.epochs, k) for k in range(len(streams))]
                waiting.append(
                    [
                        s.submit(gradient, key, weights, epoch)
                        for s, key in zip(streams, keys, strict=True)
                    ]
                )
        self.epochs += 1

    def _update(self, gradients: list[np.ndarray], rate: float, held: tuple[str, ...]) -> None:
        total = torch.zeros(len(gradients[0]))
        for each in map(torch.from_numpy, gradients):
            if np.isfinite(size := float(each.norm())):  # clip each near the running median
                self.norm *= 1.02 if size > self.norm else 1 / 1.02
                total += each / max(1.5 * self.norm, size)
        learned = [value for name, value in self.weights.items() if name not in held]
        for value, part in zip(learned, total.split([v.numel() for v in learned]), strict=True):
            value.grad = part.view_as(value)
        self.count += 1
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = rate * min(self.count / 40, 1)
            optimiser.step()
        for name, value in self.weights.items():
            self.average[name] += max(0.01, 10 / (self.count + 9)) * (value - self.average[name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the .npz file to write after each epoch")
    parser.add_argument(
        "--checkpoint", type=Path, default="volume-training.pt", help="default: %(default)s"
    )
    parser.add_argument(
        "--length", type=float, default=1.0, help="a factor on the number of updates"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    trainer, began = Trainer(arguments.seed), time.monotonic()
    if arguments.checkpoint.exists():
        trainer.load(arguments.checkpoint)
    streams = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(STREAMS)]
    epochs = schedule(arguments.length)
    for epoch in epochs[trainer.epochs :]:
        if trainer.epochs and epoch.course != epochs[trainer.epochs - 1].course:
            trainer.begin({name: value.half().float() for name, value in trainer.average.items()})
        trainer.train(epoch, streams)
        trainer.save(arguments.checkpoint)
        np.savez(
            arguments.output,
            **{name: value.half().numpy() for name, value in trainer.average.items()},
        )
        minutes = (time.monotonic() - began) / 60
        print(f"epoch {trainer.epochs} of {len(epochs)} after {minutes:.1f} minutes", flush=True)


if __name__ == "__main__":
    main()
