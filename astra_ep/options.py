"""Every option, defined once: its two spellings, its check, its default and its help text."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep import checks
from astra_ep.checks import OptionError, checked_value
from astra_ep.measurement import Flaw
from astra_ep.measurement.calibration import NAMES as FLAWS
from astra_ep.measurement.calibration.known import Known
from astra_ep.runtime.memory import default_budget

ALGORITHMS = ("EP_INT", "EP_SPARSE", "EP_BIN", "EP_DIFF")
PAIR_PRIORS = ("none", "laplacian", "spike-slab", "adaptive")


@dataclass(frozen=True)
class Definition:
    """What there is to know about one option, apart from its Python keyword."""

    astra_names: tuple[str, ...]
    check: checks.Check
    meaning: str
    omitted: str

    @property
    def help(self) -> str:
        """Its meaning and its default."""
        return f"{self.meaning} Default: {self.omitted}."


def _option(
    check: checks.Check, meaning: str, omitted: str, default: Any = None, astra: str | None = None
) -> Any:
    """Define a field. Its names in `astra` are by default one: its keyword in CamelCase."""
    return field(default=default, metadata={"entry": (astra, check, meaning, omitted)})


def _definition(option: Field[Any]) -> Definition:
    astra, check, meaning, omitted = option.metadata["entry"]
    names = option.name.title().replace("_", "") if astra is None else astra
    return Definition(tuple(names.split()), check, meaning, omitted)


def _pair_prior(value: Any) -> Any:
    if isinstance(value, (str, os.PathLike)) and str(value).lower().endswith(".npz"):
        if not Path(value).is_file():
            raise checks.UnsuitableError("the path of a fitted prior's file that exists")
        from astra_ep.priors import FittedPrior

        return FittedPrior.load(value)
    name = str(value) if isinstance(value, os.PathLike) else value
    return checks.choice(PAIR_PRIORS, "a prior object, or a fitted prior's .npz file")(name)


def _calibrate(value: Any) -> str | tuple[Any, ...] | Known:
    if isinstance(value, Mapping | Known):
        return value if isinstance(value, Known) else Known.of(value)
    if isinstance(value, (list, tuple)) and all(isinstance(each, Flaw) for each in value):
        return tuple(value)
    if isinstance(value, (list, tuple)) and all(isinstance(each, str) for each in value):
        value = "+".join(value)
    words = {word.strip() for word in value.lower().split("+")} if isinstance(value, str) else set()
    if words in ({"auto"}, {"none"}):
        return words.pop()
    if words and words <= set(FLAWS):
        return "+".join(name for name in FLAWS if name in words)
    raise checks.UnsuitableError(
        f"'auto', 'none', some of {', '.join(map(repr, FLAWS))} joined by '+', an earlier "
        "Result.calibration, or a list of astra_ep.measurement.Flaw objects"
    )


def _reference(value: Any) -> tuple[Any, Any]:
    """Return an image and its standard deviation, which an array leaves unknown."""
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) >= 2:
        return value
    if isinstance(getattr(value, "std", None), np.ndarray):
        return value.mean, np.nan_to_num(value.std)
    if np.ndim(image := checks.array(value)) == 0:
        raise checks.UnsuitableError("a Result, or an image")
    return image, 0.0


_positive = checks.number("a number above 0", lambda value: value > 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The checked options of one reconstruction. None stands for an omitted option.

    Scalars and choices are checked here; the solver checks arrays against the geometry.
    `DEFINITIONS` holds the meaning of each field.
    """

    bounds: tuple[Any, Any] | None = _option(
        checks.bounds,
        "Range of the pixel values, for the whole image or pixel by pixel; may be infinite.",
        "0, and no top; EP_SPARSE and the preset take one from the data",
        astra="MinConstraint MaxConstraint MinConstraintId MaxConstraintId",
    )
    mask: np.ndarray | None = _option(
        checks.array,
        "Image that is 0 at pixels to leave out. They count as empty.",
        "all pixels",
        astra="ReconstructionMaskId",
    )
    ray_mask: np.ndarray | None = _option(
        checks.array, "Sinogram that is 0 at rays to leave out.", "all rays", astra="SinogramMaskId"
    )
    weights: np.ndarray | None = _option(
        checks.array,
        "Sinogram of the rays' relative precisions (inverse variances).",
        "equal",
        astra="WeightsId",
    )
    noise_model: str | None = _option(
        checks.choice(("gaussian", "transmission", "emission", "multiplicative")),
        "How the noise depends on the signal: 'gaussian', 'transmission', 'emission' or "
        "'multiplicative'.",
        "'gaussian'; 'emission' where the data show the noise of counts; in a volume or from "
        "dense views, a law that the residual shows",
    )
    noise_std: float | None = _option(
        checks.number("a number, 0 or more", lambda value: value >= 0),
        "Standard deviation of the noise in the sinogram's units; 0 means noiseless.",
        "learned",
    )
    robust: bool = _option(
        checks.flag,
        "Whether outlying rays, such as dead columns and zingers, get less weight, and bad views "
        "are left out.",
        "True; the preset has no such rule",
        True,
    )
    noiseless_trial: bool = _option(
        checks.flag,
        "Whether a slice whose data show no noise may be tried as noiseless.",
        "True",
        True,
    )
    calibrate: str | tuple[Any, ...] | Known = _option(
        _calibrate,
        "Flaws of the scan to learn: 'rings', 'drift', 'scatter', 'hardening', 'axis' and "
        "'shifts', joined by '+'; 'auto' or 'none'. In Python also a result's calibration, or a "
        "list of flaw objects.",
        "'auto': those that the data give evidence of",
        "auto",
    )
    couple_slices: bool | None = _option(
        checks.flag,
        "Whether the prior joins the neighbouring slices of a volume.",
        "as far as the data show them to be alike",
    )
    extend_grid: bool | None = _option(
        checks.flag,
        "Whether hidden voxels around the grid hold what the rays cross there.",
        "where the data show the object to go on",
    )
    error_bars: str | None = _option(
        checks.choice(("calibrated", "posterior", "none")),
        "'calibrated' to predict the true error, 'posterior' for EP's own variances, or 'none' "
        "to skip most of their cost.",
        "'calibrated'; 'posterior' under the preset",
    )
    blur: float | None = _option(
        _positive,
        "Standard deviation of the detector's blur, in its pixels. It is then part of the model, "
        "and the image is sharp.",
        "none is undone; error bars span what even the sharpest edges show",
    )
    smoothing: float | None = _option(
        _positive,
        "The same for a filter that the data and their noise have been through, which is not "
        "undone. Error bars reach from soft edges to sharp ones, and flaws need more evidence.",
        "that of Paganin's filter, if it is applied",
    )
    grey_levels: tuple[float, ...] | None = _option(
        checks.levels, "The values that a pixel can take, for EP_BIN.", "learned"
    )
    num_levels: int | None = _option(checks.integer(2), "How many grey levels EP_BIN learns.", "2")
    outline: bool | None = _option(
        checks.flag,
        "Whether EP_BIN takes the object for a cylinder, if its shadows fit one. It may then scale "
        "the data down by up to a tenth.",
        "over a limited arc, if a trial bears it out",
    )
    pixel_prior: Any = _option(
        checks.choice(("interval", "sparse", "binary"), "a prior object"),
        "Prior on each pixel: 'interval', 'sparse', 'binary' or a prior object.",
        "the algorithm's",
    )
    pair_prior: Any = _option(
        _pair_prior,
        "Prior on differences of neighbours: 'none', 'laplacian', 'spike-slab', 'adaptive', "
        "a prior object, or the path of a fitted prior's .npz file.",
        "the algorithm's",
    )
    strength: float = _option(
        _positive, "Factor on the learned smoothing; above 1 is smoother.", "1", 1.0
    )
    preset: str | None = _option(
        checks.choice(("paper",)),
        "'paper' runs the paper's priors and learning rules, with exact variances.",
        "none",
    )
    engine: str | None = _option(
        checks.choice(("dense", "exact", "scalable", "lean")),
        "How means and variances are computed: 'dense', 'exact', or 'scalable', which is "
        "iterative and also called 'lean'.",
        "chosen by cost",
    )
    coarse_start: bool | None = _option(
        checks.flag, "Whether to start on a coarser grid.", "where it pays"
    )
    damping: float | None = _option(
        checks.number("a number from 0 to below 1", lambda value: 0 <= value < 1),
        "Weight on the old value in each update, from 0 to below 1.",
        "suited to the prior",
    )
    tolerance: float | None = _option(
        _positive,
        "Movement in an iteration, in standard deviations, at which the run has converged.",
        "0.15; 0.2 from dense views; 0.3 above half a million voxels; 0.1 over a wedge, and for "
        "other priors on a slice",
    )
    max_iterations: int | None = _option(
        checks.integer(1),
        "Iterations after which a run to convergence gives up, with a warning.",
        "300",
    )
    seed: int = _option(checks.integer(0), "Seed of random probes and samples.", "0", 0)
    progress: bool | None = _option(
        checks.flag, "Whether to show a progress bar.", "on long runs in a terminal"
    )
    threads: int | None = _option(checks.integer(1), "Most threads to use.", "all usable cores")
    memory_budget: float | None = _option(
        _positive,
        "Memory in GiB that a reconstruction may plan on; a larger volume is cut into slabs.",
        "half the machine's memory",
    )
    reference: tuple[Any, Any] | None = _option(
        _reference,
        "An earlier image of the same sample, which helps as far as the data agree with it: a "
        "result, its file, or an array.",
        "none",
        astra="ReferenceDataId",
    )
    initial: np.ndarray | None = _option(checks.array, "Image to start from.", "none", astra="")
    parameters: dict[str, Any] | None = _option(
        checks.instance(Mapping, "a dict such as Result.parameters", dict),
        "Learned values to hold fixed, from the parameters of an earlier result.",
        "all learned",
        astra="",
    )
    callback: Callable[..., Any] | None = _option(
        checks.instance(Callable, "a function of (record, mean)"),
        "Called after each iteration with its record and the current mean image.",
        "none",
        astra="",
    )
    transforms: tuple[Any, ...] = _option(
        checks.instance((list, tuple), "a list of prior objects", tuple),
        "Priors on sparse linear transforms of the pixels.",
        "none",
        (),
        astra="",
    )

    def __new__(cls, **keywords: Any) -> Options:
        reject_unknown(keywords, DEFINITIONS, aliases=KEYWORDS)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is not None:
                value = checked_value(_both_names(entry.name), DEFINITIONS[entry.name].check, value)
            object.__setattr__(self, entry.name, entry.default if value is None else value)
        if self.grey_levels and self.num_levels not in (None, len(self.grey_levels)):
            raise OptionError(
                f"{_both_names('num_levels')} is {self.num_levels}, but "
                f"{_both_names('grey_levels')} lists {len(self.grey_levels)}. Give only one."
            )

    @property
    def memory_bytes(self) -> int:
        """The memory budget in bytes."""
        if self.memory_budget is None:
            return default_budget()
        return int(self.memory_budget * 2**30)


