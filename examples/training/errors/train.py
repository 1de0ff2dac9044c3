"""Fit the network that predicts a reconstruction's error, on generated scans. Needs PyTorch.

    python -m examples.training.errors.train astra_ep/uncertainty/learned/weights.npz

It takes two cores. It first reconstructs its scans with the priors as they stand, into --scans.
Empty that folder when a prior changes. The same command resumes either stage.
"""

import argparse
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from scipy import optimize, special
from tqdm import tqdm

from astra_ep.runtime.threads import ThreadPool
from astra_ep.uncertainty.error_bars import NOISELESS_BELOW

from .gather import gather
from .trainable import Lesson, Weights, least_factors, random_weights, scores

SCANS, UPDATES, CORES = 1950, 1500, 2
BATCH, DECAY = 6, 0.05  # a volume for each core, and slices
RATES = 3e-3, 1.3e-3  # from random weights, and from trained ones
SET_ASIDE = 12  # one scan in so many is only watched
WIDEST = 1.5  # std over error, beyond which error bars are too cautious to be of use


def lessons_of(folder: Path, count: int) -> dict[int, Lesson]:
    """Return the scans that the network would be asked about, by number."""
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        paths = tqdm(pool.map(gather, [folder] * count, range(count)), "scans", count, disable=None)
        examples = (pickle.loads(path.read_bytes()) for path in paths)
        return {
            number: Lesson.of(example)
            for number, example in enumerate(examples)
            if example and example.evidence.relative_noise >= NOISELESS_BELOW
        }


def watch(weights: Weights, lessons: list[Lesson]) -> str:
    """Say how the weights do on these lessons."""
    rng = np.random.default_rng(0)
    with torch.no_grad():
        found = np.array([scores(weights, lesson, rng) for lesson in lessons])
    pixels, _, regions, total, labels = found.mean(0)
    low, middle, high = np.exp(np.quantile(found[:, 1], [0.1, 0.5, 0.9]))
    return (
        f"pixels {pixels:.3f}, regions {regions:.3f}, sum {total:.3f}, labels {labels:.3f}, "
        f"std/error {low:.2f} {middle:.2f} {high:.2f}"
    )


