"""The picture of a result."""

from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from astra_ep.loop.step import Record


def figure_of(mean: np.ndarray, std: np.ndarray, history: Sequence[Record], status: str) -> Figure:
    """Draw an image or a volume's three middle planes, their error bars, and the convergence."""
    if mean.ndim == 3:
        layout = [[*(f"{name} {axis}" for axis in range(3)), "history"] for name in ("mean", "std")]
    else:
        layout = [["mean 0", "std 0", "history"]]
    size = 4.3 * len(layout[0]), 4 * len(layout)
    figure, axes = pyplot.subplot_mosaic(layout, figsize=size, layout="constrained")  # type: ignore[arg-type]
    panels = ("mean", "mean", mean, "gray"), ("std", "standard deviation", std, "magma")
    for name, title, values, colours in panels:
        planes = _planes(values)
        finite = np.concatenate([plane[np.isfinite(plane)] for plane in planes.values()])
        limits = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}
        for k, (place, plane) in enumerate(planes.items()):
            axis = axes[f"{name} {k}"]
            picture = axis.imshow(plane, cmap=colours, **limits)
            axis.set(title=title + place, xticks=[], yticks=[])
        figure.colorbar(picture, ax=axis)
    later = history[1:]
    axes["history"].semilogy([r.iteration for r in later], [r.change for r in later], marker=".")
    axes["history"].set(title=status, xlabel="iteration", ylabel="change")
    return figure


def _planes(values: np.ndarray) -> dict[str, np.ndarray]:
    if values.ndim != 3:
        return {"": np.atleast_2d(values[tuple(n // 2 for n in values.shape[:-2])])}
    middles = zip(("slice", "row", "column"), (n // 2 for n in values.shape), strict=True)
    return {f", {name} {at}": values.take(at, axis) for axis, (name, at) in enumerate(middles)}
