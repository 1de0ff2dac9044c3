"""The small network that maps cell statistics to the adaptive prior's controls.

``examples/training`` fits its weights on generated images. It outputs precisions only, never
grey values: the image is always the solution of a linear system in the data.
"""

import functools
from collections.abc import Mapping
from importlib import resources

import numpy as np

from astra_ep.kernels.convolution import convolve
from astra_ep.priors.cells import CONTROLS, Survey
from astra_ep.runtime.simd import aligned
from astra_ep.runtime.threads import ThreadPool

DILATIONS = (1, 2, 1)
CONTROL_LIMIT = 6.0


@functools.cache
def packaged_weights() -> Mapping[str, np.ndarray]:
    """Return the weights that ship with the package."""
    with (resources.files(__package__) / "adaptive.npz").open("rb") as file, np.load(file) as saved:
        return dict(saved)


def controls_for(seen: Survey, weights: Mapping[str, np.ndarray], pool: ThreadPool) -> np.ndarray:
    """Return the controls, (CONTROLS, rows, columns)."""

    def layer(name: str, source: np.ndarray, dilation: int = 1, offset: object = 0) -> np.ndarray:
        taps, bias = weights[f"{name}_taps"], weights[f"{name}_bias"] + offset
        taps = aligned(taps.shape, np.float32, taps)
        out = aligned((*source.shape[:2], len(bias)), np.float32)
        spans = pool.spans(len(source), least=32)
        pool.map(lambda span: convolve(source, taps, bias, dilation, *span, out), spans)
        return out

    hidden = layer("entry", seen.features)
    for index, dilation in enumerate(DILATIONS):
        active = np.maximum(hidden, 0)
        # The average over all contours tells each cell what kind of image it is part of.
        summary = np.einsum("rc,rck->k", seen.attention, active)
        offset = (summary[:, None] * weights[f"layer{index}_summary"]).sum(0)
        hidden += layer(f"layer{index}", active, dilation, offset)
    raw = np.moveaxis(layer("exit", np.maximum(hidden, 0)), -1, 0)[:CONTROLS].copy()
    return CONTROL_LIMIT * np.tanh(raw / CONTROL_LIMIT)
