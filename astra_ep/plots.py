"""The picture of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from astra_ep.ep.step import Record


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


def reliability_figure(
    curve: tuple[np.ndarray, np.ndarray],
    views: np.ndarray,
    errors: np.ndarray,
    std: np.ndarray,
    verdict: str,
) -> Figure:
    """Draw nominal against true coverage, each view's coverage, and the worst view's errors."""
    figure, (overall, each, worst) = pyplot.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
    overall.plot([0, 1], [0, 1], "k:", *curve)
    overall.set(xlabel="probability of the interval", ylabel="share of the rays within it")
    if errors[0].size == 1:  # single rays, which are drawn as one line
        views, errors, std = views[:1], errors.reshape(1, -1), std.reshape(1, -1)
    counted, rest = np.isfinite(errors), tuple(range(1, errors.ndim))
    within = (abs(errors) <= 1.96 * std).sum(rest) / counted.sum(rest).clip(1)
    within[~counted.any(rest)] = np.nan
    each.plot(views, within, "o")
    each.axhline(0.95, color="k", linestyle=":")
    each.set(xlabel="view", ylabel="share within the 95% interval", ylim=(0, 1.02))
    view = np.nanargmin(within)
    lines, bands = (np.atleast_2d(values[view]) for values in (errors, 1.96 * std))
    row = np.isfinite(lines).sum(1).argmax()
    worst.fill_between(
        range(lines.shape[1]), -bands[row], bands[row], alpha=0.3, label="95% interval"
    )
    worst.plot(lines[row], "k.", markersize=4, label="predicted less measured")
    worst.set(title=f"view {views[view]}, the least covered", xlabel="column")
    worst.legend()
    figure.suptitle(verdict, wrap=True)
    return figure


def _planes(values: np.ndarray) -> dict[str, np.ndarray]:
    if values.ndim != 3:
        return {"": np.atleast_2d(values[tuple(n // 2 for n in values.shape[:-2])])}
    middles = zip(("slice", "row", "column"), (n // 2 for n in values.shape), strict=True)
    return {f", {name} {at}": values.take(at, axis) for axis, (name, at) in enumerate(middles)}
