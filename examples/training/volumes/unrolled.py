"""The lean engine's conjugate gradients, differentiated step by step.

An iteration stops them long before they converge. The derivative of the exact solution would
therefore mislead: it asks for ever stiffer priors, under which the real steps stall.
"""

import contextlib

import numpy as np
import torch
from torch.nn import functional

from astra_ep.engines.lean import LeanEngine
from astra_ep.engines.lean.system import Solution
from astra_ep.priors.learned.volume.lanes import corners
from astra_ep.priors.learned.volume.squares import FACTORS, differences_of
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import WIDE, pointer, store_all


class Linear(torch.autograd.Function):
    """A symmetric linear map of boxes. Given `precisions`, it holds the prior that they set."""

    @staticmethod
    def forward(context, x, function, value=None, precisions=None):
        context.function, context.x = function, x.detach().numpy()
        return torch.from_numpy(function(context.x) if value is None else value)

    @staticmethod
    def backward(context, slope):
        slope, needed = slope.contiguous().numpy(), context.needs_input_grad
        by_x = torch.from_numpy(context.function(slope)) if needed[0] else None
        return by_x, None, None, _crossed(slope, context.x) if needed[3] else None


class UnrolledEngine(LeanEngine):
    """It can do the mean's solve on tensors."""

    probe_every = 1
    _given = None

    @contextlib.contextmanager
    def recording(self, start: torch.Tensor, precisions: torch.Tensor):
        """Yield a list that receives the next mean, as a function of these two."""
        self._given = start, precisions, (means := [])
        yield means
        self._given = None

    def _mean(self, system, shift, ray_shift, start):
        if self._given is None:
            return super()._mean(system, shift, ray_shift, start)
        (x, precisions, means), mask, ones = self._given, self.grid.mask, np.ones_like(start)

        def product(x):
            return system.product(x, system.project(x)) * mask

        def smoothed(residual):
            return scale * Linear.apply(
                scale * residual, lambda x: system.smoothed(x, ones), None, None
            )

        scale, diagonal = torch.from_numpy(system.scale), diagonal_of(precisions)
        scale = scale * (1 - scale**2 * (diagonal - diagonal.detach()) / 2)
        left = system.residual(shift, ray_shift, start, system.project(start))
        residual = -Linear.apply(x, product, -left * mask, precisions)
        direction = smoothed(residual)
        energy, strides = (residual * direction).sum(), []
        while True:
            change = Linear.apply(direction, product, None, precisions)
            length = energy / (direction * change).sum()
            x = x + length * direction
            strides.append(length.item() * direction.detach().norm().item())
            if self.effort.spent(strides):
                break
            residual = residual - length * change
            better = smoothed(residual)
            before, energy = energy, (residual * better).sum()
            direction = better + energy / before * direction
        means.append(x)
        return Solution(x.detach().numpy(), system.project(x.detach().numpy()))


def precisions_of(factors: list[torch.Tensor]) -> torch.Tensor:
    """Return the entries of each cell's precision tensor, its edges' precisions and its face's."""
    z, y, x, zy, zx, yx, *edges, down, along, crossed = factors
    cell = z * z + zy * zy + zx * zx, y * y + yx * yx, x * x, zy * y + zx * yx, zx * x, yx * x
    face = down * down + crossed * crossed, along * along, crossed * along
    return torch.stack([*cell, *(each * each for each in edges), *face])


def diagonal_of(precisions: torch.Tensor) -> torch.Tensor:
    """Return the diagonal as `VoxelSquares` estimates it."""

    def with_previous(values: torch.Tensor, axis: int) -> torch.Tensor:
        padded = functional.pad(values, [0] * (4 - 2 * axis) + [1, 0])
        return values + padded.narrow(axis, 0, values.shape[axis])

    p = precisions.unbind()
    both = with_previous((p[0] + p[1] + p[2]) / 16, 0) + (p[9] + p[10]) / 4
    return with_previous(with_previous(both, 1), 2) + sum(
        with_previous(p[6 + axis], axis) for axis in range(3)
    )


@kernel
def _fill_crossed(a: np.ndarray, b: np.ndarray, row: int, plane: int, out: np.ndarray) -> None:
    for i in range(0, out.shape[1], WIDE):
        u, v = (
            differences_of(corners(pointer(a), i, plane, row)),
            differences_of(corners(pointer(b), i, plane, row)),
        )
        cell = (
            u[0] * v[0],
            u[1] * v[1],
            u[2] * v[2],
            u[0] * v[1] + u[1] * v[0],
            u[0] * v[2] + u[2] * v[0],
            u[1] * v[2] + u[2] * v[1],
        )
        rest = (
            u[3] * v[3],
            u[4] * v[4],
            u[5] * v[5],
            u[6] * v[6],
            u[7] * v[7],
            u[6] * v[7] + u[7] * v[6],
        )
        store_all(pointer(out), i, out.shape[1], cell + rest)


def _crossed(a: np.ndarray, b: np.ndarray) -> torch.Tensor:
    """Return the derivative of ``a' P b`` with respect to the precisions, where they may be set."""
    out = np.empty((FACTORS, -(-a.size // WIDE) * WIDE + 2 * WIDE), np.float32)
    padded = (np.pad(each.ravel(), (0, 2 * a[0].size + 4 * WIDE)) for each in (a, b))
    _fill_crossed(*padded, a.shape[2], a[0].size, out)
    return torch.from_numpy(out[:, : a.size].reshape(FACTORS, *a.shape))
