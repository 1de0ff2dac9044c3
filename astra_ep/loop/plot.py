"""The picture of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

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


def calibration_figure(calibration: Mapping[str, Any]) -> Figure:
    """Draw each flaw that has more than one value, and give the others in the title."""
    drawn = [name for name in ("rings", "drift", "shifts", "hardening") if name in calibration]
    count = max(len(drawn), 1)
    figure, axes = pyplot.subplots(
        1, count, figsize=(4.5 * count, 3.8), layout="constrained", squeeze=False
    )
    for name, axis in zip(drawn, axes[0], strict=False):
        values = np.asarray(calibration[name])
        if name == "hardening":  # a cubic, drawn up to where it has raised the data by a quarter
            reach = (
                0.25 / max(abs(values[2]), abs(values[3] / 4) ** 0.5, 1e-12)
                if values[2:].any()
                else 1
            )
            recorded = np.linspace(0, reach)
            axis.plot(recorded, np.polyval(values[::-1], recorded), recorded, recorded, "k:")
            axis.set(xlabel="recorded", ylabel="line integral")
        elif name == "rings" and len(values) > 1:
            limit = abs(values).max()
            figure.colorbar(axis.imshow(values, "RdBu", aspect="auto", vmin=-limit, vmax=limit))
            axis.set(xlabel="column", ylabel="row")
        elif name == "shifts":
            axis.legend(axis.plot(values), ["rows", "columns"])
            axis.set(xlabel="view", ylabel="pixels")
        else:
            axis.plot(values.ravel())
            axis.set(xlabel="column" if name == "rings" else "view", ylabel="offset")
        axis.set_title(name)
    if not drawn:
        axes[0, 0].set_axis_off()
    others = (
        f"{name}: {np.round(calibration[name], 3)}" for name in calibration if name not in drawn
    )
    figure.suptitle("; ".join(others) or ("" if drawn else "No flaw was learned"))
    return figure


def _planes(values: np.ndarray) -> dict[str, np.ndarray]:
    if values.ndim != 3:
        return {"": np.atleast_2d(values[tuple(n // 2 for n in values.shape[:-2])])}
    middles = zip(("slice", "row", "column"), (n // 2 for n in values.shape), strict=True)
    return {f", {name} {at}": values.take(at, axis) for axis, (name, at) in enumerate(middles)}
