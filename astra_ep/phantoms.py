"""Test images, and the two error measures of Muntoni et al.

Every image is square, float64, with values in [0, 1] and row 0 at the top.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from astra_ep.checks import checked_value, integer

__all__ = ["binary_clusters", "disc", "e2_error", "grey_clusters", "shepp_logan", "wrong_pixels"]

# Shepp and Logan's ellipses on [-1, 1]^2, with Toft's higher contrast in tenths.
_ELLIPSES = (
    # centre x, centre y, half width, half height, tilt in degrees, tenths
    (0.0, 0.0, 0.69, 0.92, 0, 10),
    (0.0, -0.0184, 0.6624, 0.874, 0, -8),
    (0.22, 0.0, 0.11, 0.31, -18, -2),
    (-0.22, 0.0, 0.16, 0.41, 18, -2),
    (0.0, 0.35, 0.21, 0.25, 0, 1),
    (0.0, 0.1, 0.046, 0.046, 0, 1),
    (0.0, -0.1, 0.046, 0.046, 0, 1),
    (-0.08, -0.605, 0.046, 0.023, 0, 1),
    (0.0, -0.606, 0.023, 0.023, 0, 1),
    (0.06, -0.605, 0.023, 0.046, 0, 1),
)


def disc(size: int) -> NDArray[np.bool_]:
    """Return the mask of the pixels whose centres lie in the grid's inscribed circle.

    Parameters
    ----------
    size : int
        Side of the grid, in pixels.
    """
    size = checked_value("size", integer(1), size)
    offsets = 2 * np.arange(size) - (size - 1)
    return np.add.outer(offsets**2, offsets**2) <= size**2


def shepp_logan(size: int) -> NDArray[np.float64]:
    """Return the high-contrast Shepp-Logan head, sampled at pixel centres.

    Parameters
    ----------
    size : int
        Side of the image, in pixels. The outermost pixel centres lie at -1 and 1.
    """
    size = checked_value("size", integer(1), size)
    axis = np.linspace(-1, 1, size)
    tenths = np.zeros((size, size), dtype=int)
    for centre_x, centre_y, half_width, half_height, tilt, step in _ELLIPSES:
        x, y = axis - centre_x, axis[::-1, None] - centre_y
        cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
        radius = np.hypot((x * cos + y * sin) / half_width, (y * cos - x * sin) / half_height)
        tenths[radius <= 1] += step
    return tenths / 10


def binary_clusters(size: int, p: int = 6, seed: int = 0) -> NDArray[np.float64]:
    """Return random patches of ones on a background of zeros, inside ``disc(size)``.

    ``p**2`` random pixels are blurred by a Gaussian of ``size / (4 p)`` pixels, and the
    result is cut at its mean (Gouillart et al., arXiv:1211.2379).

    Parameters
    ----------
    size : int
        Side of the image, in pixels.
    p : int
        Complexity: the length of the patches' borders grows about linearly with it.
    seed : int
        Chooses the image.
    """
    return _patches(size, p, np.random.default_rng(seed)).astype(float)


def grey_clusters(size: int, p: int = 6, seed: int = 0) -> NDArray[np.float64]:
    """Return the patches of `binary_clusters`, each at a random level of 105/255 to 255/255.

    Parameters
    ----------
    size, p, seed : int
        As in `binary_clusters`.
    """
    rng = np.random.default_rng(seed)
    labels, count = ndimage.label(_patches(size, p, rng))
    levels = rng.integers(105, 255, size=count, endpoint=True) / 255
    return np.where(labels > 0, np.append(0.0, levels)[labels], 0.0)


def wrong_pixels(image: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None) -> int:
    """Count the pixels that are not on the truth's side of 1/2: the paper's ``N_e``.

    Parameters
    ----------
    image, truth : array_like
        A reconstruction, and the true image of zeros and ones. NaN counts as wrong.
    mask : array_like of bool, optional
        The pixels to compare; all by default.
    """
    found, wanted = _compared(image, truth, mask)
    return int(np.count_nonzero(((found > 0.5) != (wanted > 0.5)) | np.isnan(found)))


def e2_error(image: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None) -> float:
    """Return the paper's ``E_2 = |image - truth| / N`` over the ``N`` pixels compared.

    This is the RMS error divided by ``sqrt(N)``, so it does not compare across sizes.

    Parameters
    ----------
    image, truth : array_like
        A reconstruction and the true image.
    mask : array_like of bool, optional
        The pixels to compare; all by default. The paper uses `disc`.
    """
    found, wanted = _compared(image, truth, mask)
    return float(np.linalg.norm(found - wanted) / found.size)


def _patches(size: int, p: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    inside = disc(size)
    p = checked_value("p", integer(1), p)
    rows, columns = rng.integers(len(inside), size=(2, p**2))
    points = np.zeros(inside.shape)
    points[rows, columns] = 1
    blurred = ndimage.gaussian_filter(points, sigma=size / (4 * p))
    return inside & (blurred > blurred.mean())


def _compared(
    image: ArrayLike, truth: ArrayLike, mask: ArrayLike | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    found, wanted = np.asarray(image, dtype=float), np.asarray(truth, dtype=float)
    chosen = np.ones(wanted.shape, dtype=bool) if mask is None else np.asarray(mask, dtype=bool)
    for name, array in (("image", found), ("mask", chosen)):
        if array.shape != wanted.shape:
            raise ValueError(f"{name} has shape {array.shape}; it needs truth's, {wanted.shape}")
    if not chosen.any():
        raise ValueError("mask selects no pixel; at least one is needed")
    return found[chosen], wanted[chosen]