def slope_of(weights: Weights, lessons: list[Lesson], *seed: int) -> torch.Tensor:
    """Return the gradient of the loss on a random lesson, as one vector."""
    rng = np.random.default_rng(seed)
    with ThreadPool(1).active():
        loss = scores(weights, lessons[rng.integers(len(lessons))].mirrored(rng), rng).loss
        parts = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def fit(lessons: dict[int, Lesson], start: Weights, updates: int, checkpoint: Path) -> Weights:
    """Return the running average of the weights, going on from a checkpoint if there is one."""
    aside = [lesson for number, lesson in lessons.items() if not number % SET_ASIDE]
    taught = [lesson for number, lesson in lessons.items() if number % SET_ASIDE]
    kinds = [[x for x in taught if x.thin == thin] or taught for thin in (False, True)]
    weights = {name: x.requires_grad_() for name, x in (random_weights(0) | start).items()}
    pool = ThreadPoolExecutor(CORES, initializer=torch.set_flush_denormal, initargs=(True,))
    rate = RATES[bool(start)]
    optimiser = torch.optim.AdamW(
        weights.values(), rate, (0.9, 0.99), weight_decay=DECAY, fused=True
    )
    average = {name: value.detach().clone() for name, value in weights.items()}
    first, usual = 0, 3.0
    if checkpoint.exists():
        saved, moments, average, first, usual = torch.load(checkpoint)
        optimiser.load_state_dict(moments)
        for name, value in saved.items():
            weights[name].data.copy_(value)
    for update in range(first + 1, updates + 1):
        total = 0
        batch = [pool.submit(slope_of, weights, kinds[k >= CORES], update, k) for k in range(BATCH)]
        for slope in [each.result() for each in batch]:
            size = float(slope.norm())
            usual *= 1.01 if size > usual else 1 / 1.01  # the running median
            total = total + slope * min(1, 3 * usual / size)
        for value, part in zip(
            weights.values(), total.split([w.numel() for w in weights.values()]), strict=True
        ):
            value.grad = part.view_as(value)
        optimiser.param_groups[0]["lr"] = rate * min(update / 100, 1.03 - update / updates)
        optimiser.step()
        for name, value in weights.items():
            average[name].lerp_(value.detach(), max(0.004, 5 / (update + 4)))
        if not update % max(updates // 8, 1):
            for thin in {x.thin for x in aside}:
                said = watch(average, [x for x in aside if x.thin == thin])
                print(f"{update}, {'slices' if thin else 'volumes'}: {said}", flush=True)
            torch.save((weights, optimiser.state_dict(), average, update, usual), checkpoint)
    return average


def centred(weights: Weights, lessons: list[Lesson]) -> Weights:
    """Scale the error bars so that the most scans are covered, and not by too much."""
    with torch.no_grad():
        covering, equal, total = np.log([least_factors(weights, x) for x in lessons]).T
    shifts = np.linspace(-0.3, 0.3, 61)[:, None]
    margins = shifts - covering, equal + np.log(WIDEST) - shifts
    suited = np.nanmean(special.expit(np.minimum(*margins) / 0.03), 1)
    shift = shifts[suited.argmax(), 0]
    print(f"times {np.exp(shift):.2f}, which suits {suited.max():.0%} of the scans")
    own = "_thin" * lessons[0].thin
    bias, whole = (weights[f"{name}_bias{own}"].clone() for name in ("exit", "whole"))
    bias[:2] += torch.tensor([shift, -shift])  # the labels' doubt stays
    whole[0] += np.nanquantile(total, 0.95) / 2
    return weights | {f"exit_bias{own}": bias, f"whole_bias{own}": whole}


def tempered(weights: Weights, lessons: list[Lesson]) -> Weights:
    """Scale the labels' doubt to their best log score. Clipped gradients leave it too small."""
    labelled, rng = [x for x in lessons if x.margins is not None], np.random.default_rng(0)

    def shifted(shift: float) -> Weights:
        bias = weights["exit_bias"].clone()
        bias[1] += shift
        return weights | {"exit_bias": bias}

    def surprise(shift: float) -> float:
        with torch.no_grad():
            return sum(float(scores(shifted(shift), x, rng).labels) for x in labelled)

    if not labelled:
        return weights
    shift = optimize.minimize_scalar(surprise, bounds=(-0.5, 0.5), options={"xatol": 0.01}).x
    print(f"the labels' doubt times {np.exp(shift):.2f}")
    return shifted(shift)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument(
        "--scans", type=Path, default=Path("error-scans"), help="a folder to work in"
    )
    parser.add_argument("--count", type=int, default=SCANS, help="of the scans")
    parser.add_argument("--updates", type=int, default=UPDATES)
    parser.add_argument("--start", type=Path, help="weights to start from; random ones if omitted")
    arguments = parser.parse_args()
    given = np.load(arguments.start).items() if arguments.start else ()
    start = {name: torch.tensor(value).float() for name, value in given}
    torch.set_num_threads(1)
    with ThreadPool(1).active():
        lessons = lessons_of(arguments.scans, arguments.count)
        torch.set_flush_denormal(True)
        weights = fit(
            lessons, start, arguments.updates, arguments.scans / f"{arguments.output.stem}.pt"
        )
        for thin in sorted({x.thin for x in lessons.values()}):  # a slice's offsets come on top
            weights = centred(weights, [x for x in lessons.values() if x.thin == thin])
        weights = tempered(weights, list(lessons.values()))
    np.savez(arguments.output, **{name: value.half().numpy() for name, value in weights.items()})


if __name__ == "__main__":
    main()
