"""The same on a smaller scale for a cell's first face, whose four voxels lie in one slice.

A cell's gradient averages two slices. Where they differ, as thick ones do, the face still follows
the contour of its own. Vectors are (y, x), and tensors and triangles (yy, xx, yx).
"""

from typing import Any

from astra_ep.priors.learned.coarse import log_share
from astra_ep.runtime.formulas import formula, log, sqrt


@formula
def is_whole(mask: Any) -> Any:
    return (mask[0] * mask[1]) * (mask[2] * mask[3])


@formula
def gradient(c: Any, factor: Any) -> Any:
    """Return a multiple of the face's gradient, from the cell's corners."""
    down, across = c[3] - c[0], c[2] - c[1]
    return (0.5 * factor) * (down + across), (0.5 * factor) * (down - across)


@formula
def outer(v: Any) -> Any:
    return v[0] * v[0], v[1] * v[1], v[0] * v[1]


@formula
def sharpened(a: Any) -> Any:
    """Return the square, at a trace of one."""
    yy, xx = a[0] * a[0] + a[2] * a[2], a[1] * a[1] + a[2] * a[2]
    scale = 1 / (yy + xx)
    return scale * yy, scale * xx, scale * a[2] * (a[0] + a[1])


@formula
def inverse_root(a: Any) -> Any:
    """Return the lower triangle M for which ``M^T M`` is the inverse of a positive tensor."""
    y = 1 / sqrt(a[0])
    below = a[2] * y
    x = 1 / sqrt(a[1] - below * below)
    return y, x, 0 - below * y * x


@formula
def from_inverse_root(m: Any) -> Any:
    """Undo `inverse_root`. A triangle of zeros gives a huge tensor."""
    y, x = 1 / (m[0] + 1e-8), 1 / (m[1] + 1e-8)
    below = 0 - m[2] * y * x
    return y * y, below * below + x * x, y * below


@formula
def lower_product(m: Any, v: Any) -> Any:
    """Return ``M v``."""
    return m[0] * v[0], m[2] * v[0] + m[1] * v[1]


@formula
def upper_product(m: Any, v: Any) -> Any:
    """Return ``M^T v``."""
    return m[0] * v[0] + m[2] * v[1], m[1] * v[1]


@formula
def described(
    fields: Any, pooled: Any, floor: Any, log_cell_energy: Any, cell_direction: Any
) -> Any:
    """Return a face's features and basis, given its structure tensor and pooled gradient."""
    whole = is_whole(fields[5])
    energy = pooled[0] + pooled[1] + floor
    inverse, size = 1 / energy, sqrt(energy)
    scale, least = size * inverse, 0.1 * floor * inverse + 1e-4
    shape = (
        (pooled[0] + 0.5 * floor) * inverse,
        (pooled[1] + 0.5 * floor) * inverse,
        pooled[2] * inverse,
    )
    u, smooth = gradient(fields[0], whole * scale), (pooled[3] * scale, pooled[4] * scale)
    push, change = gradient(fields[1], whole / sqrt(size + energy)), gradient(fields[2], whole)
    calm = 1 / sqrt(energy + change[0] * change[0] + change[1] * change[1])
    sharp, along = sharpened(shape), outer(u)
    features = (
        0.5 * (log(energy) - log_cell_energy),
        log_share(shape[0] * shape[1] - shape[2] * shape[2] + 1e-4),
        log_share(along[0] + along[1] + least),
        log_share(along[0] * sharp[1] + along[1] * sharp[0] - 2 * along[2] * sharp[2] + least),
        2 * (u[0] * cell_direction[1] + u[1] * cell_direction[2]) - 1,
        3 * (u[0] * push[0] + u[1] * push[1]),
        4 * calm * (u[0] * change[0] + u[1] * change[1]),
        2 * (smooth[0] * smooth[0] + smooth[1] * smooth[1]) - 1,
    )
    vectors = u + (smooth[0] - u[0], smooth[1] - u[1]) + push + (calm * change[0], calm * change[1])
    return features, vectors + shape + (whole, size * sqrt(size))
