"""A U-Net that halves the image until a few pixels are left, so it sees all of it at any size.

All grids beyond the second share their weights. A slice is a volume one voxel thick.
``examples/training`` runs this very definition on PyTorch's tensors.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

from astra_ep.priors.learned import convolution
from astra_ep.priors.learned.network import adapted

POINT, PLANE, LINE = (1, 1, 1), (1, 3, 3), (3, 1, 1)
OUTPUTS = 16
# The scales of the error and of the labels' doubt, the bands' loadings, and the shift's gains.
SCALES, LOADINGS, GAINS = slice(2), slice(2, 8), slice(8, 16)
HALO = 2  # slices and rows beyond a window that `outputs` needs
_COARSEST = 6


@functools.cache
def packaged_weights() -> Mapping[str, np.ndarray]:
    """Return the weights that ship with the package."""
    path = resources.files(__package__) / "weights.npz"
    with path.open("rb") as file, np.load(file) as saved:
        return {name: saved[name].astype(np.float32) for name in saved}


class Layers:
    """The operations that differ between NumPy and PyTorch."""

    convolve, add_doubled = (
        staticmethod(convolution.convolve),
        staticmethod(convolution.add_doubled),
    )

    @staticmethod
    def averaged(fine: Any) -> Any:
        """Return the mean of the positive parts, over what there is of each 2 x 2 x 2 block."""
        half = convolution.halved(fine, rectify=True)
        for axis in np.flatnonzero(np.remainder(fine.shape[1:], 2))[int(fine.shape[1] == 1) :]:
            np.moveaxis(half, axis + 1, 0)[-1] *= 2
        return half


class Network:
    """Its parts are called in their order. All but `surroundings` can take a window."""

    def __init__(self, weights: Mapping[str, Any], thin: bool, layers: Any = Layers) -> None:
        self._weights, self._layers = adapted(weights, thin), layers
        self.channels = len(weights["half"])

    def embedded(self, local: Any, overall: Any) -> Any:
        """Return the first hidden layer of the pixels."""
        return self._layer("entry", local, POINT, self._mixed("entry", overall), rectify=False)

    def blocks(self, fine: Any, overall: Any) -> Any:
        """Return the first hidden layer of their 2 x 2 x 2 blocks."""
        means = self._layers.averaged(fine)
        return self._layer("half", means, POINT, self._mixed("half", overall), rectify=False)

    def surroundings(self, blocks: Any, attention: Any, overall: Any) -> tuple[Any, Any]:
        """Return what the blocks tell their pixels, and a summary of the whole image.

        ``attention`` is (1, *blocks) and positive. It overwrites ``blocks``.
        """
        grids = [self._block("half_down", blocks)]
        while max(grids[-1].shape[2:]) > _COARSEST or len(grids) < 2:
            grids.append(self._block("down", self._layer("pool", self._layers.averaged(grids[-1]))))
        summary = self._mixed("summary", overall) + self._weights["summary_bias"]
        for name, grid in zip(("seen_half", "seen_quarter"), grids, strict=False):
            seen = _attended(grid, attention)
            summary, attention = summary + self._mixed(name, seen), self._layers.averaged(attention)
        summary = summary.clip(0)
        hidden = grids.pop()
        while grids:
            hidden = self._layers.add_doubled(grids.pop(), self._layer("lift", hidden))
            name = "up" if grids else "half_up"
            hidden = self._block(name, hidden, self._mixed(name, summary))
        return self._layer("half_exit", hidden), summary

    def outputs(self, fine: Any, surroundings: Any, summary: Any, capped: bool) -> Any:
        """Return (OUTPUTS, slices, rows, columns). It overwrites ``fine``.

        ``capped`` says that the noise is at its ceiling, so the labels are at odds with the data.
        """
        hidden = self._block("fine", self._layers.add_doubled(fine, surroundings))
        hidden = self._layer("point", hidden, onto=hidden)
        offset = self._mixed("exit", summary) + capped * self._weights["capped_bias"]
        return self._layer("exit", hidden, POINT, offset)

    def of_whole(self, summary: Any) -> Any:
        """Return the outputs for the error of the image's sum, and for each band's persistence."""
        return self._mixed("whole", summary) + self._weights["whole_bias"]

    def _block(self, name: str, hidden: Any, offset: Any = 0) -> Any:
        inner = self._layer(f"{name}_first", hidden, PLANE, offset)
        if inner.shape[1] > 1:
            hidden = self._layer(f"{name}_line", inner, LINE, onto=hidden)
        return self._layer(f"{name}_second", inner, PLANE, onto=hidden)

    def _layer(
        self,
        name: str,
        source: Any,
        size: tuple[int, int, int] = POINT,
        offset: Any = 0,
        onto: Any = None,
        rectify: bool = True,
    ) -> Any:
        taps, bias = self._weights[name], self._weights[f"{name}_bias"] + offset
        return self._layers.convolve(source, taps, bias, size, rectify, onto)

    def _mixed(self, name: str, values: Any) -> Any:
        return self._weights[f"{name}_mix"] @ values


def _attended(grid: Any, attention: Any) -> Any:
    """Return each channel's weighted mean of its positive parts."""
    weighted = grid.clip(0)
    weighted *= attention
    return weighted.sum((1, 2, 3)) / attention.sum()
