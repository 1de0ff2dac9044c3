"""Whole views that are useless, as when the shutter was shut or the object was out."""

import numpy as np
from scipy import ndimage

from astra_ep.measurement.scatter import scatter

_LEAST_VIEWS, _MOST_ROWS = 6, 32
_GAP = 0.4  # of the object's mean attenuation
_SIGMAS, _JUMPS = 8, 6
_BROAD = 0.15  # of the detector: a narrower shadow may truly leave it from one view to the next


def stray_views(recorded: np.ndarray) -> np.ndarray:
    """Return the views whose mean leaps away from the others', as turning cannot make it do.

    ``recorded`` is (rows, views, columns), with NaN at the rays that are left out.
    """
    values = recorded[:: -(-len(recorded) // _MOST_ROWS)]
    counts = np.isfinite(values).sum((0, 2))
    live = np.flatnonzero(counts > 0.8 * np.median(counts))
    if len(live) < _LEAST_VIEWS or values.shape[2] < 8:
        return live[:0]
    values = values[:, live]
    means = np.nanmean(values, (0, 2), dtype=float)
    gaps = means - ndimage.median_filter(means, max(5, len(live) // 2 | 1), mode="mirror")
    usual = values[:, abs(gaps) <= np.median(abs(gaps))]
    low, high = np.nanquantile(usual, [0.02, 0.995])
    contrast, jumps = np.nanmean(usual) - low, abs(np.diff(means))
    noise = max(np.median(abs(gaps)) / 0.6745, scatter(values) / np.sqrt(counts.max()))
    least = max(_GAP * max(contrast, abs(np.median(means))), _SIGMAS * noise)
    far = (gaps > least) | ((gaps < -least) & (contrast > _BROAD * (high - low) / 2))
    abrupt = np.r_[True, jumps > max(0.8 * least, _JUMPS * np.median(jumps)), True]
    runs = np.flatnonzero(np.diff(far, prepend=False, append=False)).reshape(-1, 2)
    found = [live[first:last] for first, last in runs if abrupt[first] and abrupt[last]]
    return np.concatenate([live[:0], *found])
