"""The pictures of a result. Matplotlib is slow to import, so that waits until one is drawn."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from astra_ep.outputs.contents import Contents

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARK = "astra-ep preview"  # in the header of the command's picture
_PANELS = {"mean": ("mean", "gray"), "std": ("standard deviation", "magma")}
_SIDE, _MARGIN, _GAP, _BAR = 5.0, 0.35, 0.3, 0.75  # inches
_THINNEST = 0.08  # of the longest side; a thinner cut is stretched


def figure_of(contents: Contents, figure: Figure | None = None) -> Figure:
    """Draw three orthogonal cuts of the mean and of the error bars, or a slice of each."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    sides, unit = contents.voxel_size or ((1.0,) * 3, "voxels")
    (count, rows, columns), lengths = contents.shape, np.multiply(contents.shape, sides)
    drawn = np.maximum(lengths, _THINNEST * lengths.max()) * [count > 1, 1, 1]
    depth, height, width = drawn * _SIDE / (drawn[0] + drawn[1:].max())
    stretch = "" if drawn[0] <= lengths[0] else f" (slices stretched {drawn[0] / lengths[0]:.2g}x)"
    beside, middle = (depth + _GAP) * (count > 1), _middle_slice(contents)
    cuts = {name: _cuts(contents, name, middle) for name in _PANELS}
    cuts = {
        name: each for name, each in cuts.items() if name == "mean" or np.isfinite(each[0]).any()
    }
    block = max(width + beside, 2.5)
    size = len(cuts) * (block + 2 * _MARGIN), height + beside + _BAR + 2 * _MARGIN
    figure.set_size_inches(size)

    def axes_at(*inches: float) -> Any:
        left, bottom, across, up = np.divide(inches, size * 2)
        return figure.add_axes((left, bottom, across, up))

    for k, (name, planes) in enumerate(cuts.items()):
        (title, colours), left = _PANELS[name], _MARGIN + k * (block + 2 * _MARGIN)
        finite = np.concatenate([plane[np.isfinite(plane)] for plane in planes])
        low, high = np.percentile(finite, [0.1, 99.9]) if finite.size else (0, 1)
        floor = _BAR + _MARGIN / 2
        places = {
            title + f", slice {middle}" * (count > 1): (left, floor + beside, width, height),
            f"row {rows // 2}{stretch}": (left, floor, width, depth),
            f"column {columns // 2}": (left + width + _GAP, floor + beside, depth, height),
        }
        for plane, (label, place) in zip(planes, places.items(), strict=False):
            axes = axes_at(*place)
            shown = axes.imshow(plane, colours, vmin=low, vmax=high, aspect="auto")
            axes.set(xticks=[], yticks=[])
            axes.set_title(label, fontsize=10, pad=4)
            if plane is planes[0]:
                _scale_bar(axes, lengths[2], sides[2], unit)
        bar = figure.colorbar(shown, axes_at(left, _BAR - 0.12, block, 0.12), location="bottom")
        per = contents.value_unit or "per voxel" * bool(contents.voxel_size)
        bar.set_label(f"{title} ({_symbols(per)})" if per else title, parse_math=False)
    if troubles := sorted(set(contents.about["status"]) - {"converged"}):
        figure.text(0.01, 0.99, ", ".join(troubles), color="firebrick", va="top", parse_math=False)
    return figure


def write_picture(path: Path, contents: Contents) -> None:
    """Write the figure as a PNG file, without any window."""
    from matplotlib.figure import Figure

    mark, quick = {"Software": MARK}, {"compress_level": 1}
    figure = figure_of(contents, Figure())
    figure.savefig(path, format="png", dpi=150, metadata=mark, pil_kwargs=quick)


def _middle_slice(contents: Contents) -> int:
    """Return the slice that halves the signal, since the one in the middle may be empty."""
    totals = np.cumsum([np.nansum(abs(image), dtype=float) for image in contents.images("mean")])
    return int(np.searchsorted(totals, totals[-1] / 2, "right")) if totals[-1] else len(totals) // 2


def _cuts(contents: Contents, name: str, index: int) -> list[np.ndarray]:
    """Return a slice and, of a volume, the cuts that continue its columns and its rows."""
    (count, rows, columns), plane = contents.shape, contents.volumes[name](index)
    lines = [
        (each[rows // 2].copy(), each[:, columns // 2].copy()) for each in contents.images(name)
    ]
    across, down = map(np.array, zip(*lines, strict=True))
    return [plane, across, down.T] if count > 1 else [plane]


def _symbols(unit: str) -> str:
    return unit.replace("um", "\N{MICRO SIGN}m").replace("angstrom", "\N{ANGSTROM SIGN}")


def _scale_bar(axes: Any, width: float, side: float, unit: str) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    decade = 10 ** np.floor(np.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 3.99)
    bar = AnchoredSizeBar(
        axes.transData, length / side, f"{length:g} {_symbols(unit)}", "lower right", 0.3, 0.4
    )
    bar.size_bar.get_children()[0].set_linewidth(2)
    bar.txt_label.get_children()[0].set_parse_math(False)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def calibration_figure(calibration: Mapping[str, Any]) -> Figure:
    """Draw each flaw that has more than one value, and give the others in the title."""
    from matplotlib import pyplot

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
    from matplotlib import pyplot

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
