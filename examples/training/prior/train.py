"""Fit the adaptive prior's network on generated scans of slices and volumes. Needs PyTorch.

    python -m examples.training.prior.train weights.npz --start astra_ep/priors/learned/weights.npz

Many reconstructions run side by side with the network as it stands. The error that each iteration
leaves is differentiated, through the solver's steps, with respect to the covariances that gave it,
and from there with respect to the network. Two last outputs learn the error's size by maximum
likelihood.

Without weights to start from, it first learns quickly from single iterations. The same seed gives
the same weights on the same machine, and a run that was stopped goes on from its last epoch.
"""

import argparse
import collections
import itertools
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

from astra_ep.priors import Adaptive

from ..objects import drawn
from ..scans import SLICES, VOLUMES, random_case, signed
from .episodes import Episode
from .trainable import Weights, optimisers_for, random_weights, with_thin

STREAMS, EPISODES = 2, 10  # processes, and their reconstructions of each kind in progress
AHEAD = 2  # updates by which the weights of a gradient lag, so that no process waits
KINDS = SLICES, VOLUMES  # each process takes one of each for an update


class Epoch(NamedTuple):
    """Updates, the iterations that each gradient spans, and the first and last learning rate."""

    updates: int
    horizon: int
    rates: tuple[float, float]


def schedule(epochs: int, updates: int, afresh: bool) -> list[Epoch]:
    """Return epochs with a falling rate, after some on single iterations for random weights."""
    rates = itertools.pairwise(np.linspace(3e-3 if afresh else 1.6e-3, 5e-5, epochs + 1).tolist())
    early = [Epoch(3 * updates, 1, (4e-3, 4e-3))] * (epochs // 4) * afresh
    return early + [Epoch(updates, 3, pair) for pair in rates]


_stream: dict = {}


def random_episode(rng: np.random.Generator, shapes: dict, weights: dict) -> Episode:
    """Return a reconstruction that starts as a scan of its kind would, at any size."""
    case = random_case(rng, shape := drawn(rng, shapes))
    case = signed(rng, case) if rng.random() < 0.05 else case
    many = case.data.shape[-2] >= 64
    coarse = not many and min(shape) >= 8 and rng.random() < (0.65 if len(shape) == 3 else 0.3)
    length = drawn(rng, {3: 0.5, 6: 0.5} if many else {3: 0.2, 6: 0.45, 9: 0.25, 15: 0.1})
    return Episode(case, length, Adaptive(weights), coarse)


def gradients(
    key: tuple[int, ...], kinds: tuple[dict, ...], weights: dict[str, np.ndarray], horizon: int
) -> list[np.ndarray]:
    """Advance one reconstruction of each kind, in the stream that `key` seeds."""
    if _stream.get("key") != key:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        _stream.update(key=key, rng=np.random.default_rng(key), episodes=[{} for _ in kinds])
    rng, found = _stream["rng"], []
    own = {name: torch.from_numpy(value).requires_grad_() for name, value in weights.items()}
    for shapes, episodes in zip(kinds, _stream["episodes"], strict=True):
        slot = rng.integers(min(EPISODES, len(episodes) + 1))
        if slot not in episodes or episodes[slot].left <= 0:
            episodes[slot] = random_episode(rng, shapes, weights)
        loss = episodes[slot].loss(own, horizon)
        parts = torch.autograd.grad(loss, list(own.values()), materialize_grads=True)
        found.append(torch.cat([part.ravel() for part in parts]).numpy())
    return found


class Trainer:
    """The weights, their running average and the optimisers' state."""

    def __init__(self, seed: int, weights: Weights) -> None:
        self.seed, self.weights = seed, weights
        self.average: Weights = {name: value.clone() for name, value in weights.items()}
        self.optimisers = optimisers_for(weights, 0.03)
        self.epochs, self.count, self.norms = 0, 0, [1.0] * len(KINDS)

    def save(self, path: Path) -> None:
        names = "weights", "average", "epochs", "count", "norms"
        state = {name: getattr(self, name) for name in names}
        state["optimisers"] = [each.state_dict() for each in self.optimisers]
        torch.save(state, f"{path}.new")
        os.replace(f"{path}.new", path)

    def load(self, path: Path) -> None:
        state = torch.load(path)
        for name, value in state.pop("weights").items():
            self.weights[name].copy_(value)
        for optimiser, saved in zip(self.optimisers, state.pop("optimisers"), strict=True):
            optimiser.load_state_dict(saved)
        vars(self).update(state)

    def train(self, epoch: Epoch, streams: list[ProcessPoolExecutor]) -> None:
        """Do an epoch's updates, on reconstructions that all start afresh."""
        waiting, rates = collections.deque(), np.linspace(*epoch.rates, epoch.updates).tolist()
        for turn in range(epoch.updates + AHEAD):
            if turn >= AHEAD:
                self._update([future.result() for future in waiting.popleft()], rates[turn - AHEAD])
            if turn < epoch.updates:
                weights = {name: value.numpy().copy() for name, value in self.weights.items()}
                waiting.append(
                    [
                        stream.submit(
                            gradients, (self.seed, self.epochs, k), KINDS, weights, epoch.horizon
                        )
                        for k, stream in enumerate(streams)
                    ]
                )
        self.epochs += 1

    def _update(self, found: list[list[np.ndarray]], rate: float) -> None:
        total = torch.zeros(len(found[0][0]))
        for kind, each in (pair for own in found for pair in enumerate(map(torch.from_numpy, own))):
            if np.isfinite(size := float(each.norm())):  # clip each near its kind's running median
                self.norms[kind] *= 1.03 if size > self.norms[kind] else 1 / 1.03
                total += each / max(1.5 * self.norms[kind], size)
        values = self.weights.values()
        for value, part in zip(values, total.split([v.numel() for v in values]), strict=True):
            value.grad = part.view_as(value)
        self.count += 1
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = rate * min(self.count / 30, 1)
            optimiser.step()
        for name, value in self.weights.items():
            self.average[name] += max(0.01, 10 / (self.count + 9)) * (value - self.average[name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the .npz file to write after each epoch")
    parser.add_argument("--start", type=Path, help="weights to start from; random ones if omitted")
    parser.add_argument("--checkpoint", type=Path, default="prior-training.pt")
    parser.add_argument("--epochs", type=int, default=16)
    parser.add_argument("--updates", type=int, default=100, help="in each epoch")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    weights = random_weights(arguments.seed)
    if arguments.start:
        weights = {name: torch.tensor(x).float() for name, x in np.load(arguments.start).items()}
    trainer, began = Trainer(arguments.seed, with_thin(weights)), time.monotonic()
    if arguments.checkpoint.exists():
        trainer.load(arguments.checkpoint)
    streams = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(STREAMS)]
    epochs = schedule(arguments.epochs, arguments.updates, afresh=not arguments.start)
    for epoch in epochs[trainer.epochs :]:
        trainer.train(epoch, streams)
        trainer.save(arguments.checkpoint)
        halves = {name: value.half().numpy() for name, value in trainer.average.items()}
        np.savez(arguments.output, **halves)
        minutes = (time.monotonic() - began) / 60
        print(f"epoch {trainer.epochs} of {len(epochs)} after {minutes:.1f} minutes", flush=True)


if __name__ == "__main__":
    main()
