"""Evidence that the object is wider than the detector."""

from typing import NamedTuple

import numpy as np

from astra_ep.measurement.scatter import scatter
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.runtime.sampling import sample_of

_LEAST_COLUMNS, _EDGE_COLUMNS, _SAMPLE = 16, 3, 2**20
_SHADOWED = 0.15  # of the strongest attenuation: a detector's end that reads this is in shadow
_LEAST_SHARE = 0.1  # of the detector's ends in shadow
_LEAST_OVERHANG = 1.25  # detector columns
_SHALLOW, _LOPSIDED = 0.3, 0.85  # a depth, and the share of the shadowed ends on one side
_ROOMY = 0.55  # of a view's longest ray: end rays this long show a grid that reaches well past


class Truncation(NamedTuple):
    """How the detector cuts the object off."""

    share: float  # of the detector's lines, with an end in shadow
    padded: bool  # whether the grid reaches well past the detector
    depth: float  # what the outermost rays in use read, over the most in their line
    by_grid: bool = False  # whether it is the grid that cuts it off, and not the detector
    one_sided: bool = False

    @property
    def may_be_the_axis(self) -> bool:
        """Whether an object that fits would be cut off like this, were the axis to one side."""
        return self.one_sided and self.depth < _SHALLOW


def find_truncation(sinogram: Sinogram) -> Truncation | None:
    """Return the truncation that the data show, or None if the object fits or they cannot tell.

    An object that only touches the edge of the field shadows the detector's ends too. But near a
    round edge the squared attenuation falls in a straight line, which shows where the object ends.
    """
    values = sinogram.lines(sinogram.values, _LEAST_COLUMNS)
    lengths = sinogram.lines(sinogram.lengths, _LEAST_COLUMNS)
    if values is None or lengths is None:
        return None
    edges = np.stack([values[:, :_EDGE_COLUMNS], values[:, : -1 - _EDGE_COLUMNS : -1]], axis=1)
    some = values[sample_of(values.size, _SAMPLE)]
    threshold = max(_SHADOWED * np.quantile(abs(some), 0.99), 2 * np.median(abs(np.diff(some))))
    # The median over three columns ignores a single bad one.
    shadowed = np.minimum(np.median(edges, axis=-1), edges[..., 0]) > threshold
    if shadowed.mean() < _LEAST_SHARE:
        return None
    profile = edges[shadowed].mean(0)
    profile[0] -= scatter(values) * (1 - shadowed.mean())  # the choice has favoured high readings
    squares = np.square(profile)
    slope = np.max((squares[1:] - squares[0]) / np.arange(1, _EDGE_COLUMNS))
    if squares[0] < (_LEAST_OVERHANG + 0.5) * slope:
        return None
    cramped = shadowed & (lengths[:, [0, -1]] < _ROOMY * lengths.max(1, keepdims=True))
    share, padded = float(shadowed.any(1).mean()), bool(cramped.mean() < _LEAST_SHARE)
    return Truncation(share, padded, _depth(values, lengths), False, _one_sided(shadowed))


def beyond_grid(recorded: np.ndarray, sinogram: Sinogram) -> Truncation | None:
    """Return a truncation if rays that pass beside the grid are in shadow. NaN marks gaps."""
    values, lengths = (
        each.reshape(-1, recorded.shape[-1]) for each in (recorded, sinogram.lengths)
    )
    beside = (lengths == 0) & lengths.any(1, keepdims=True) & np.isfinite(values)
    if not beside.any():
        return None
    top = np.quantile(abs(sinogram.values[sample_of(len(sinogram.values))]), 0.99)
    shadowed = beside & (np.nan_to_num(values) > max(_SHADOWED / 2 * top, 5 * scatter(values)))
    share = (shadowed[:, 1:] & shadowed[:, :-1]).any(1).sum() / lengths.any(1).sum()
    if share < _LEAST_SHARE / 3:  # a square grid is at its narrowest in few views
        return None
    depth = _depth(sinogram.values.reshape(lengths.shape), lengths)
    return Truncation(float(share), False, depth, True, _one_sided(shadowed))


def _one_sided(shadowed: np.ndarray) -> bool:
    first = shadowed[:, : shadowed.shape[1] // 2].sum() / shadowed.sum()
    return bool(max(first, 1 - first) > _LOPSIDED)


def _depth(values: np.ndarray, lengths: np.ndarray) -> float:
    lines = np.flatnonzero(lengths.any(1))
    crossing = lengths[lines] > 0
    ends = values[lines, crossing.argmax(1)] + values[lines, -1 - crossing[:, ::-1].argmax(1)]
    return float(np.clip(ends.sum() / (2 * values[lines].max(1).sum() or 1), 0, 1))
