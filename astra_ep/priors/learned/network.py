"""The small network that maps cell statistics to the logarithms of the adaptive prior's gains.

It outputs precisions only, never grey values: the image is always the solution of a linear system
in the data. ``examples/training`` runs this very definition on PyTorch's tensors, to fit the
weights on generated images.
"""

import functools
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import numpy as np

from astra_ep.priors.learned.convolution import convolve

DILATIONS = (1, 2, 1)
_LIMIT = 6.0


@functools.cache
def packaged_weights() -> Mapping[str, np.ndarray]:
    """Return the weights that ship with the package."""
    with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as saved:
        return dict(saved)


def log_gains(
    features: Any,
    attention: Any,
    weights: Mapping[str, Any],
    library: Any = np,
    convolution: Callable[[Any, Any, Any, int], Any] = convolve,
) -> Any:
    """Return (LOG_GAINS, rows, columns) for the features and attention of `cells.CellFeatures`."""

    def layer(name: str, source: Any, dilation: int = 1, offset: Any = 0) -> Any:
        bias = weights[f"{name}_bias"] + offset
        return convolution(source, weights[f"{name}_taps"], bias, dilation)

    hidden = layer("entry", features)
    for index, dilation in enumerate(DILATIONS):
        active = hidden.clip(0)
        # The average over all contours tells each cell what kind of image it is part of.
        summary = library.einsum("rc,rck->k", attention, active)
        offset = (summary[:, None] * weights[f"layer{index}_summary"]).sum(0)
        hidden = hidden + layer(f"layer{index}", active, dilation, offset)
    raw = library.stack(list(library.moveaxis(layer("exit", hidden.clip(0)), -1, 0)))
    return _LIMIT * library.tanh(raw / _LIMIT)
