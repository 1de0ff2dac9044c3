"""The iterative engine's conjugate gradients, differentiated step by step.

An iteration stops them long before they converge. The derivative of the exact solution would
therefore mislead: it asks for ever stiffer priors, under which the real steps stall.
"""

import contextlib

import numpy as np
import torch
from torch.nn import functional

from astra_ep.engines.iterative import IterativeEngine
from astra_ep.engines.iterative.descent import Direction, conjugate_gradients
from astra_ep.engines.iterative.system import SURROGATE, Solution
from astra_ep.operators.grid import as_volume
from astra_ep.priors.learned.lanes import corners
from astra_ep.priors.learned.squares import FACTORS, differences_of
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import WIDE, load_wide, pointer, store, store_all


class Tensors:
    """The algebra of `conjugate_gradients`."""

    @staticmethod
    def dot(a, b):
        return torch.dot(a.ravel(), b.ravel())

    @staticmethod
    def combine(scale, a, b, out):
        return torch.addcmul(b, scale, a)


class Gathered(torch.autograd.Function):
    """Hand the precisions to many products, whose derivatives add up in one array."""

    @staticmethod
    def forward(context, precisions, total):
        context.total, context.shape = total, precisions.shape
        return torch.zeros(())

    @staticmethod
    def backward(context, _):
        size = context.shape[1:].numel()
        return torch.from_numpy(context.total[:, :size].reshape(context.shape)), None


class Prior:
    """The precisions of a prior, as `Linear` takes them."""

    def __init__(self, precisions):
        room = -(-precisions[0].numel() // WIDE) * WIDE + 2 * WIDE
        self.total = np.zeros((FACTORS, room), np.float32)
        self.handle, self.diagonal = Gathered.apply(precisions, self.total), diagonal_of(precisions)

    def product(self, x, function, value=None):
        """Apply a symmetric linear map of boxes that holds this prior."""
        return Linear.apply(x, function, value, self.handle, self.total)


class Linear(torch.autograd.Function):
    """A symmetric linear map of boxes, whose `value` may be known."""

    @staticmethod
    def forward(context, x, function, value=None, handle=None, total=None):
        context.function, context.x, context.total = function, x.detach().numpy(), total
        return torch.from_numpy(function(context.x) if value is None else value)

    @staticmethod
    def backward(context, slope):
        slope, by_x = slope.contiguous().numpy(), None
        if context.needs_input_grad[0]:
            by_x = torch.from_numpy(context.function(slope))
        if context.total is None:
            return by_x, None, None, None, None
        _add_crossed(as_volume(slope), as_volume(context.x), context.total)
        return by_x, None, None, torch.zeros(()), None


class UnrolledEngine(IterativeEngine):
    """It can do the mean's solve on tensors."""

    _given = None

    @contextlib.contextmanager
    def recording(self, start: torch.Tensor, prior: Prior):
        """Yield a list that receives the next mean, as a function of these two."""
        self._given = start, prior, (means := [])
        yield means
        self._given = None

    def _mean(self, system, residual, start, effort):
        if self._given is None:
            return super()._mean(system, residual, start, effort)
        (x, prior, means), mask, plain = self._given, self.grid.mask, system.preconditioner
        scale, diagonal = torch.from_numpy(plain.scale), prior.diagonal.view(mask.shape)
        scale = scale * (1 - scale**2 * (diagonal - diagonal.detach()) / 2)

        def smoothed(residual):
            filtered = Linear.apply(scale * residual, plain.filtered, *[None] * 3)
            return scale * filtered

        def solved(product, precondition, x, residual, effort):
            def along(direction):
                change = prior.product(direction, lambda x: product(x) * mask)
                return Direction(Tensors.dot(direction, change), lambda: change)

            return conjugate_gradients(along, precondition, x, residual, effort, Tensors)

        def roughly_solved(shift):
            return solved(system.rough_product, smoothed, 0 * shift.detach(), shift, SURROGATE)

        def product(x):
            return -system.residual(0.0, None, Solution(x, system.project(x)))

        residual = -prior.product(x, lambda x: product(x) * mask, -residual * mask)
        precondition = smoothed if system.surrogate is None else roughly_solved
        means.append(x := solved(product, precondition, x, residual, effort))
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
    if len(p[0]) == 1:
        faces = with_previous(with_previous((p[1] + p[2] + p[9] + p[10]) / 4, 1), 2)
        return faces + with_previous(p[7], 1) + with_previous(p[8], 2)
    both = with_previous((p[0] + p[1] + p[2]) / 16, 0) + (p[9] + p[10]) / 4
    return with_previous(with_previous(both, 1), 2) + sum(
        with_previous(p[6 + axis], axis) for axis in range(3)
    )


@kernel
def _cross(
    a: np.ndarray, b: np.ndarray, row: int, plane: int, found: np.ndarray, out: np.ndarray
) -> None:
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
        store_all(pointer(found), 0, WIDE, cell + rest)
        for k in range(FACTORS):
            at = k * out.shape[1] + i
            store(
                pointer(out), at, load_wide(pointer(out), at) + load_wide(pointer(found), k * WIDE)
            )


def _add_crossed(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Add the derivative of ``a' P b`` with respect to the precisions, where they may be set."""
    margin = np.zeros(2 * a[0].size + 4 * WIDE, np.float32)
    padded = (np.concatenate([each.ravel(), margin]) for each in (a, b))
    _cross(*padded, a.shape[2], a[0].size * (len(a) > 1), np.empty(FACTORS * WIDE, np.float32), out)
