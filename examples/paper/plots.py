"""Drawing: the published algorithm and our defaults stand side by side."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Picture
from scipy import stats

from astra_ep import phantoms

from .cases import HEAD_SIZE, HEAD_SLICES, head_slice
from .figures import GALLERY_SUBJECT, Figure
from .methods import DEFAULT, PAPER, Outcome
from .results import Results

PERFECT_E2 = 1e-4
_FLOOR_E2 = 1e-7
_RESAMPLES = 4000
_TITLES = {PAPER: 'preset="paper"', DEFAULT: "defaults"}
_LABELS = {"alpha": r"rays per pixel, $\alpha$", "noise": r"noise, $\sigma / L$"}
_STYLES = {
    "TV": ("black", "s"),
    "TV-iso": ("grey", "D"),
    "QP": ("tab:brown", "v"),
    "BP": ("tab:purple", "^"),
    "BP-random": ("orchid", "<"),
    "EP_BIN": ("tab:red", "o"),
    "EP_DIFF": ("tab:red", "o"),
    "EP_INT": ("tab:blue", "o"),
    "EP_SPARSE": ("tab:green", "o"),
}

Points = dict[tuple[float, float], list[Outcome]]


def points(figure: Figure, results: Results, subject: str, method: str) -> Points:
    """Group one method's outcomes by (alpha, noise), in ascending order."""
    groups = defaultdict(list)
    for (name, case), outcome in results.outcomes.items():
        if name == method and case.subject == subject and figure.shows(case):
            groups[case.alpha, case.noise].append(outcome)
    return dict(sorted(groups.items()))


def mean_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Return the mean, and the ends of its 95% bootstrap interval."""
    means = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))).mean(1)
    low, high = np.quantile(means, [0.025, 0.975])
    return float(np.mean(values)), float(low), float(high)


def curves(figure: Figure, results: Results) -> Picture:
    """Plot the mean error over images, with its 95% interval, along the swept axis."""
    (swept,) = figure.swept
    picture = Picture((10, 0.9 + 2.7 * len(figure.subjects)), layout="constrained")
    grid = picture.subplots(len(figure.subjects), 2, sharex=True, sharey="row", squeeze=False)
    for subject, row in zip(figure.subjects, grid, strict=True):
        for (variant, title), axes in zip(_TITLES.items(), row, strict=True):
            axes.set_title(f"{subject}, {figure.size} x {figure.size}: {title}", fontsize=10)
            for method in (*figure.baselines, *(f"{a}/{variant}" for a in figure.algorithms)):
                if found := points(figure, results, subject, method):
                    _curve(axes, method.split("/")[0], found, swept)
            if axes.containers:
                axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        _error_axis(row, figure)
    for axes in grid[-1]:
        axes.set(xlabel=_LABELS[swept], xscale="log" if swept == "noise" else "linear")
    picture.supxlabel(
        "(images); bars: 95% intervals of the mean; hollow: at least one run did not converge",
        fontsize=8,
    )
    return picture


def _curve(axes: Axes, name: str, found: Points, swept: str) -> None:
    colour, marker = _STYLES[name]
    x = np.array([noise if swept == "noise" else alpha for alpha, noise in found])
    errors = [[outcome.error for outcome in group] for group in found.values()]
    mean, low, high = np.maximum(np.transpose([mean_interval(each) for each in errors]), _FLOOR_E2)
    counts = sorted({min(map(len, errors)), max(map(len, errors))})
    label = f"{name} ({' to '.join(map(str, counts))})"
    style = {"color": colour, "marker": marker, "markersize": 5}
    bars = abs(mean - low), abs(high - mean)
    axes.errorbar(x, mean, bars, label=label, linewidth=1.2, elinewidth=0.6, **style)
    failed = [not all(outcome.converged for outcome in group) for group in found.values()]
    axes.plot(x[failed], mean[failed], linestyle="", markerfacecolor="white", zorder=3, **style)


def _error_axis(row: np.ndarray, figure: Figure) -> None:
    if next(figure.cases()).binary:
        one_pixel = 1 / phantoms.disc(figure.size).sum()
        row[0].set_yscale("symlog", linthresh=1e-3, linscale=0.5)
        row[0].set(ylabel="fraction of wrong pixels", ylim=(-one_pixel / 3, 0.6))
    else:
        row[0].set(ylabel="$E_2$", yscale="log")
        for axes in row:
            axes.axhline(PERFECT_E2, color="silver", linestyle=":", zorder=0)


def phase_diagram(figure: Figure, results: Results) -> Picture:
    """Colour the plane of alpha and noise by each EP algorithm's mean error."""
    (subject,) = figure.subjects
    binary = next(figure.cases()).binary
    norm = colors.SymLogNorm(1e-3, vmin=0, vmax=0.3) if binary else colors.LogNorm(1e-5, 1e-2)
    picture = Picture((10, 5.4), layout="constrained")
    grid = picture.subplots(2, len(figure.algorithms), sharex=True, sharey=True)
    panels = itertools.product(_TITLES, figure.algorithms)
    for (variant, algorithm), axes in zip(panels, grid.flat, strict=True):
        found = points(figure, results, subject, f"{algorithm}/{variant}")
        table = np.full((len(figure.noises), len(figure.alphas)), np.nan)
        for (alpha, noise), group in found.items():
            row, column = figure.noises.index(noise), figure.alphas.index(alpha)
            table[row, column] = np.mean([outcome.error for outcome in group])
            mark = "" if all(outcome.converged for outcome in group) else "*"
            text = f"{table[row, column]:.2g}{mark}\n({len(group)})"
            ink = "white" if norm(table[row, column]) > 0.6 else "black"
            size = 24 / max(3, *table.shape) ** 0.9
            axes.text(column, row, text, ha="center", va="center", color=ink, fontsize=size)
        cells = axes.imshow(table, norm=norm, cmap="YlGnBu", origin="lower", aspect="auto")
        axes.set_title(f"{algorithm}, {_TITLES[variant]}", fontsize=10)
        axes.set_xticks(range(len(figure.alphas)), figure.alphas, fontsize=8)
        axes.set_yticks(range(len(figure.noises)), figure.noises, fontsize=8)
        axes.set(xlabel=_LABELS["alpha"], ylabel=_LABELS["noise"])
        axes.label_outer()
    picture.colorbar(cells, ax=grid, label="fraction of wrong pixels" if binary else "$E_2$")
    picture.supxlabel(f"{subject}; (images); *: at least one run did not converge", fontsize=8)
    return picture


