"""The error network in PyTorch's tensors, and what it is scored by."""

import math
from typing import NamedTuple

import numpy as np
import torch

from astra_ep.uncertainty.learned import bands, network, spectra
from astra_ep.uncertainty.learned.features import DETAIL, LOCAL, MASK, OVERALL, Scene
from astra_ep.uncertainty.learned.network import LINE, PLANE, POINT, Network
from astra_ep.uncertainty.learned.prediction import LOGISTIC, attention_of, scales_of, sum_deviation

from ..objects import Rng, log_uniform
from ..prior import trainable
from .gather import Example

FINE, COARSE, SUMMARY = 16, 24, 48  # channels
AIR = 0.15  # the weight of a pixel whose true value is next to nothing

Weights = dict[str, torch.Tensor]


def random_weights(seed: int) -> Weights:
    """Return weights to start from, which leave the priors' own error bars as they are."""
    layers = {  # outputs, inputs, size and a factor
        "entry": (FINE, LOCAL, POINT, 1),
        "half": (COARSE, FINE, POINT, 1),
        "pool": (COARSE, COARSE, POINT, 1),
        "lift": (COARSE, COARSE, POINT, 0.5),
        "half_exit": (FINE, COARSE, POINT, 0.5),
        "exit": (network.OUTPUTS, FINE, POINT, 0),
    }
    for name in ("half_down", "down", "up", "half_up", "fine"):
        width = FINE if name == "fine" else COARSE
        layers[f"{name}_first"] = width, width, PLANE, 1.2
        layers[f"{name}_second"] = width, width, PLANE, 0.4
        layers[f"{name}_line"] = width, width, LINE, 0
    mixes = {
        "entry": (FINE, OVERALL, 0.2),
        "half": (COARSE, OVERALL, 0.3),
        "summary": (SUMMARY, OVERALL, 0.7),
        "seen_half": (SUMMARY, COARSE, 0.7),
        "seen_quarter": (SUMMARY, COARSE, 0.7),
        "up": (COARSE, SUMMARY, 0.3),
        "half_up": (COARSE, SUMMARY, 0.3),
        "exit": (network.OUTPUTS, SUMMARY, 0),
        "whole": (1 + bands.BANDS, SUMMARY, 0),
    }
    generator = torch.Generator().manual_seed(seed)

    def normal(rows: int, columns: int, factor: float) -> torch.Tensor:
        return factor * torch.randn(rows, columns, generator=generator) / math.sqrt(columns)

    weights = {f"{name}_mix": normal(*sizes) for name, sizes in mixes.items()}
    for name, (outputs, inputs, size, factor) in layers.items():
        weights[name] = normal(outputs, inputs * math.prod(size), factor)
        weights[f"{name}_bias"] = torch.zeros(outputs)
    weights["exit_bias"][2:] = torch.tensor([1.5, 1, 0, -1.3, -2.5, -1])
    weights |= {
        "summary_bias": torch.zeros(SUMMARY),
        "capped_bias": torch.zeros(network.OUTPUTS),
        "whole_bias": torch.linspace(0, 2, 1 + bands.BANDS),
    }
    own = (name for name in weights if name.endswith("bias") or name in ("entry", "exit"))
    return weights | {f"{name}_thin": torch.zeros_like(weights[name]) for name in own}


class Layers:
    """The package's class of that name."""

    convolve = staticmethod(trainable.convolve)

    @staticmethod
    def averaged(fine):
        fine = fine.relu()
        for axis in (1, 2, 3):
            if fine.shape[axis] > 1:
                if fine.shape[axis] % 2:
                    fine = torch.cat([fine, fine.narrow(axis, -1, 1)], axis)
                fine = sum(fine.unflatten(axis, (-1, 2)).unbind(axis + 1)) / 2
        return fine

    @staticmethod
    def add_doubled(fine, half):
        for axis in (3, 2, 1):
            if fine.shape[axis] > 1:
                half = torch.stack([half, half], axis + 1).flatten(axis, axis + 1)
                half = half.narrow(axis, 0, fine.shape[axis])
        return fine + half


