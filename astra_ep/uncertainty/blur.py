"""Doubt about edges that are all soft.

A detector's blur makes a sharp object look like a soft one in every view, so no data can tell
which it is. Unless the user states the blur, the image is left soft, and the error bars reach to
the sharp one.
"""

import numpy as np
from scipy import ndimage

from astra_ep.notes import Note
from astra_ep.operators.grid import as_volume
from astra_ep.runtime.sampling import sample_of
from astra_ep.runtime.threads import current_pool

_SLICES, _LEAST_EDGES, _SAMPLE = 5, 30, 2**18
_NEAR, _FAR = 7, 13  # pixels, within which an edge has ended, and within which nothing follows it
_STRONG, _LEVEL = 0.4, 0.85  # of the largest steps, and of the step that the far window holds
_SHARP = 1.5  # the width of a sharp edge: its step over its steepest slope, in pixels
_PARTIAL = 0.8  # of the way to an edge's side, since its pixels are partly filled even if sharp
_TAIL = 4.0  # what a blurred edge lacks at a pixel, over its least slope there times the blur
# Pixels of blur between which the doubt sets in, by whether the noise is blurred too.
_SOFT, _COLOURED = {False: (0.9, 1.3), True: (0.6, 0.9)}, 0.15


def blur_of(image: np.ndarray) -> float:
    """Return the standard deviation of the blur that even the sharpest edges show, in pixels."""
    volume = as_volume(image)
    planes = volume[np.unique(np.linspace(0, len(volume) - 1, _SLICES + 2).astype(int)[1:-1])]
    if min(planes.shape[1:]) < 2 * _FAR:
        return 0.0
    slope = np.hypot(*np.gradient(planes, axis=(1, 2)))
    near, far = (np.subtract(*_extremes(planes, (1, n, n))) for n in (_NEAR, _FAR))
    edges = (slope > 0.9 * ndimage.maximum_filter(slope, (1, 3, 3))) & (near > _LEVEL * far)
    edges &= near > _STRONG * np.quantile(far, 0.98)
    if edges.sum() < _LEAST_EDGES:
        return 0.0
    width = np.quantile(near[edges] / slope[edges], 0.25)
    return float(np.sqrt(max(width**2 - _SHARP**2, 0) / (2 * np.pi)))


def blur_doubt(
    image: np.ndarray, residual: np.ndarray, stated: float, sought: bool
) -> tuple[np.ndarray, Note] | None:
    """Return how far each pixel is from the nearer side of its edge, unless the edges are sharp.

    A ``residual`` that is correlated along the detector shows a scintillator at work.
    """
    blur, share = stated, 1.0
    text = f"edges may be blurred by {blur:.1f} pixels, so the error bars reach to sharp ones"
    if not stated:
        lines = residual.reshape(-1, residual.shape[-1])[sample_of(residual.size, _SAMPLE)]
        coloured = np.vdot(lines[:, 1:], lines[:, :-1]) > _COLOURED * np.vdot(lines, lines)
        blur = blur_of(image) if sought else 0.0
        if not (share := float(np.interp(blur, _SOFT[bool(coloured)], (0, 1)))):
            return None
        text = (
            f"even the sharpest edges are blurred by {blur:.1f} pixels. That may be the "
            "detector's doing, so the error bars reach to sharp ones; calibrate='none' takes "
            "them for the object's"
        )
    apart = to_nearer_side(image, (2 * int(1.5 * blur + 1) + 1,) * image.ndim)[0]
    if stated:  # it may have spared some edges, as Paganin's filter does those of its material
        slope = np.sqrt(sum(_slope(image, axis) ** 2 for axis in range(image.ndim)))
        apart = apart.clip(-_TAIL * blur * slope, _TAIL * blur * slope)
    return np.float32(_PARTIAL * share) * apart, Note("blur", text)


def to_nearer_side(image: np.ndarray, window: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's way to the nearer extreme within a window, and the step between both."""
    high, low = _extremes(image, window)
    return np.where(high - image < image - low, high, low) - image, high - low


def _slope(image: np.ndarray, axis: int) -> np.ndarray:
    """Return the least of the four steps around each pixel, or 0 if they do not all run one way."""
    steps = np.diff(image, axis=axis, append=image.take([-1], axis))
    least, most = (
        each(steps, 4, axis) for each in (ndimage.minimum_filter1d, ndimage.maximum_filter1d)
    )
    return least.clip(0) - most.clip(max=0)


def _extremes(image: np.ndarray, size: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    filters = ndimage.maximum_filter, ndimage.minimum_filter
    high, low = current_pool().map(lambda each: each(image, size), filters)
    return high, low
