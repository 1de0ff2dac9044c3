"""The data as they were given."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from astra_ep.notes import Note
from astra_ep.operators import Operator
from astra_ep.runtime.sampling import total

LOST_RAYS = "rays are NaN or infinite, and are left out"


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Checked data, with the operator from the grid's pixels to them. The arrays are flat."""

    operator: Operator
    values: np.ndarray  # zero at the rays left out
    weights: np.ndarray  # relative precisions, zero at the rays left out
    lengths: np.ndarray  # of each ray inside the mask

    @functools.cached_property
    def ray_count(self) -> int:
        """The number of rays in use."""
        return int(np.count_nonzero(self.weights))

    @functools.cached_property
    def signal(self) -> float:
        """The weighted root mean square of the data."""
        return self.rms(self.values)

    @functools.cached_property
    def grey_scale(self) -> float:
        """A typical grey value."""
        if not self.signal:
            return 1.0
        paths = total(lambda w, y, path: w * abs(y) * path, self.weights, self.values, self.lengths)
        return self.signal**2 * self.ray_count / paths

    @functools.cached_property
    def coverage(self) -> np.ndarray:
        """Each pixel's sum of its squared entries, over the rays in use."""
        return self.operator.gram_diagonal((self.weights > 0).astype(self.weights.dtype))

    @functools.cached_property
    def pixel_energy(self) -> float:
        """The mean of the `coverage`."""
        return float(self.coverage.mean())

    def summed_in(self, coarse: "Sinogram") -> int:
        """Return how many of its rays make one of a coarse start's."""
        shapes = zip(self.operator.data_shape, coarse.operator.data_shape, strict=True)
        return math.prod(1 if fine == rough else 2 for fine, rough in shapes)

    def rms(self, values: np.ndarray) -> float:
        """Return the weighted root mean square of some values on the rays."""
        return math.sqrt(total(lambda w, y: w * y**2, self.weights, values) / self.ray_count)

    def lines(self, values: np.ndarray, least_columns: int) -> np.ndarray | None:
        """Lay values out as (detector lines, columns), or return None if they have none."""
        shape, axes = self.operator.data_shape, self.operator.axes
        if "column" not in axes or shape[axis := axes.index("column")] < least_columns:
            return None
        return np.moveaxis(values.reshape(shape), axis, -1).reshape(-1, shape[axis])


def lost_rays_note(lost: np.ndarray) -> tuple[Note, ...]:
    """Return a note on the rays that are marked as not finite, if any are."""
    text = f"{lost.sum()} of {lost.size} {LOST_RAYS}"
    return (Note("sinogram", text, warns=True),) if lost.any() else ()
