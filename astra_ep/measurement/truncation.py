"""Evidence that the object is wider than the detector."""

from typing import NamedTuple

import numpy as np

from astra_ep.measurement.sinogram import Sinogram

_LEAST_COLUMNS, _EDGE_COLUMNS = 16, 3
_SHADOWED = 0.15  # of the strongest attenuation: a detector's end that reads this is in shadow
_LEAST_SHARE = 0.1  # of the detector's ends in shadow
_LEAST_OVERHANG = 1.25  # detector columns
_ROOMY = 0.55  # of the longest ray: end rays this long show a grid padded well past the detector


class Truncation(NamedTuple):
    """How the detector cuts the object off."""

    share: float  # of the detector's lines, with an end in shadow
    padded: bool  # whether the grid reaches well past the detector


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
    scatter = np.median(abs(np.diff(values)))
    threshold = max(_SHADOWED * np.quantile(abs(values), 0.99), 2 * scatter)
    # The median over three columns ignores a single bad one.
    shadowed = np.minimum(np.median(edges, axis=-1), edges[..., 0]) > threshold
    if shadowed.mean() < _LEAST_SHARE:
        return None
    profile = edges[shadowed].mean(0)
    noise = np.median(abs(np.diff(values, 2))) / 0.6745 / np.sqrt(6)
    profile[0] -= noise * (1 - shadowed.mean())  # the choice of ends has favoured high readings
    squares = np.square(profile)
    slope = np.max((squares[1:] - squares[0]) / np.arange(1, _EDGE_COLUMNS))
    if squares[0] < (_LEAST_OVERHANG + 0.5) * slope:
        return None
    cramped = shadowed & (lengths[:, [0, -1]] < _ROOMY * lengths.max())
    return Truncation(float(shadowed.any(1).mean()), bool(cramped.mean() < _LEAST_SHARE))