def gallery(figure: Figure, results: Results) -> Picture:
    """Show one CT slice by method and alpha, with a red title where it counts as perfect."""
    cases = [case for case in figure.cases() if (case.subject, case.image) == (GALLERY_SUBJECT, 0)]
    methods = [
        method
        for method in figure.methods
        if any(results.image(method, case) is not None for case in cases)
    ] or figure.methods
    picture = Picture((1.6 * len(methods), 1.9 * len(cases)), layout="constrained")
    grid = picture.subplots(len(cases), len(methods), squeeze=False)
    for (case, method), axes in zip(itertools.product(cases, methods), grid.flat, strict=True):
        axes.set_axis_off()
        if (image := results.image(method, case)) is not None:
            error = results.outcomes[method, case].error
            title = f"{method}\n$\\alpha$ = {case.alpha}, $E_2$ = {error:.1e}"
            axes.set_title(title, fontsize=7, color="tab:red" if error <= PERFECT_E2 else "black")
            axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    return picture


def gradient_histograms() -> Picture:
    """Plot the distribution of differences between neighbouring pixels of each CT slice."""
    picture = Picture((10, 3.4), layout="constrained")
    grid = picture.subplots(1, len(HEAD_SLICES), sharey=True)
    for number, axes in zip(HEAD_SLICES, grid, strict=True):
        for size in (HEAD_SIZE >> halvings for halvings in range(4)):
            image = np.where(phantoms.disc(size), head_slice(number, size), np.nan)
            steps = np.append(np.diff(image, axis=0), np.diff(image, axis=1))
            steps = steps[~np.isnan(steps)]
            steps = np.append(steps, -steps)
            density, borders = np.histogram(steps, np.linspace(-1, 1, 82), density=True)
            label = f"{size} x {size}: {steps.std():.3f}, {stats.kurtosis(steps, fisher=False):.0f}"
            axes.stairs(density, borders, label=label)
        axes.set(xlabel="difference", yscale="log", xlim=(-0.8, 0.8), ylim=(1e-3, 1e4))
        axes.set_title(f"head-{number}", fontsize=10)
        axes.legend(fontsize=7, title="size: std, kurtosis (Gaussian: 3)", title_fontsize=7)
    grid[0].set_ylabel("density")
    return picture
