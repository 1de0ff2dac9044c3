"""Fit the network that predicts a reconstruction's error, on generated scans. Needs PyTorch.

    python -m examples.training.errors.train astra_ep/uncertainty/learned/weights.npz

It first reconstructs its scans with the priors as they stand, into --scans. Empty that folder when
a prior changes. It fits all weights, and then those for a lone slice on many more small ones. The
same command resumes any stage.
"""

import argparse
import collections
import functools
import multiprocessing
import os
import pickle
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1")

import numpy as np
import torch
from scipy import optimize
from tqdm import tqdm

from astra_ep.runtime.threads import usable_cores

from ..objects import Rng
from ..prior.trainable import optimisers_for
from .gather import Lesson, gather
from .trainable import Weights, least_factors, mirrored, random_weights, scores, thin_offsets

SCANS, SLICES, UPDATES = 1900, 5500, 3600
RATES, BATCHES, DECAY = (
    (3e-3, 1.5e-3),
    (2, 3),
    0.05,
)  # for all weights, and then for a slice's offsets
JITTER = 0.1  # of the overall features, or the network knows each scan by them
USUAL = 60_000, 20_000  # voxels and pixels: a larger scan is drawn less often, as it costs more
SET_ASIDE = 10  # one scan in so many is only watched, and sets the final scale
COVERED = 0.85, 0.88  # of the volumes and slices, whose intervals are to hold for 90% of the pixels
TAKEN = 0.75  # of the way from trained weights to the new ones: the blend errs less on unseen scans


class Library:
    """The lessons, by whether they are of one slice."""

    def __init__(self) -> None:
        self.aside: dict[bool, list[Lesson]] = collections.defaultdict(list)
        self._taught: dict[bool, list[Lesson]] = collections.defaultdict(list)
        self._alike: dict[torch.Size, list[Lesson]] = collections.defaultdict(list)

    def extend(self, folder: Path, seed: int, small: bool, count: int) -> None:
        """Add so many, and make those that the folder lacks. Small slices replace the volumes."""
        with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
            paths = pool.map(functools.partial(gather, folder, seed, small), range(count))
            paths = list(tqdm(paths, "scans", count, disable=None))
        if small:
            self._taught.pop(False, None)
        for number, path in enumerate(paths, 1):
            if found := pickle.loads(path.read_bytes()):
                lesson = Lesson(*map(torch.from_numpy, found))
                shelf = self._taught if number % SET_ASIDE else self.aside
                shelf[lesson.boxes.shape[1] == 1].append(lesson)
                if shelf is self._taught:
                    self._alike[lesson.boxes.shape].append(lesson)

    def batches(self, rng: Rng, size: int) -> Iterator[Lesson]:
        """Yield some volumes of one shape, and twice as many slices."""
        for thin, lessons in self._taught.items():
            chances = np.minimum([USUAL[thin] / x.boxes.shape[1:].numel() for x in lessons], 1)
            alike = self._alike[
                lessons[rng.choice(len(lessons), p=chances / chances.sum())].boxes.shape
            ]
            chosen = (alike[k] for k in rng.integers(len(alike), size=size * (1 + thin)))
            boxes, overall, *rest = map(torch.stack, zip(*chosen, strict=True))
            jitter = overall.new_tensor(rng.normal(0, JITTER, overall.shape))
            yield Lesson(mirrored(boxes.float(), rng), overall + jitter, *rest)


def single(lesson: Lesson) -> Lesson:
    return lesson._replace(boxes=lesson.boxes.float())


@torch.no_grad()
def watch(weights: Weights, lessons: list[Lesson]) -> str:
    """Say how the weights do on these lessons."""
    rng = np.random.default_rng(0)
    found = torch.stack([torch.stack(scores(weights, single(x), rng)) for x in lessons])
    pixels, regions, total, labels, _, left = found.mean(0).tolist()
    ratios = " ".join(f"{x:.2f}" for x in np.exp(np.quantile(found[:, 4], [0.1, 0.5, 0.9])))
    return (
        f"pixels {pixels:.3f}, regions {regions:.3f}, sum {total:.3f}, labels {labels:.3f}, "
        f"std/error {ratios}, correction {-8.686 * left:+.2f} dB"
    )


