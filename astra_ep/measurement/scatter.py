"""The noise, as the scatter between neighbouring detector pixels shows it without any image."""

import numpy as np

from astra_ep.runtime.sampling import sample_of

_SAMPLE = 2**18


def scatter(values: np.ndarray, order: int = 2) -> float:
    """Return the standard deviation of white noise along the last axis. NaN marks gaps."""
    lines = values.reshape(-1, values.shape[-1])
    bends = abs(np.diff(lines[sample_of(lines.size, _SAMPLE)], order))
    bends = bends[np.isfinite(bends)]
    gain = np.linalg.norm(np.diff(np.eye(1, 2 * order + 1, order)[0], order))
    return float(np.median(bends) / 0.6745 / gain) if bends.size else 0.0