class Lesson(NamedTuple):
    """An example, ready to be scored. Its ``boxes`` are the features, then those named below."""

    boxes: np.ndarray
    overall: np.ndarray
    capped: bool
    margins: np.ndarray | None  # by which the image is on the true side of each cut between levels

    @classmethod
    def of(cls, example: Example) -> "Lesson":
        """Add the error, the base and the added deviation, and the truth, in half precision."""
        evidence = example.evidence
        scene = Scene.of(evidence, example.added)
        whole, truth = scene.whole, example.truth.reshape(scene.mask.shape)
        boxes = np.zeros((4, *truth.shape), np.float32)
        boxes[0], boxes[3] = (scene.image - truth / scene.unit) * scene.mask, truth
        boxes[1] = 1
        boxes[1, scene.mask] = np.sqrt(scene.base_variance(scene.pixels(whole)))
        boxes[2, scene.mask] = np.sqrt(scene.added_variance(scene.pixels(whole)))
        margins = None
        if levels := evidence.levels:
            cuts = np.convolve(levels, [0.5, 0.5], "valid")[:, None, None, None]
            margins = np.float32((scene.image - cuts / scene.unit) * np.sign(truth - cuts))
        boxes = np.concatenate([scene.local(whole), boxes.clip(-6e4, 6e4)]).astype(np.float16)
        return cls(boxes, scene.overall, bool(evidence.noise_is_capped), margins)

    @property
    def thin(self) -> bool:
        """Whether it is of one slice."""
        return self.boxes.shape[1] == 1

    def mirrored(self, rng: Rng) -> "Lesson":
        """Return it flipped and transposed at random."""
        axes, swap = tuple(1 + np.flatnonzero(rng.random(3) < 0.5)), rng.random() < 0.5

        def turned(boxes):
            return np.flip(boxes.swapaxes(2, 3) if swap else boxes, axes).copy()

        return self._replace(
            boxes=turned(self.boxes), margins=None if self.margins is None else turned(self.margins)
        )


class Scores(NamedTuple):
    """Minus log likelihoods, but for the logarithm of the ratio of deviation to error."""

    pixels: torch.Tensor
    ratio: torch.Tensor
    regions: torch.Tensor
    total: torch.Tensor
    labels: torch.Tensor

    @property
    def loss(self) -> torch.Tensor:
        return (
            self.pixels + self.ratio**2 + 0.4 * self.regions + 0.04 * self.total + 0.3 * self.labels
        )


def _run(weights: Weights, lesson: Lesson):
    """Return the lesson's boxes, and the network's outputs for its pixels and for the whole."""
    boxes, overall = torch.from_numpy(lesson.boxes).float(), torch.from_numpy(lesson.overall)
    net, local = Network(weights, boxes.shape[1] == 1, Layers), boxes[:LOCAL]
    fine = net.embedded(local, overall)
    blocks = net.blocks(fine, overall)
    surroundings, summary = net.surroundings(blocks, attention_of(local, Layers), overall)
    return boxes, net.outputs(fine, surroundings, summary, lesson.capped), net.of_whole(summary)


def least_factors(weights: Weights, lesson: Lesson) -> tuple[float, ...]:
    """Return the factors by which the error bars cover 90%, equal the error, and cover its sum."""
    boxes, outputs, whole = _run(weights, lesson)
    error, base, added, truth = boxes[LOCAL:]
    seen = (boxes[MASK] > 0) & (added < base)
    if not (inside := seen & (truth.abs() > 0.02)).any():
        return np.nan, np.nan, np.nan
    total = error[seen].sum().abs() / sum_deviation(whole[0], seen.sum(), torch.exp) / 1.96
    error, std = error[inside], torch.hypot(base * scales_of(outputs, torch)[0], added)[inside]
    covering = (error.abs() / std).quantile(0.9) / 1.96
    return float(covering), float(error.norm() / std.norm()), float(total)