def fit(library: Library, start: Weights, held: Weights, updates: int, checkpoint: Path) -> Weights:
    """Return the running average of the weights, going on from a checkpoint if there is one."""
    weights, average = ({name: x.clone() for name, x in start.items()} for _ in range(2))
    rate, batch, first, usual = RATES[bool(held)], BATCHES[bool(held)], 0, 3.0
    values = [x.requires_grad_() for x in weights.values()]
    optimisers = optimisers_for(weights, DECAY)
    if checkpoint.exists():
        saved, moments, average, first, usual = torch.load(checkpoint)
        for optimiser, own in zip(optimisers, moments, strict=True):
            optimiser.load_state_dict(own)
        for name, value in saved.items():
            weights[name].data.copy_(value)
    for update in range(first + 1, updates + 1):
        share, rng = update / updates, np.random.default_rng(update)
        for lessons in library.batches(rng, batch):
            found = torch.vmap(functools.partial(scores, held | weights, rng=rng))(lessons)
            found.loss.mean().backward()
        size = float(torch.nn.utils.clip_grad_norm_(values, 2 * usual))
        if np.isfinite(size):
            usual *= 1.01 if size > usual else 1 / 1.01  # the running median
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = rate * min(update / 100, 1.02 - share)
                optimiser.step()
        for optimiser in optimisers:
            optimiser.zero_grad()
        torch._foreach_lerp_(
            list(average.values()), [x.data for x in values], max(0.004, 5 / (update + 4))
        )
        if not update % max(updates // 10, 1):
            print(update, "updates", flush=True)
            for thin, lessons in library.aside.items():
                print(
                    f"  {'slices' if thin else 'volumes'}: {watch(held | average, lessons[:120])}"
                )
            moments = [optimiser.state_dict() for optimiser in optimisers]
            torch.save((weights, moments, average, update, usual), checkpoint)
    return held | average


@torch.no_grad()
def centred(weights: Weights, lessons: list[Lesson], thin: bool) -> Weights:
    """Scale the error bars so that enough scans are covered, and their sums."""
    covering, total = np.log([least_factors(weights, single(x)) for x in lessons]).T
    shift = float(np.nanquantile(covering, COVERED[thin]))
    print(f"the error bars times {np.exp(shift):.2f}")
    own = "_thin" * thin
    bias, whole = (weights[f"{name}_bias{own}"].clone() for name in ("exit", "whole"))
    bias[:2] += bias.new_tensor([shift, -shift])  # the labels' doubt stays
    whole[0] += np.nanquantile(total, 0.95) / 2
    return weights | {f"exit_bias{own}": bias, f"whole_bias{own}": whole}


@torch.no_grad()
def tempered(weights: Weights, lessons: list[Lesson]) -> Weights:
    """Scale the labels' doubt to their best log score. Clipped gradients leave it too small."""
    labelled, rng = [x for x in lessons if x.cuts[0] > 0], np.random.default_rng(0)

    def shifted(shift: float) -> Weights:
        bias = weights["exit_bias"].clone()
        bias[1] += shift
        return weights | {"exit_bias": bias}

    def surprise(shift: float) -> float:
        return sum(float(scores(shifted(shift), single(x), rng).labels) for x in labelled)

    if not labelled:
        return weights
    shift = optimize.minimize_scalar(surprise, bounds=(-0.5, 0.5), options={"xatol": 0.02}).x
    print(f"the labels' doubt times {np.exp(shift):.2f}")
    return shifted(shift)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument("--scans", type=Path, default="error-scans", help="a folder to work in")
    parser.add_argument("--count", type=int, default=SCANS, help="of the scans")
    parser.add_argument("--slices", type=int, default=SLICES, help="the count of the small ones")
    parser.add_argument("--updates", type=int, default=UPDATES, help="in each of two stages")
    parser.add_argument("--start", type=Path, help="weights to start from; random ones if omitted")
    parser.add_argument("--seed", type=int, default=0, help="of the scans")
    arguments = parser.parse_args()
    start = random_weights(0) | dict(np.load(arguments.start) if arguments.start else {})
    start = {name: torch.as_tensor(x).float() for name, x in start.items()}
    folder, name, library = arguments.scans, arguments.output.stem, Library()
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)
    library.extend(folder, arguments.seed, False, arguments.count)
    weights = fit(library, start, {}, arguments.updates, folder / f"{name}.pt")
    if arguments.start:
        weights = {name: start[name].lerp(x, TAKEN) for name, x in weights.items()}
    library.extend(folder, arguments.seed, True, arguments.slices)
    offsets = thin_offsets(weights)
    weights = fit(library, offsets, weights, arguments.updates, folder / f"{name}-thin.pt")
    for thin, lessons in sorted(library.aside.items()):  # a slice's offsets come on top
        weights = centred(weights, lessons, thin)
    weights = tempered(weights, [x for lessons in library.aside.values() for x in lessons])
    np.savez(arguments.output, **{name: x.half().numpy() for name, x in weights.items()})


if __name__ == "__main__":
    main()
