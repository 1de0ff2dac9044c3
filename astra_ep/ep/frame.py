"""The problem that is solved may differ from the user's: a wider grid, or binned rays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.measurement.calibration.known import rescaled
from astra_ep.parts import Joined, Part
from astra_ep.result import Result


@dataclass(frozen=True)
class Frame:
    """The user's image lies within ``pads`` of the grid, and each ray is the mean of ``bins``.

    Both are as for a volume: before and after along three axes, and rows and columns.
    """

    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    pads: tuple[tuple[int, int], ...] = ((0, 0),) * 3
    bins: tuple[int, int] = (1, 1)

    @property
    def window(self) -> tuple[Any, ...]:
        """The place of the user's image."""
        pads = zip(self.pads[-len(self.image_shape) :], self.image_shape, strict=False)
        return ..., *(slice(before, before + n) for (before, _), n in pads)

    def padded(self, image: Any, mode: Any = "edge") -> Any:
        """Return one of the user's images, or a plane for all, on the grid."""
        if np.ndim(image) == 0:
            return image
        planes = np.reshape(image, (-1, *self.image_shape[-2:]))
        whole = np.broadcast_to(planes, (1, *self.image_shape)[-3:]).reshape(self.image_shape)
        return np.pad(whole, self.pads[-whole.ndim :], mode)

    def summed(self, rays: np.ndarray) -> np.ndarray:
        """Return the sums of (rows, views, columns) values in each bin. Any left over are lost."""
        (rows, columns), (down, across) = np.floor_divide(rays.shape[::2], self.bins), self.bins
        whole = rays[: rows * down, :, : columns * across]
        return np.asarray(whole.reshape(rows, down, -1, columns, across).sum((1, 4)))

    def calibration(self, values: Mapping[str, Any], inward: bool) -> dict[str, Any]:
        """Convert a calibration to the binned detector, or back."""
        rows, columns = np.power(self.bins, -1.0 if inward else 1.0)
        found = rescaled(values, rows, columns)
        if (rings := values.get("rings")) is not None:
            rings = rings[:, None]
            found["rings"] = (
                self.summed(rings) * rows * columns if inward else self._spread(rings)
            )[:, 0]
        return found

    def restored(self, result: Result) -> Result:
        """Return the user's part of a result, for the user's detector."""
        if np.any(self.pads):
            corner, count = tuple(before for before, _ in self.pads), (1, *self.image_shape)[-3]
            part = Part(result._sampler, result.mean.shape, corner, tuple(range(count)))
            parts: dict[str, Any] = {k: v[self.window].copy() for k, v in result.volumes.items()}
            result = replace(
                result, **parts, _sampler=part.sampler and Joined(self.image_shape, (part,))
            )
        if self.bins == (1, 1) or (weights := result.ray_weights) is None:
            return result
        weights = self._spread(weights.reshape(-1, *weights.shape[-2:]) / np.prod(self.bins))
        calibration = self.calibration(result.calibration, False)
        return replace(
            result, ray_weights=weights.reshape(self.data_shape), calibration=calibration
        )

    def _spread(self, binned: np.ndarray) -> np.ndarray:
        rays = binned.repeat(self.bins[0], 0).repeat(self.bins[1], 2)
        rows, _, columns = np.subtract((1, *self.data_shape)[-3:], rays.shape)
        return np.pad(rays, ((0, rows), (0, 0), (0, columns)))