#: Each option's definition by its Python keyword, and each keyword by its ASTRA names.
DEFINITIONS = {option.name: _definition(option) for option in fields(Options)}
KEYWORDS = {name: keyword for keyword, entry in DEFINITIONS.items() for name in entry.astra_names}


def reject_unknown(
    names: Iterable[str], known: Iterable[str], aliases: Mapping[str, str] | None = None
) -> None:
    """Raise OptionError for a name that is not known, suggesting the nearest one.

    `aliases` leads from other spellings to known names, for the suggestion only.
    """
    known = list(known)
    for name in names:
        if name not in known:
            hint = checks.suggestion((aliases or {}).get(name, name), known)
            raise OptionError(f"Unknown option {name!a}.{hint} The options are {', '.join(known)}.")


def check_algorithm(name: object) -> str:
    """Return `name` if it is one of `ALGORITHMS`; raise OptionError otherwise."""
    return checked_value("algorithm", checks.choice(ALGORITHMS), name)


def help_text(astra: bool) -> str:
    """Return a paragraph on each option, under its ASTRA names or under its Python keyword."""
    paragraphs = []
    for keyword, entry in DEFINITIONS.items():
        if title := ", ".join(entry.astra_names) if astra else keyword:
            paragraphs.append(help_paragraph(title, entry.help))
    return "\n".join(paragraphs)


def respelled(text: str, as_flags: bool) -> str:
    """Turn advice such as ``calibrate='none'`` into ASTRA's spelling, or the command's."""

    def spelled(match: re.Match[str]) -> str:
        keyword, value = match.groups()
        if not (keyword in DEFINITIONS and DEFINITIONS[keyword].astra_names):
            return match[0]
        if not as_flags:
            first = value.strip("(").split(",")[0]  # of a pair of bounds
            return f"{DEFINITIONS[keyword].astra_names[0]}={first}"
        flag, plain = keyword.replace("_", "-"), re.sub(r"None|[() ']", "", value)
        return {"True": f"--{flag}", "False": f"--no-{flag}"}.get(value, f"--{flag} {plain}")

    return re.sub(r"\b([a-z_]+)=('[^']*'|\([^)]*\)|\w+)", spelled, text)


def help_paragraph(title: str, text: str) -> str:
    """Return one entry of a help text."""
    return f"{title}\n{textwrap.indent(textwrap.fill(text, 76), '    ')}"


def _both_names(keyword: str) -> str:
    names = DEFINITIONS[keyword].astra_names[:2]
    return f"{keyword} ({', '.join(names)})" if names else keyword
