"""The methods and points of each figure, in each mode."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .cases import HEAD_SLICES, Case
from .methods import CONVEX, DEFAULT, PAPER

MODES = ("tiny", "quick", "manual", "full")
GALLERY_SUBJECT = "head-100"


@dataclass(frozen=True)
class Figure:
    """A grid of cases, and the methods to run on each."""

    subjects: tuple[str, ...]
    size: int
    alphas: tuple[float, ...]
    noises: tuple[float, ...]
    algorithms: tuple[str, ...]
    baselines: tuple[str, ...]
    swept: tuple[str, ...]
    images: int = 1

    @property
    def methods(self) -> list[str]:
        """The baselines, then each EP algorithm with our defaults and as published."""
        variants = itertools.product((DEFAULT, PAPER), self.algorithms)
        return [*self.baselines, *(f"{algorithm}/{variant}" for variant, algorithm in variants)]

    def cases(self) -> Iterator[Case]:
        """Go through all the points for one image, then for the next."""
        grid = itertools.product(range(self.images), self.subjects, self.alphas, self.noises)
        for image, subject, alpha, noise in grid:
            yield Case(subject, self.size, alpha, noise, image)

    def shows(self, case: Case) -> bool:
        """Whether a case belongs in the plot. A single swept axis takes any value."""
        return (
            case.subject in self.subjects
            and case.size == self.size
            and case.image < self.images
            and (self.swept == ("alpha",) or case.alpha in self.alphas)
            and (self.swept == ("noise",) or case.noise in self.noises)
        )


def _steps(first: float, last: float, step: float) -> tuple[float, ...]:
    return tuple(round(first + k * step, 3) for k in range(round((last - first) / step) + 1))


_BINARY, _GREY = ("EP_BIN", "EP_INT"), ("EP_DIFF", "EP_INT")
_CONVEX, _WITH_BP = tuple(CONVEX), (*CONVEX, "BP", "BP-random")
_HEADS = tuple(f"head-{number}" for number in HEAD_SLICES)
_NOISES = (0.001, 0.003, 0.01, 0.03)
_PHASE_GRID = (0.125, 0.255, 0.4), (0.001, 0.01, 0.03)
# At 50 x 50, a step of 0.025 in alpha is one more parallel view for BP.
_BINARY_ALPHAS = _steps(0.05, 0.2, 0.025)

# fmt: off
_QUICK = {
    "binary-alpha": Figure(
        ("binary-3", "binary-6"), 50, _BINARY_ALPHAS, (0.0,), _BINARY, _WITH_BP, ("alpha",)),
    "binary-noise": Figure(
        ("binary-6",), 50, (0.255,), _NOISES, _BINARY, _WITH_BP, ("noise",)),
    "shepp-logan": Figure(
        ("shepp-logan",), 80, (0.15, 0.18, 0.2, 0.24), (0.0,), (*_GREY, "EP_SPARSE"), _CONVEX,
        ("alpha",)),
    "grey-noise": Figure(
        ("grey-6",), 50, (0.255,), _NOISES, _GREY, _CONVEX, ("noise",)),
    "ct-head": Figure(
        _HEADS, 100, (0.2, 0.42, 0.53), (0.0,), _GREY, _CONVEX, ("alpha",)),
    "binary-phase": Figure(
        ("binary-6",), 50, *_PHASE_GRID, (*_BINARY, "EP_SPARSE"), (), ("alpha", "noise")),
    "grey-phase": Figure(
        ("grey-6",), 50, *_PHASE_GRID, (*_GREY, "EP_SPARSE"), (), ("alpha", "noise")),
}
# fmt: on

_FULL_NOISES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.02, 0.03, 0.05, 0.1)
_FULL_PHASE = {"alphas": (0.075, 0.125, 0.175, 0.255, 0.325, 0.4, 0.5), "noises": _FULL_NOISES}
_FULL = {
    "binary-alpha": {"alphas": (*_BINARY_ALPHAS, 0.225, 0.255, 0.3, 0.35, 0.4)},
    "binary-noise": {"noises": _FULL_NOISES},
    "shepp-logan": {"alphas": (0.1, *_steps(0.12, 0.22, 0.01), 0.24, 0.3, 0.4, 0.5, 0.6)},
    "grey-noise": {"noises": _FULL_NOISES},
    "ct-head": {"alphas": (0.1, 0.2, 0.3, 0.36, 0.42, 0.48, 0.53, 0.6)},
    "binary-phase": _FULL_PHASE,
    "grey-phase": _FULL_PHASE,
}
_MANUAL_PHASE = {"alphas": (0.075, 0.125, 0.175, 0.255, 0.4), "noises": _NOISES, "images": 3}
_MANUAL = {
    "shepp-logan": {"alphas": (0.12, 0.15, 0.18, 0.2, 0.24)},
    "binary-phase": _MANUAL_PHASE,
    "grey-phase": _MANUAL_PHASE,
}
NAMES = tuple(_QUICK)


def figure(name: str, mode: str) -> Figure:
    """Return a figure's grid. Each mode's runs, but for the tiny one's, count towards the next."""
    quick = _QUICK[name]
    if mode == "full":
        return replace(quick, images=50, **_FULL[name])
    if mode == "manual":
        return replace(quick, **{"images": 10} | _MANUAL.get(name, {}))
    if mode == "tiny":
        last = {axis: getattr(quick, axis)[-1:] for axis in ("subjects", "alphas", "noises")}
        return replace(quick, size=16, **last)
    return quick
