"""From TomoPy's arguments to a volume's run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep import checks
from astra_ep.checks import OptionError, checked_value
from astra_ep.loading import opened
from astra_ep.options import DEFINITIONS, KEYWORDS, Options, check_algorithm, reject_unknown
from astra_ep.recipe import Recipe
from astra_ep.scans.angles import checked_theta
from astra_ep.volumes.projections import Projections, Rows, parallel_views
from astra_ep.volumes.report import Report
from astra_ep.volumes.run import Sink, VolumeRun
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.survey import teachers_for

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


class Request:
    """What TomoPy's arguments ask for, checked. Keywords are given directly or in ``options``.

    The data are `sinograms` of (slices, views, columns), and a slice has the shape `plane` by
    default. The volume has the `shape`, and `std` is the array for its error bars, if one is given.
    """

    def __init__(
        self,
        algorithm: Any,
        theta: Any,
        center: Any,
        sinograms: tuple[int, ...],
        plane: tuple[int, ...],
        kwargs: dict[str, Any],
    ) -> None:
        if getattr(algorithm, "__module__", None) == f"{__package__}.callables":
            algorithm = algorithm.__name__.upper()
        algorithm, keywords = check_algorithm(algorithm), _merged(kwargs)
        self._foreign = [name for name in FOREIGN if keywords.pop(name, None) is not None]
        ours = ["num_gridx", "num_gridy", "num_iter", "std", "calibration", *DEFINITIONS]
        reject_unknown(keywords, ours, KEYWORDS)
        count, views, columns = sinograms
        sides = zip(("num_gridx", "num_gridy"), plane, strict=True)
        self.shape = count, *(whole_number(n, keywords.pop(n, None), 1, side) for n, side in sides)
        self._iterations = whole_number("num_iter", keywords.pop("num_iter", None))
        self.std = std = keywords.pop("std", None)
        if std is not None and not (
            isinstance(std, np.ndarray) and std.dtype.kind == "f" and std.flags.writeable
        ):
            raise OptionError(f"std must be a float array to fill; got {checks.describe(std)}.")
        a_dict = checks.instance(dict | None, "a dict to fill")
        self.calibration = checked_value("calibration", a_dict, keywords.pop("calibration", None))
        keywords["reference"] = opened(keywords.get("reference"))
        self.recipe = Recipe(algorithm, Options(**keywords))
        self._views = parallel_views(checked_theta(theta, views), count, columns, self.shape[1:])
        self._centers = _checked_centers(center, count, columns)

    def check_shapes(self, start: Any, total: int) -> None:
        """Raise unless the `start` suits the volume, and `std` one of `total` slices."""
        if start is not None and np.shape(start) != self.shape:
            raise ValueError(
                "init_recon must have the shape (slices, num_gridx, num_gridy), here "
                f"{self.shape}; got {np.shape(start)}."
            )
        if self.std is not None and self.std.shape != (shape := (total, *self.shape[1:])):
            raise ValueError(f"std must have the volume's shape {shape}; got {self.std.shape}.")

    def fill(
        self,
        data: Rows,
        start: Any,
        mean: np.ndarray,
        first: int = 0,
        client: Any = None,
        share: Any = False,
    ) -> Report:
        """Reconstruct into `mean` and `std`. The latter, and messages, count from slice `first`."""
        recipe, names = self.recipe, range(first, first + len(mean))
        teachers, report = teachers_for(share, names), Report(names)
        if start is not None and any(np.min(plane) != np.max(plane) for plane in start):
            # A copy, as it may be `mean`. An earlier run's lost slices are NaN.
            recipe = recipe.changed(initial=np.where(np.isnan(start), 0, start))
        source = Projections(data, self._views, recipe.options, self._centers, names=names)
        volume = VolumeRun(source, recipe, client, teachers)
        if foreign := ", ".join(self._foreign):
            hints = "".join(_INSTEAD.get(name, "") for name in self._foreign)
            text = f"{recipe.algorithm} ignores {foreign}, meant for other algorithms.{hints}"
            warnings.warn(text, stacklevel=3)

        def place(finished: Slice) -> None:
            mean[finished.index] = finished.mean
            if self.std is not None:
                self.std[first + finished.index] = finished.std
            report.add(finished)

        volume.run(Sink(place), self._iterations)
        report.check_mask()
        if self.calibration is not None:
            self.calibration.update(report.calibration)
        return report


def whole_number(name: str, value: Any, least: int = 0, default: int = 0) -> int:
    """Return an argument that counts something, or the default for None."""
    return default if value is None else checked_value(name, checks.integer(least), value)


def _merged(kwargs: dict[str, Any]) -> dict[str, Any]:
    direct = dict(kwargs)
    nested = direct.pop("options", None)
    nested = {} if nested is None else nested
    keywords = checked_value("options", checks.instance(Mapping, "a dict", dict), nested)
    if twice := sorted((keywords.keys() & direct.keys()) - set(FOREIGN)):
        raise OptionError(f"{twice[0]} is given both as a keyword and in options. Give only one.")
    return keywords | direct


def _checked_centers(center: Any, count: int, columns: int) -> list[float]:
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
