"""The network of the adaptive prior. It outputs the gains of covariances, never grey values.

Most of it runs on the grids a half and a quarter as fine, where a layer costs little.
``examples/training`` runs this very definition on PyTorch's tensors.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

from astra_ep.priors.learned import convolution
from astra_ep.priors.learned.coarse import OF_IMAGE

OUTPUTS = 28  # the gains, and two for the error
POINT, PLANE, LINE, CUBE = (1, 1, 1), (1, 3, 3), (3, 1, 1), (3, 3, 3)
FINE_LAYERS = "entry", "line", "plane", "point", "exit"
HALO = 1  # cells beyond a window that `outputs` depends on


@functools.cache
def packaged_weights() -> Mapping[str, np.ndarray]:
    """Return the weights that ship with the package."""
    with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as saved:
        return {name: saved[name].astype(np.float32) for name in saved}


def adapted(weights: Mapping[str, Any], thin: bool) -> Mapping[str, Any]:
    """Return the weights for a grid. A lone slice adds its own offsets to some of them."""
    if not thin:
        return weights
    return {name: value + weights.get(f"{name}_thin", 0) for name, value in weights.items()}


class Network:
    """``layers`` provides `convolve`, `add_doubled` and `halved`, as `convolution` does."""

    def __init__(self, weights: Mapping[str, Any], layers: Any = convolution) -> None:
        self._weights, self._layers = weights, layers

    def embedded(self, features: Any, overall: Any) -> Any:
        """Return the first hidden layer of the blocks."""
        offset = self._mixed("overall", overall)
        half = self._layer("half_entry", features[:OF_IMAGE], POINT, offset, rectify=False)
        return self._layer("half_residual", features[OF_IMAGE:], POINT, onto=half, rectify=False)

    def surroundings(self, half: Any, attention: Any) -> Any:
        """Return what the blocks have to tell their cells. It overwrites the `embedded` layer."""
        half = self._layer("half_plane0", half, PLANE, onto=half)
        half = self._layer("half_line0", half, LINE, onto=half)
        quarter = self._layer("down", self._layers.halved(half, True), POINT)
        attention = self._layers.halved(attention[None])
        attention = attention / attention.sum()
        for name in ("quarter0", "quarter1"):
            summary = (attention * quarter.clip(0)).sum((1, 2, 3))  # what kind of object this is
            quarter = self._layer(
                name, quarter, CUBE, self._mixed(f"{name}_summary", summary), quarter
            )
        half = self._layers.add_doubled(half, self._layer("up", quarter, POINT))
        half = self._layer("half_plane1", half, PLANE, onto=half)
        half = self._layer("half_line1", half, LINE, onto=half)
        return self._layer("half_exit", half, POINT)

    def outputs(self, features: Any, surroundings: Any) -> Any:
        """Return the outputs for all cells. A reconstruction takes `sweep.sweep` for that."""
        hidden = self._layer("entry", features, POINT, rectify=False)
        hidden = self._layers.add_doubled(hidden, surroundings)
        hidden = self._layer("line", hidden, LINE, onto=hidden)
        hidden = self._layer("plane", hidden, PLANE, onto=hidden)
        hidden = self._layer("point", hidden, POINT, onto=hidden)
        return self._layer("exit", hidden, POINT)

    def _layer(
        self,
        name: str,
        source: Any,
        size: tuple[int, int, int],
        offset: Any = 0,
        onto: Any = None,
        rectify: bool = True,
    ) -> Any:
        taps, bias = self._weights[name], self._weights[f"{name}_bias"] + offset
        if source.shape[1] < size[0] - 1:  # a lone slice meets only the middle taps
            taps = taps.reshape(len(taps), -1, size[0], size[1] * size[2])[:, :, 1]
            taps, size = taps.reshape(len(taps), -1), (1, *size[1:])
        return self._layers.convolve(source, taps, bias, size, rectify, onto)

    def _mixed(self, name: str, values: Any) -> Any:
        return (self._weights[name] * values).sum(1)
