"""From TomoPy's arguments to what a volume needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep import checks
from astra_ep.checks import OptionError, checked_value
from astra_ep.options import DEFINITIONS, KEYWORDS, Options, check_algorithm, reject_unknown
from astra_ep.recipe import Recipe
from astra_ep.scans.angles import checked_theta

#: The keywords of TomoPy's own algorithms and of its wrappers, which mean nothing here.
FOREIGN = (
    *("filter_name", "filter_par", "reg_par", "reg_data", "num_block", "ind_block"),
    *("accelerated", "pool_size", "interpolation", "device", "grid_size", "block_size"),
    *("method", "proj_type", "gpu_list", "extra_options", "lpmethod", "interp_type"),
)
_INSTEAD = {
    "reg_par": " EP learns how much to smooth, and strength scales that.",
    "extra_options": " Give bounds and other options by their Python keywords.",
}


@dataclass(frozen=True)
class Request:
    """What TomoPy's keywords ask for: a slice's `shape`, and the array for the `std` if given."""

    recipe: Recipe
    theta: np.ndarray
    iterations: int
    shape: tuple[int, int]
    std: np.ndarray | None
    ignored: UserWarning | None
    calibration: dict[str, Any] | None = None  # to fill

    @classmethod
    def parse(
        cls,
        algorithm: Any,
        theta: Any,
        sinogram: tuple[int, int],
        grid: tuple[int, ...],
        kwargs: dict[str, Any],
    ) -> Request:
        """Check the keywords, given directly or in `options`. `sinogram` and `grid` are shapes."""
        if getattr(algorithm, "__module__", None) == f"{__package__}.callables":
            algorithm = algorithm.__name__.upper()
        algorithm, keywords = check_algorithm(algorithm), _merged(kwargs)
        ignored = None
        if foreign := [name for name in FOREIGN if keywords.pop(name, None) is not None]:
            ignored = UserWarning(
                f"{algorithm} ignores {', '.join(foreign)}, meant for other algorithms."
                + "".join(_INSTEAD.get(name, "") for name in foreign)
            )
        ours = ["num_gridx", "num_gridy", "num_iter", "std", "calibration", *DEFINITIONS]
        reject_unknown(keywords, ours, KEYWORDS)

        def whole(name: str, least: int, default: int) -> int:
            value = keywords.pop(name, None)
            return default if value is None else checked_value(name, checks.integer(least), value)

        shape = whole("num_gridx", 1, grid[0]), whole("num_gridy", 1, grid[1])
        iterations, std = whole("num_iter", 0, 0), keywords.pop("std", None)
        if std is not None and not (
            isinstance(std, np.ndarray) and std.dtype.kind == "f" and std.flags.writeable
        ):
            raise OptionError(f"std must be a float array to fill; got {checks.describe(std)}.")
        calibration = keywords.pop("calibration", None)
        if not isinstance(calibration, dict | None):
            raise OptionError(
                f"calibration must be a dict to fill; got {checks.describe(calibration)}."
            )
        recipe = Recipe(algorithm, Options(**keywords))
        return cls(
            recipe, checked_theta(theta, sinogram[0]), iterations, shape, std, ignored, calibration
        )

    def check_std(self, count: int) -> None:
        """Raise unless the array for the std, if any, suits a volume of `count` slices."""
        if self.std is not None and self.std.shape != (shape := (count, *self.shape)):
            raise ValueError(f"std must have the volume's shape {shape}; got {self.std.shape}.")


def _merged(kwargs: dict[str, Any]) -> dict[str, Any]:
    direct = dict(kwargs)
    nested = direct.pop("options", None)
    nested = {} if nested is None else nested
    keywords = checked_value("options", checks.instance(Mapping, "a dict", dict), nested)
    if twice := sorted((keywords.keys() & direct.keys()) - set(FOREIGN)):
        raise OptionError(f"{twice[0]} is given both as a keyword and in options. Give only one.")
    return keywords | direct


def checked_centers(center: Any, count: int, columns: int) -> list[float]:
    """Return the rotation axis of each of `count` slices."""
    values = np.ravel(
        checked_value("center", checks.array, columns / 2 if center is None else center)
    )
    if values.size not in (1, count) or not np.all((values >= 0) & (values <= columns)):
        raise ValueError(
            f"center must be on the detector (0 to {columns}), as one number or one for each of "
            f"the {count} slices; got {checks.describe(values)}."
        )
    return np.broadcast_to(values, count).astype(float).tolist()
