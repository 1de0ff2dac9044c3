"""The arguments that the public functions share, checked."""

from __future__ import annotations

import hashlib
import math
import numbers
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import astra
import numpy as np
from scipy import sparse

import astra_ep
from astra_ep import checks
from astra_ep.checks import OptionError, checked_value
from astra_ep.display import printable
from astra_ep.geometry.projector import identify
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator, views_of_projector
from astra_ep.loading import opened
from astra_ep.operators import Operator, StoredOperator
from astra_ep.options import Options, check_algorithm
from astra_ep.recipe import Recipe
from astra_ep.runtime.code import CODE
from astra_ep.scans.keywords import Keywords
from astra_ep.scans.scan import Scan
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.solver import VolumeSolver
from astra_ep.volumes.stack_result import StackResult
from astra_ep.volumes.store import fingerprint
from astra_ep.volumes.survey import teachers_for

# These change how a run goes, but not what it gives.
_INCIDENTAL = ("progress", "threads", "memory_budget", "callback")


class Problem:
    """A `scan`, or `data` with their `operator`, and the `recipe` to run on them.

    One that has `views` is a volume, and goes through the driver of slabs.
    """

    def __init__(
        self,
        sinogram: Any,
        operator: Any = None,
        algorithm: str = "EP_DIFF",
        *,
        iterations: int = 0,
        shape: Any = None,
        box: Any = None,
        share_parameters: bool | int = False,
        client: Any = None,
        **keywords: Any,
    ) -> None:
        self.scan = scan = sinogram if isinstance(sinogram, Scan) else None
        if scan and isinstance(operator, str):
            operator, algorithm = None, operator
        for name in keywords.keys() & {each.name for each in fields(Keywords)}:
            raise OptionError(f"{name} describes a scan; give it to read_scan.")
        if keywords.get("reference") is not None:
            keywords["reference"] = _reference(opened(keywords["reference"]), scan)
        self.recipe = Recipe(check_algorithm(algorithm), Options(**keywords))
        for name in ("blur", "smoothing"):  # they are stated in unbinned pixels
            if scan and (width := getattr(self.recipe.options, name)):
                self.recipe = self.recipe.changed(**{name: width / scan.factor})
        if scan and scan.smoothing and keywords.get("smoothing") is None:
            keywords["smoothing"] = scan.smoothing
            self.recipe = self.recipe.changed(smoothing=scan.smoothing)
        self.iterations = checked_value("iterations", checks.integer(0), iterations)
        self.data, self.client, self._layout = sinogram, client, scan.layout if scan else {}
        if scan is None:
            self.operator = self._operator(operator, shape, box)
        elif operator is None and shape is None:
            self.operator = VolumeOperator(scan.geometry)
        else:
            raise ValueError("A scan brings its geometry; omit operator and shape.")
        padding = self._layout.get("padding", (0, 0))
        self.recipe = self.recipe.boxed(box, self.operator.image_shape, padding)
        self.views = self.operator.views if isinstance(self.operator, VolumeOperator) else None
        self._given = {"share_parameters": share_parameters, **keywords}
        if box is not None:
            spans = zip(self.recipe.box, padding, strict=True)
            self._given["box"] = [[span.start - pad, span.stop - pad] for span, pad in spans]
        if self.views is None:
            if client is not None or share_parameters is not False:
                name = "share_parameters" if client is None else "client"
                raise ValueError(f"{name}: it needs a 3D geometry, but got one problem; omit it")
            return
        if client is not None and self.recipe.options.callback:
            raise ValueError("callback: it cannot follow a volume on a cluster; omit it, or client")
        self.data = scan or _shaped(sinogram, self.views.data_shape)
        names = self._layout.get("names", range(self.views.shape[0]))
        self._teachers = teachers_for(share_parameters, names, scan.central_slice if scan else None)

    def volume(self) -> VolumeSolver:
        """Return the driver of a volume."""
        assert self.views is not None
        source = Projections(self.data, self.views, self.recipe.options, **self._layout)
        return VolumeSolver(source, self.recipe, self.client, self._teachers)

    def projections(self) -> Projections:
        """Return the data as a volume's, without hidden slices. A slice is one voxel thick."""
        views, data = self.operator.views, self.data
        if not isinstance(views, Views):
            raise ValueError("operator: it has no geometry; give an ASTRA projector in its place")
        if self.views is None:
            data = _shaped(data, self.operator.data_shape)[None]
        options = replace(self.recipe.options, extend_grid=False)
        return Projections(data, views, options, **self._layout)

    @property
    def settings(self) -> dict[str, Any]:
        """All that shapes the result, apart from the data, as JSON can hold it."""
        return {
            "version": astra_ep.__version__,
            "algorithm": self.recipe.algorithm,
            "iterations": self.iterations,
            **(self.scan.settings if self.scan else {}),
            **{key: _recorded(each) for key, each in self._given.items() if key not in _INCIDENTAL},
        }

    @property
    def about(self) -> dict[str, Any]:
        """What the files of a scan's result say of the run."""
        assert self.scan is not None
        return {
            "options": {**self.settings, "code": CODE, "scan": str(self.scan.source.path)},
            "rows": self.scan.rows,
            "theta": self.scan.theta.tolist(),
            "findings": list(map(printable, self.scan.notes)),
        }

    def described(self, result: StackResult) -> StackResult:
        """Return a volume's result with what its scan tells."""
        if self.scan is None:
            return result
        return result.changed(
            notes=(*self.about["findings"], *result.notes),
            voxel_size=self.scan.voxel_size,
            value_unit=self.scan.value_unit,
            _about=self.about | result._about,
            _inputs=tuple(self.scan.source.snapshot),
        )

    def _operator(self, operator: Any, shape: Any, box: Any) -> Operator:
        if operator is None:
            hint = "; read_scan opens a file" * isinstance(self.data, (str, Path))
            raise TypeError(f"operator: it is needed, unless the first argument is a scan{hint}")
        sinogram_shape = checked_value("sinogram", checks.array, self.data).shape
        if shape is not None:
            shape = checked_value("shape", _image_shape, shape)
        if sparse.issparse(operator):
            operator = _from_matrix(operator, shape, sinogram_shape)
        elif not isinstance(operator, Operator):
            operator = _from_projector(operator, self.recipe, box)
        if shape not in (None, operator.image_shape):
            raise ValueError(f"shape is {shape}, but the operator's is {operator.image_shape}.")
        return operator


