"""Algebra of 3-vectors (z, y, x) and of symmetric 3 x 3 tensors (zz, yy, xx, zy, zx, yx).

A lower triangle has the tensors' layout too. All are tuples, of whatever a `formula` takes.
"""

from typing import Any

from astra_ep.runtime.formulas import formula, sqrt


@formula
def dot(u: Any, v: Any) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@formula
def times(scale: Any, v: Any) -> Any:
    return scale * v[0], scale * v[1], scale * v[2]


@formula
def moved(u: Any, scale: Any, v: Any) -> Any:
    """Return the vector ``u + scale * v``."""
    return u[0] + scale * v[0], u[1] + scale * v[1], u[2] + scale * v[2]


@formula
def outer(v: Any) -> Any:
    return v[0] * v[0], v[1] * v[1], v[2] * v[2], v[0] * v[1], v[0] * v[2], v[1] * v[2]


@formula
def scaled(scale: Any, a: Any) -> Any:
    return scale * a[0], scale * a[1], scale * a[2], scale * a[3], scale * a[4], scale * a[5]


@formula
def added(a: Any, scale: Any, b: Any) -> Any:
    """Return the tensor ``a + scale * b``."""
    c = scaled(scale, b)
    return a[0] + c[0], a[1] + c[1], a[2] + c[2], a[3] + c[3], a[4] + c[4], a[5] + c[5]


@formula
def widened(a: Any, diagonal: Any) -> Any:
    """Return a tensor with a vector added to its diagonal."""
    return a[0] + diagonal[0], a[1] + diagonal[1], a[2] + diagonal[2], a[3], a[4], a[5]


@formula
def trace(a: Any) -> Any:
    return a[0] + a[1] + a[2]


@formula
def inner(a: Any, b: Any) -> Any:
    """Return the trace of the product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + 2 * (a[3] * b[3] + a[4] * b[4] + a[5] * b[5])


@formula
def applied(a: Any, v: Any) -> Any:
    return dot((a[0], a[3], a[4]), v), dot((a[3], a[1], a[5]), v), dot((a[4], a[5], a[2]), v)


@formula
def _gram(z: Any, y: Any, x: Any) -> Any:
    return dot(z, z), dot(y, y), dot(x, x), dot(z, y), dot(z, x), dot(y, x)


@formula
def sharpened(a: Any) -> Any:
    """Return the square, at a trace of one: it leans further towards the main axis."""
    square = _gram((a[0], a[3], a[4]), (a[3], a[1], a[5]), (a[4], a[5], a[2]))
    return scaled(1 / trace(square), square)


@formula
def minor_axes(a: Any) -> Any:
    """Return about the second and the third eigenvalue of a tensor whose trace is one."""
    second = (1 - inner(a, a)) * 0.5 + 1e-4
    cofactors = a[1] * a[2] - a[5] * a[5], a[4] * a[5] - a[3] * a[2], a[3] * a[5] - a[4] * a[1]
    return second, dot((a[0], a[3], a[4]), cofactors) / second


@formula
def _inverted(z: Any, y: Any, x: Any, below: Any) -> Any:
    """Invert a lower triangle, given the reciprocals of its diagonal."""
    zy = 0 - below[0] * z * y
    return z, y, x, zy, 0 - (below[1] * z + below[2] * zy) * x, 0 - below[2] * y * x


@formula
def inverse_root(a: Any) -> Any:
    """Return the lower triangle M for which ``M^T M`` is the inverse of a positive tensor."""
    z = 1 / sqrt(a[0])
    zy, zx = a[3] * z, a[4] * z
    y = 1 / sqrt(a[1] - zy * zy)
    yx = (a[5] - zx * zy) * y
    return _inverted(z, y, 1 / sqrt(a[2] - zx * zx - yx * yx), (zy, zx, yx))


@formula
def from_inverse_root(m: Any) -> Any:
    """Undo `inverse_root`. A triangle of zeros gives a huge tensor."""
    z, y, x, zy, zx, yx = _inverted(1 / (m[0] + 1e-8), 1 / (m[1] + 1e-8), 1 / (m[2] + 1e-8), m[3:6])
    return z * z, zy * zy + y * y, zx * zx + yx * yx + x * x, z * zy, z * zx, zy * zx + y * yx


@formula
def lower_product(m: Any, v: Any) -> Any:
    """Return ``M v``."""
    return m[0] * v[0], m[3] * v[0] + m[1] * v[1], m[4] * v[0] + m[5] * v[1] + m[2] * v[2]


@formula
def upper_product(m: Any, v: Any) -> Any:
    """Return ``M^T v``."""
    return m[0] * v[0] + m[3] * v[1] + m[4] * v[2], m[1] * v[1] + m[5] * v[2], m[2] * v[2]


@formula
def gradient(c: Any) -> Any:
    """Return the gradient of a cell from its eight corners, in C order."""
    a, b, d, e = c[0] + c[4], c[1] + c[5], c[2] + c[6], c[3] + c[7]
    deeper = (c[4] - c[0]) + (c[5] - c[1]) + (c[6] - c[2]) + (c[7] - c[3])
    return 0.25 * deeper, 0.25 * ((d - a) + (e - b)), 0.25 * ((b - a) + (e - d))


@formula
def product(c: Any) -> Any:
    """Return the product over a cell's corners."""
    return (c[0] * c[1]) * (c[2] * c[3]) * ((c[4] * c[5]) * (c[6] * c[7]))


@formula
def mean(c: Any) -> Any:
    """Return the mean over a cell's corners."""
    return 0.125 * ((c[0] + c[1]) + (c[2] + c[3]) + ((c[4] + c[5]) + (c[6] + c[7])))


@formula
def variance(c: Any) -> Any:
    """Return the variance over a cell's corners."""
    m = mean(c)
    u, v = (c[0] - m, c[1] - m, c[2] - m), (c[3] - m, c[4] - m, c[5] - m)
    return 0.125 * (dot(u, u) + dot(v, v) + (c[6] - m) * (c[6] - m) + (c[7] - m) * (c[7] - m))


@formula
def edges(c: Any) -> Any:
    """Return the differences along the three edges that leave a cell's first corner."""
    return c[4] - c[0], c[2] - c[0], c[1] - c[0]
