"""Reading the corners of several cells at once, for this package's kernels."""

from typing import Any

from astra_ep.runtime.formulas import clip
from astra_ep.runtime.jit import inlined
from astra_ep.runtime.simd import load_all, load_wide, store


@inlined
def corners(source: Any, at: int, plane: int, row: int) -> Any:
    """Read the eight corners of the cells whose first corner is at an offset."""
    near = load_all(source, at, 1, 2) + load_all(source, at + row, 1, 2)
    return near + load_all(source, at + plane, 1, 2) + load_all(source, at + plane + row, 1, 2)


@inlined
def cell_fields(source: Any, at: int, field: int, plane: int, row: int) -> Any:
    """Read the corners of each of the `Fields` of a tile."""
    return (
        corners(source, at, plane, row),
        corners(source, at + field, plane, row),
        corners(source, at + 2 * field, plane, row),
        corners(source, at + 3 * field, plane, row),
        corners(source, at + 4 * field, plane, row),
        corners(source, at + 5 * field, plane, row),
    )


@inlined
def keep_within(features: Any, stride: int, count: int, inside: Any) -> None:
    """Clip a vector of each feature to the network's range, and zero it where `inside` is."""
    for k in range(count):
        store(features, k * stride, inside * clip(load_wide(features, k * stride), -4, 4))