def scores(weights: Weights, lesson: Lesson, rng: Rng) -> Scores:
    """Run the network on a lesson."""
    boxes, outputs, whole = _run(weights, lesson)
    local, (error, base, added, truth) = boxes[:LOCAL], boxes[LOCAL:]
    scale, doubt = scales_of(outputs, torch)
    own, mask, inside = base * scale, local[MASK], truth.abs() > 0.02
    variance = own**2 + added**2

    emphasis = mask * (AIR + (1 - AIR) * inside)
    pixels = (emphasis * _surprise(error**2, variance)).sum() / emphasis.sum()
    seen = mask * inside * (added < base) + 1e-6 * mask
    ratio = torch.log((seen * variance).sum() / (seen * error**2).sum()) / 2

    # The regions teach the correlations alone, and the labels their own scale.
    deviations = own.detach() * bands.loadings(outputs[2:], local[DETAIL], torch)
    chosen = mask * (added < base)
    total = sum_deviation(whole[0], chosen.sum() + 1, torch.exp) ** 2
    total = total.log() / 2 + 3 * torch.log1p((chosen * error).sum() ** 2 / total / 4)  # Student's
    following, chosen = bands.persistence(whole[1:], torch.exp), chosen * _phase(rng, local, truth)
    regions = _of_regions(rng, deviations * chosen, following, error * chosen, emphasis * chosen)
    labels = torch.zeros(())
    if lesson.margins is not None:
        spread = LOGISTIC * variance.detach().sqrt() * doubt
        surprise = torch.nn.functional.softplus(-torch.from_numpy(lesson.margins) / spread)
        labels = 10 * (surprise.sum(0) * mask).sum() / mask.sum()
    return Scores(pixels, ratio, regions, total, labels)


def _surprise(squares, variance):
    """Minus the Gaussian log density, which grows more slowly beyond six deviations."""
    return variance.log() / 2 + 36 * ((1 + squares / variance / 36).sqrt() - 1)


def _phase(rng: Rng, local, truth):
    """Return all pixels, or the bright or dark ones: a user's region often follows the object."""
    if rng.random() < 0.6:
        return 1
    values = truth if rng.random() < 0.5 else local[3]
    level = float(values.min() + rng.uniform(0.15, 0.7) * (values.max() - values.min()))
    return values > level if rng.random() < 0.6 else values < level


def _of_regions(rng: Rng, deviations, following, error, emphasis):
    """Score the sums of the error over the blocks of a random tiling."""
    shape = error.shape
    side = log_uniform(rng, 2.5, 0.6 * shape[2])
    sides = (
        rng.choice([1, side, log_uniform(rng, 1, 2 * shape[0])]),
        side,
        side * log_uniform(rng, 0.6, 1.7),
    )
    tilings, apart = [], []
    for n, length in zip(shape, sides, strict=True):
        start = rng.uniform(0, length) if length < n else 0
        block = ((np.arange(n) + start) // length).astype(int)
        tilings.append(np.float32(block == np.unique(block)[:, None]))
        apart.append(abs(np.arange(n) - np.arange(n)[:, None]))
    together = [tiling.T @ tiling for tiling in tilings]

    def summed(values):
        across, down, along = map(torch.from_numpy, tilings)
        return torch.tensordot(across, down @ values @ along.T, 1)

    def blurred(values, width):
        down, along = (
            torch.from_numpy(np.float32(spectra.gaussian(width, apart[k]) * together[k]))
            for k in (1, 2)
        )
        return (down @ values @ along if width else values), float(down[0, 0] * along[0, 0])

    products = 0
    for values, edges, rho in zip(deviations, bands.band_edges(shape), following, strict=True):
        spread, peak = blurred(values, edges[0])
        if np.isfinite(edges[1]):
            broad, less = blurred(values, edges[1])
            spread, peak = spread - broad, peak - less
        if shape[0] > 1:
            upright = rho ** torch.from_numpy(apart[0]) * torch.from_numpy(together[0])
            spread = torch.tensordot(upright, spread, 1)
        products = products + values * spread / peak
    weights = summed(emphasis)
    floor = 1e-4 * summed(deviations.detach().square().sum(0)) + 1e-12
    variance = summed(products).clip(0) + floor
    surprise = variance.log() / 2 + 6 * torch.log1p(summed(error) ** 2 / variance / 10)  # Student's
    return (weights * surprise).sum() / (weights.sum() + 1e-6)
