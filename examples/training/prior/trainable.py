"""The prior's network in PyTorch's tensors, which can be differentiated."""

import math

import numpy as np
import torch

from astra_ep.priors.learned import coarse, convolution, fine, network
from astra_ep.priors.learned.network import CUBE, LINE, PLANE, POINT

FINE, HALF, QUARTER = 20, 24, 32  # channels

Weights = dict[str, torch.Tensor]


def random_weights(seed: int) -> Weights:
    """Return weights to start from, with which all gains are neutral."""
    layers = {  # outputs, inputs, size and a factor
        "half_entry": (HALF, coarse.OF_IMAGE, POINT, 1),
        **{f"half_plane{k}": (HALF, HALF, PLANE, 0.5) for k in range(2)},
        **{f"half_line{k}": (HALF, HALF, LINE, 0.5) for k in range(2)},
        "down": (QUARTER, HALF, POINT, 1.4),
        **{f"quarter{k}": (QUARTER, QUARTER, CUBE, 0.5) for k in range(2)},
        "up": (HALF, QUARTER, POINT, 0.5),
        "half_exit": (FINE, HALF, POINT, 0.5),
        "entry": (FINE, fine.FEATURES, POINT, 1),
        "line": (FINE, FINE, LINE, 0.5),
        "plane": (FINE, FINE, PLANE, 0.5),
        "point": (FINE, FINE, POINT, 0.5),
        "exit": (network.OUTPUTS, FINE, POINT, 0),
    }
    generator = torch.Generator().manual_seed(seed)

    def normal(rows: int, columns: int, factor: float) -> torch.Tensor:
        return factor * torch.randn(rows, columns, generator=generator) / math.sqrt(columns)

    weights = {"overall": normal(HALF, coarse.OVERALL, 0.5)}
    weights |= {f"quarter{k}_summary": normal(QUARTER, QUARTER, 0.5) for k in range(2)}
    for name, (outputs, inputs, size, factor) in layers.items():
        weights[name] = normal(outputs, inputs * math.prod(size), factor)
        weights[f"{name}_bias"] = torch.zeros(outputs)
    return weights | {
        "half_residual": torch.zeros(HALF, coarse.FEATURES - coarse.OF_IMAGE),
        "half_residual_bias": torch.zeros(HALF),
    }


def with_thin(weights: Weights) -> Weights:
    """Add any offsets that are missing for a lone slice: to the biases and the outer layers."""
    outer = {*network.FINE_LAYERS, "half_entry", "half_exit", "overall"}
    own = {name: value for name, value in weights.items() if name in outer or name.endswith("bias")}
    return {f"{name}_thin": torch.zeros_like(value) for name, value in own.items()} | weights


def optimisers_for(weights: Weights, decay: float) -> list[torch.optim.Optimizer]:
    """Return Muon for the hidden layers, and Adam for the biases and the outputs."""
    hidden, others = [], []
    for name, value in weights.items():
        (hidden if value.ndim == 2 and not name.startswith(("exit", "whole")) else others).append(
            value
        )
    return [
        torch.optim.Muon(hidden, weight_decay=decay, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(others, betas=(0.9, 0.99)),
    ]


class Convolution(torch.autograd.Function):
    """The package's convolution and its derivatives: PyTorch's own is six times as slow here."""

    @staticmethod
    def forward(context, source, taps, bias, size):
        context.size = size
        context.save_for_backward(source, taps)
        arrays = (each.detach().numpy() for each in (source, taps, bias))
        return torch.from_numpy(convolution.convolve(*arrays, size, rectify=False))

    @staticmethod
    def backward(context, slope):
        source, taps = (each.detach().numpy() for each in context.saved_tensors)
        size, slope, (outputs, inputs) = context.size, slope.numpy(), (len(taps), len(source))
        mirrored = taps.reshape(outputs, inputs, -1)[..., ::-1].swapaxes(0, 1).reshape(inputs, -1)
        by_source = convolution.convolve(slope, mirrored, np.zeros(inputs), size, rectify=False)
        # Once padded and flattened, the source meets each tap from another start.
        source = np.pad(source, [(0, 0), *((n // 2, n // 2) for n in size)])
        flat = np.pad(slope, [(0, 0), *((0, n - 1) for n in size)]).reshape(outputs, -1)
        starts = [np.ravel_multi_index(tap, source.shape[1:]) for tap in np.ndindex(size)]
        length, source = flat.shape[1] - starts[-1], source.reshape(inputs, -1)
        by_taps = [flat[:, :length] @ source[:, start : start + length].T for start in starts]
        by_taps = np.stack(by_taps, -1).reshape(taps.shape)
        return *map(torch.from_numpy, (by_source, by_taps, flat.sum(1))), None


class Doubling(torch.autograd.Function):
    """Repeat each voxel twice along each axis, up to so many slices."""

    @staticmethod
    def forward(context, half, slices):
        out = np.zeros((len(half), slices, *(2 * n for n in half.shape[2:])), np.float32)
        context.depth = half.shape[1]
        return torch.from_numpy(convolution.add_doubled(out, half.detach().numpy()))

    @staticmethod
    def backward(context, slope):
        sums = convolution.halved(slope.contiguous().numpy()) * (8 if slope.shape[1] > 1 else 4)
        missing = context.depth - sums.shape[1]
        return torch.from_numpy(np.pad(sums, ((0, 0), (0, missing), (0, 0), (0, 0)))), None


class Halving(torch.autograd.Function):
    """The mean of each block, for sides that are even or one."""

    @staticmethod
    def forward(context, fine):
        context.shape = fine.shape
        return torch.from_numpy(convolution.halved(fine.detach().contiguous().numpy()))

    @staticmethod
    def backward(context, slope):
        out, share = np.zeros(context.shape, np.float32), 8 if context.shape[1] > 1 else 4
        return torch.from_numpy(convolution.add_doubled(out, (slope / share).contiguous().numpy()))


def convolve(source, taps, bias, size, rectify, onto):
    """The package's layer of that name."""
    source = source.relu() if rectify else source
    if size == POINT:
        out = torch.addmm(bias[:, None], taps, source.flatten(1)).view(-1, *source.shape[1:])
    else:
        out = Convolution.apply(source, taps, bias, size)
    return out if onto is None else out + onto


def add_doubled(fine, half):
    """The package's layer of that name."""
    return fine + Doubling.apply(half, fine.shape[1])[:, :, : fine.shape[2]]


def halved(fine, rectify=False):
    """The package's layer of that name."""
    return Halving.apply(fine.relu() if rectify else fine)
