"""The error network in PyTorch's tensors, and what it is scored by."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from astra_ep.uncertainty.learned import bands, network, spectra
from astra_ep.uncertainty.learned.features import DETAIL, LOCAL, MASK, OVERALL, STEPS
from astra_ep.uncertainty.learned.network import LINE, LOADINGS, PLANE, POINT, Network
from astra_ep.uncertainty.learned.prediction import (
    LOGISTIC,
    attention_of,
    gains_of,
    scales_of,
    shift_of,
    sum_deviation,
)

from ..objects import Rng, log_uniform
from .gather import Lesson

FINE, COARSE, SUMMARY = 20, 24, 48  # channels
AIR = 0.15  # the weight of a pixel whose true value is next to nothing

Weights = dict[str, torch.Tensor]


def random_weights(seed: int) -> Weights:
    """Return weights to start from, which change neither the image nor its error bars."""
    layers = {  # outputs, inputs, size and a factor
        "entry": (FINE, LOCAL, POINT, 1),
        "half": (COARSE, FINE, POINT, 1),
        "pool": (COARSE, COARSE, POINT, 1),
        "lift": (COARSE, COARSE, POINT, 0.5),
        "half_exit": (FINE, COARSE, POINT, 0.5),
        "point": (FINE, FINE, POINT, 0.5),
        "exit": (network.OUTPUTS, FINE, POINT, 0),
    }
    for name in ("half_down", "down", "up", "half_up", "fine"):
        width = FINE if name == "fine" else COARSE
        layers[f"{name}_first"] = width, width, PLANE, 1.2
        layers[f"{name}_second"] = width, width, PLANE, 0.4
        layers[f"{name}_line"] = width, width, LINE, 0.2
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
    weights["exit_bias"][LOADINGS] = torch.tensor([1.5, 1, 0, -1.3, -2.5, -1])
    weights |= {
        "summary_bias": torch.zeros(SUMMARY),
        "capped_bias": torch.zeros(network.OUTPUTS),
        "whole_bias": torch.linspace(0, 2, 1 + bands.BANDS),
    }
    outer = "entry", "fine_first", "fine_second", "point", "exit", "exit_mix", "whole_mix"
    own = (name for name in weights if name.endswith("bias") or name in outer)
    return weights | {f"{name}_thin": torch.zeros_like(weights[name]) for name in own}


def thin_offsets(weights: Weights) -> Weights:
    """Return a lone slice's offsets to all the weights that it uses."""
    used = (name for name in weights if "_thin" not in name and "_line" not in name)
    return {f"{name}_thin": weights.get(f"{name}_thin", 0 * weights[name]) for name in used}


