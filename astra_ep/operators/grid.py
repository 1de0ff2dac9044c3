"""The pixels being reconstructed, in any dimension."""

import itertools

import numpy as np
from scipy import ndimage

Step = tuple[int, ...]


class Grid:
    """The pixels inside a mask, numbered in C order. Their values have the shape ``(size,)``.

    Attributes
    ----------
    mask : bool array of ``shape``
    """

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = np.ascontiguousarray(mask, dtype=bool)
        self.shape, self.ndim = self.mask.shape, self.mask.ndim
        self.size = int(np.count_nonzero(self.mask))

    @property
    def pixels(self) -> np.ndarray:
        """Each pixel's index in the flattened image."""
        return np.flatnonzero(self.mask)

    def image(self, values: np.ndarray, outside: float = 0) -> np.ndarray:
        """Lay ``(size, ...)`` values out as ``(*shape, ...)``."""
        image = np.full(self.shape + values.shape[1:], outside, values.dtype)
        image[self.mask] = values
        return image

    def box(self, values: np.ndarray) -> np.ndarray:
        """Return the `image` of flat values, which shares their memory if nothing is masked."""
        return values.reshape(self.shape) if self.size == self.mask.size else self.image(values)

    def values(self, box: np.ndarray) -> np.ndarray:
        """Undo `box`."""
        flat = np.ravel(box)
        return flat if self.size == self.mask.size else flat[self.mask.ravel()]

    def numbers(self) -> np.ndarray:
        """Return an image of each pixel's number, with -1 outside the mask."""
        return self.image(np.arange(self.size, dtype=np.int32), -1)

    def ends_of(self, step: Step) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return the slices of an image that hold the near and the far ends of a step."""
        axes = list(zip(step, self.shape, strict=True))
        near = tuple(slice(max(-s, 0), n - max(s, 0)) for s, n in axes)
        far = tuple(slice(max(s, 0), n - max(-s, 0)) for s, n in axes)
        return near, far

    def neighbours(self, step: Step) -> np.ndarray:
        """Return the number of the pixel a step from each, or its own if that leaves the mask."""
        numbers, (near, far) = self.numbers(), self.ends_of(step)
        numbers[near] = np.where(self.mask[far], numbers[far], numbers[near])
        return numbers[self.mask]

    def local_mean(self, values: np.ndarray, radius: float) -> np.ndarray:
        """Return a Gaussian average over the pixels within about ``radius`` of each."""
        total = ndimage.gaussian_filter(self.box(values), radius * (np.array(self.shape) > 1))
        if self.size == self.mask.size:
            return total.ravel()
        count = ndimage.gaussian_filter(self.mask.astype(values.dtype), radius)
        return total[self.mask] / count[self.mask]

    def coarser(self) -> "tuple[Grid, np.ndarray]":
        """Return the grid half as fine, and for each of its pixels ours within it, or -1."""
        numbers = np.pad(self.numbers(), [(0, n % 2) for n in self.shape], constant_values=-1)
        corners = itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=self.ndim)
        members = np.stack([numbers[corner] for corner in corners], axis=-1)
        coarse = Grid(members.max(-1) >= 0)
        return coarse, members[coarse.mask]

    def refined(self, values: np.ndarray, coarse: "Grid") -> np.ndarray:
        """Interpolate values from the `coarser` grid onto this one."""

        def doubled(image: np.ndarray) -> np.ndarray:
            for axis in reversed(range(self.ndim)):
                image = _doubled(image, axis)
            return image[tuple(map(slice, self.shape))][self.mask]

        return doubled(coarse.image(values)) / doubled(coarse.mask.astype(values.dtype))


def as_volume(box: np.ndarray) -> np.ndarray:
    """Return a view in which a slice is a volume one voxel thick."""
    return box.reshape(-1, *box.shape[-2:])


def _doubled(image: np.ndarray, axis: int) -> np.ndarray:
    """Interpolate linearly onto the halves of the pixels along an axis."""
    out = np.empty(
        (*image.shape[:axis], 2 * image.shape[axis], *image.shape[axis + 1 :]), image.dtype
    )
    fine, quarter = np.moveaxis(out, axis, 0), np.moveaxis(image / 4, axis, 0)
    fine[::2] = fine[1::2] = 3 * quarter
    fine[2::2] += quarter[:-1]
    fine[1:-1:2] += quarter[1:]
    fine[0] += quarter[0]
    fine[-1] += quarter[-1]
    return out