def _reference(earlier: Any, scan: Scan | None) -> tuple[Any, Any]:
    """Return an earlier image and its standard deviation, on a scan's grid and in its units."""
    pair = Options(reference=earlier).reference
    assert pair is not None
    if not np.isfinite(pair[0]).all():
        raise OptionError("reference: expected finite values, got NaN or infinity; fill them in")
    if scan is None:
        return pair
    factor, unit = 1.0, getattr(earlier, "value_unit", scan.value_unit)
    if unit is None and scan.value_unit and scan.voxel_size:  # it is per voxel
        factor = 1 / scan.voxel_size.sides[-1]
    elif unit != scan.value_unit:
        raise OptionError(
            f"reference: its values are in {unit}, and this scan's are "
            f"{'in ' + scan.value_unit if scan.value_unit else 'per voxel'}; give both the same "
            "pixel size"
        )
    slices, *plane = scan.geometry.shape
    padding = scan.layout.get("padding", (0, 0))
    shape = slices, *(side - 2 * pad for side, pad in zip(plane, padding, strict=True))
    if np.shape(pair[0]) not in (shape, shape[1:]):
        raise OptionError(
            f"reference: expected the result's shape {shape}, got {np.shape(pair[0])}; use the "
            "same binning and slices for both scans, and no box for the earlier one"
        )
    pads = (0, 0), *((pad, pad) for pad in padding)
    mean, std = (np.pad(np.broadcast_to(factor * x, shape), pads, "edge") for x in pair)
    return mean, std


def _shaped(sinogram: Any, shape: tuple[int, ...]) -> np.ndarray:
    data = np.asanyarray(sinogram)
    if data.shape not in (shape, (math.prod(shape),)):
        swapped = data.shape == (shape[1], shape[0], *shape[2:])
        hint = "; its first two axes look exchanged" if swapped else ""
        axes = ", ".join(("rows", "views", "columns")[-len(shape) :])
        raise ValueError(f"sinogram: expected ({axes}) = {shape}, got {data.shape}{hint}")
    return np.ma.filled(data.astype(np.float32, copy=False), np.nan).reshape(shape)


def _recorded(value: Any) -> Any:
    """Return a value as JSON can hold it, with a fingerprint in place of an array or an object."""
    if isinstance(value, (list, tuple)):
        return [_recorded(item) for item in value]
    if isinstance(value, np.ndarray):
        return f"image {fingerprint(value)}"
    if isinstance(value, (str, Path)):
        stored = str(value).lower().endswith(".npz") and Path(value).is_file()
        return f"file {fingerprint(np.fromfile(value, np.uint8))}" if stored else str(value)
    if value is None or isinstance(value, numbers.Real):
        return str(value) if value and not math.isfinite(value) else np.asarray(value).tolist()
    with np.printoptions(threshold=sys.maxsize):
        return f"{type(value).__name__} {hashlib.sha256(ascii(value).encode()).hexdigest()[:16]}"


def _image_shape(value: Any) -> tuple[int, ...]:
    if np.shape(value) not in ((2,), (3,)):
        raise checks.UnsuitableError("a pair (rows, columns), or (slices, rows, columns)")
    return tuple(map(checks.integer(1), value))


def _from_matrix(
    matrix: Any, shape: tuple[int, ...] | None, sinogram_shape: tuple[int, ...]
) -> StoredOperator:
    rays, pixels = matrix.shape
    if shape is None or math.prod(shape) != pixels:
        raise ValueError(
            f"A matrix with {pixels} columns needs shape=(rows, columns) with that many pixels; "
            f"got shape={shape}."
        )
    if math.prod(sinogram_shape) != rays or not 1 <= len(sinogram_shape) <= len(shape):
        raise ValueError(
            f"sinogram has shape {sinogram_shape}, but the matrix has {rays} rows. Give one value "
            "for each row, flat or as (views, detectors)."
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"The matrix must hold real numbers; got {matrix.dtype}.")
    operator = StoredOperator.from_matrix(matrix, shape, sinogram_shape)
    if not np.isfinite(operator.values).all():
        raise ValueError("The matrix holds NaN or infinity; every entry must be finite.")
    if not operator.values.size:
        raise ValueError(
            "The matrix is all zeros, as ASTRA's matrix of a cuda projector is. Pass the "
            "projector's id instead."
        )
    return operator


def _from_projector(operator: Any, recipe: Recipe, box: Any) -> Operator:
    projector_id = operator.proj_id if isinstance(operator, astra.OpTomo) else operator
    if not isinstance(projector_id, numbers.Integral):
        raise TypeError(
            "operator must be an ASTRA projector id, an astra.OpTomo or a SciPy sparse matrix; "
            f"got {checks.describe(operator)}."
        )
    if views := views_of_projector(int(projector_id)):
        return VolumeOperator(views)
    projector = identify(int(projector_id))
    return recipe.boxed(box, projector.image_shape).operator(projector)