class Layers:
    """The package's class of that name."""

    @staticmethod
    def convolve(source, taps, bias, size, rectify, onto):
        source, taps = source.relu() if rectify else source, taps.view(len(taps), -1, *size)
        out = functional.conv3d(source[None], taps, padding=[n // 2 for n in size])[0]
        return out + (bias.view(-1, 1, 1, 1) if onto is None else bias.view(-1, 1, 1, 1) + onto)

    @staticmethod
    def averaged(fine):
        block = [min(n, 2) for n in fine.shape[1:]]
        return functional.avg_pool3d(fine.relu()[None], block, ceil_mode=True)[0]

    @staticmethod
    def add_doubled(fine, half):
        channels, z, y, x = half.shape
        depth = min(fine.shape[1], 2)
        doubled = half[:, :, None, :, None, :, None].expand(channels, z, depth, y, 2, x, 2)
        doubled = doubled.reshape(channels, depth * z, 2 * y, 2 * x)
        return fine + doubled[tuple(map(slice, fine.shape))]


def mirrored(boxes: torch.Tensor, rng: Rng) -> torch.Tensor:
    """Return the boxes of some lessons, flipped and transposed at random."""
    for axis in np.flatnonzero(rng.random(3) < 0.5).tolist():
        boxes = boxes.flip(axis + 2)
        boxes[:, STEPS + axis] = -boxes[:, STEPS + axis].roll(-1, axis + 1)
    if rng.random() < 0.5:
        boxes = boxes.transpose(3, 4).contiguous()
        boxes[:, STEPS + 1 : STEPS + 3] = boxes[:, STEPS + 1 : STEPS + 3].flip(1)
    return boxes


class Scores(NamedTuple):
    """Minus log likelihoods, and the logarithms of two ratios of root mean squares."""

    pixels: torch.Tensor
    regions: torch.Tensor
    total: torch.Tensor
    labels: torch.Tensor
    ratio: torch.Tensor  # of the deviation to the error
    left: torch.Tensor  # of the error after the correction to that before it

    @property
    def loss(self) -> torch.Tensor:
        joint = 0.4 * self.regions + 0.04 * self.total + 0.3 * self.labels
        return self.pixels + joint + self.ratio**2 / 2 + 10 * self.left


def _run(weights: Weights, lesson: Lesson):
    """Return the corrected image's error, and the outputs for its pixels and for the whole."""
    local, (error, base, _, _), overall = (
        lesson.boxes[:LOCAL],
        lesson.boxes[LOCAL:],
        lesson.overall,
    )
    net = Network(weights, local.shape[1] == 1, Layers)
    fine = net.embedded(local, overall)
    blocks = net.blocks(fine, overall)
    surroundings, summary = net.surroundings(blocks, attention_of(local, Layers), overall)
    outputs = net.outputs(fine, surroundings, summary, lesson.capped)
    shift = shift_of(gains_of(outputs, local, torch).unbind(), base, torch)
    return error + lesson.corrected * shift, outputs, net.of_whole(summary)


def least_factors(weights: Weights, lesson: Lesson) -> tuple[float, ...]:
    """Return the factors by which the error bars cover 90% of the errors, and their sum."""
    error, outputs, whole = _run(weights, lesson)
    _, base, added, truth = lesson.boxes[LOCAL:]
    seen = added < base
    if not (inside := seen & (truth.abs() > 0.02)).any():
        return np.nan, np.nan
    total = error[seen].sum().abs() / sum_deviation(whole[0], seen.sum(), torch.exp) / 1.96
    error, std = error[inside], torch.hypot(base * scales_of(outputs, torch)[0], added)[inside]
    covering = (error.abs() / std).quantile(0.9) / 1.96
    return float(covering), float(total)


def scores(weights: Weights, lesson: Lesson, rng: Rng) -> Scores:
    """Run the network on a lesson. Nothing branches on its values, so `torch.vmap` can batch it."""
    error, outputs, whole = _run(weights, lesson)
    local, (before, base, added, truth) = lesson.boxes[:LOCAL], lesson.boxes[LOCAL:]
    scale, doubt = scales_of(outputs, torch)
    own, mask, inside, chosen = base * scale, local[MASK], truth.abs() > 0.02, 1.0 * (added < base)
    variance = own**2 + added**2 + (1 - mask)

    def log_ratio(squares, others, weights):
        return torch.log((weights * squares).sum() / (weights * others).sum()) / 2

    emphasis = mask * (AIR + (1 - AIR) * inside)
    pixels = (emphasis * _surprise(error**2, variance)).sum() / emphasis.sum()
    ratio = log_ratio(variance, error**2, chosen * inside + 1e-6 * mask)
    left = log_ratio(error**2, before**2, chosen + 0.1 * mask)

    # The regions teach the correlations alone, and the labels their own scale.
    deviations = own.detach() * bands.loadings(outputs[LOADINGS], local[DETAIL], torch)
    total = sum_deviation(whole[0], chosen.sum() + 1, torch.exp) ** 2
    total = total.log() / 2 + 3 * torch.log1p((chosen * error).sum() ** 2 / total / 4)  # Student's
    following, chosen = bands.persistence(whole[1:], torch.exp), chosen * _phase(rng, local, truth)
    regions = _of_regions(rng, deviations * chosen, following, error * chosen, emphasis * chosen)
    above = (truth - lesson.cuts.view(-1, 1, 1, 1)) / lesson.unit
    margins = (above + error) * above.sign() / (LOGISTIC * variance.detach().sqrt() * doubt)
    labels = 10 * (functional.softplus(-margins).sum(0) * mask).sum() / mask.sum()
    return Scores(pixels, regions, total, labels, ratio, left)


def _surprise(squares, variance):
    """Minus the Gaussian log density, which grows more slowly beyond six deviations."""
    return variance.log() / 2 + 36 * ((1 + squares / variance / 36).sqrt() - 1)


def _phase(rng: Rng, local, truth):
    """Return all pixels, or the bright or dark ones: a user's region often follows the object."""
    if rng.random() < 0.6:
        return 1
    values = truth if rng.random() < 0.5 else local[3]
    level = values.min() + rng.uniform(0.15, 0.7) * (values.max() - values.min())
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

    def tensor(values):
        return torch.from_numpy(np.float32(values))

    def summed(values):
        return torch.tensordot(across, down @ values @ along.T, 1)

    across, down, along = map(tensor, tilings)

    def blurred(values, width):
        rows, columns = (spectra.gaussian(width, apart[k]) * together[k] for k in (1, 2))
        spread = tensor(rows) @ values @ tensor(columns) if width else values
        return spread, float(rows[0, 0] * columns[0, 0])

    products = 0
    for values, edges, rho in zip(deviations, bands.band_edges(shape), following, strict=True):
        spread, peak = blurred(values, edges[0])
        if np.isfinite(edges[1]):
            broad, less = blurred(values, edges[1])
            spread, peak = spread - broad, peak - less
        if shape[0] > 1:
            upright = rho ** tensor(apart[0]) * tensor(together[0])
            spread = torch.tensordot(upright, spread, 1)
        products = products + values * spread / peak
    weights = summed(emphasis)
    floor = 1e-4 * summed(deviations.detach().square().sum(0)) + 1e-12
    variance = summed(products).clip(0) + floor
    surprise = variance.log() / 2 + 6 * torch.log1p(summed(error) ** 2 / variance / 10)  # Student's
    return (weights * surprise).sum() / (weights.sum() + 1e-6)
