"""ASTRA's 2D CPU projectors, described by value so that no ASTRA object has to stay alive."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import astra
import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry import supersampling
from astra_ep.operators import StoredOperator

Geometry = dict[str, Any]

_PARALLEL_KERNELS = ("linear", "line", "strip", "distance_driven")
#: The CPU kernels of each projection geometry; the first is the default.
KERNELS = {
    "parallel": _PARALLEL_KERNELS,
    "parallel_vec": _PARALLEL_KERNELS,
    "fanflat": ("line_fanflat", "strip_fanflat"),
    "fanflat_vec": ("line_fanflat",),
    "sparse_matrix": ("sparse_matrix",),
}


@dataclass(frozen=True, eq=False)
class Projector:
    """Two ASTRA geometries and the name of a CPU kernel. Make one with `Projector.create`.

    Each detector measures the mean of `rays_per_detector` rays, spread evenly over its width.
    """

    proj_geom: Geometry
    vol_geom: Geometry
    kernel: str
    rays_per_detector: int = 1

    @classmethod
    def create(cls, proj_geom: Geometry, vol_geom: Geometry, kernel: str | None) -> Projector:
        """Check and copy the geometries. Without a kernel, take the geometry's default."""
        if proj_geom["type"] == "sparse matrix":  # as ASTRA 2.3 hands it back
            proj_geom = proj_geom | {"type": "sparse_matrix"}
        kind = checked_value("proj_geom['type']", checks.choice(tuple(KERNELS)), proj_geom["type"])
        name = f"The kernel of a {kind} geometry"
        kernel = checked_value(name, checks.choice(KERNELS[kind]), kernel or KERNELS[kind][0])
        if "GridSliceCount" in vol_geom:
            raise ValueError("vol_geom is 3D; a 2D projection geometry needs a 2D one.")
        projector = cls(copy.deepcopy(proj_geom), copy.deepcopy(vol_geom), str(kernel))
        if kind != "sparse_matrix":
            projector._check_rays_and_pixels()
        return projector

    def _check_rays_and_pixels(self) -> None:
        views = np.asarray(self.proj_geom[self._views_key], float)
        if not (views.size and np.isfinite(views).all()):
            raise ValueError(f"proj_geom['{self._views_key}'] must hold finite numbers.")
        if views.ndim == 1 and abs(views).max() > 1e6:  # ASTRA unwinds angles a turn at a time
            raise ValueError(f"proj_geom has the angle {abs(views).max():g}; expected radians.")
        (left, right), (bottom, top) = window(self.vol_geom, "X"), window(self.vol_geom, "Y")
        width, height = (right - left) / self.image_shape[1], (top - bottom) / self.image_shape[0]
        if not abs(width - height) < 1e-4 * width:
            raise ValueError(
                f"The pixels are {width:g} wide and {height:g} high, and ASTRA's ray lengths are "
                "right only for square pixels. Give vol_geom a window with the grid's proportions."
            )

    @property
    def image_shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return int(self.vol_geom["GridRowCount"]), int(self.vol_geom["GridColCount"])

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """Views and detectors."""
        return len(self.proj_geom[self._views_key]), int(self.proj_geom["DetectorCount"])

    @property
    def ray_count(self) -> int:
        return math.prod(self.sinogram_shape)

    @property
    def _views_key(self) -> str:
        return "Vectors" if "Vectors" in self.proj_geom else "ProjectionAngles"

    def view(self, index: int) -> Projector:
        """Return the projector of one view."""
        one = np.asarray(self.proj_geom[self._views_key])[index : index + 1]
        return replace(self, proj_geom=self.proj_geom | {self._views_key: one})

    def supersampled(self, rays_per_detector: int) -> Projector:
        """Return the projector with ASTRA's ``DetectorSuperSampling``."""
        return replace(self, rays_per_detector=rays_per_detector)

    @property
    def _ray_geom(self) -> Geometry:
        """The projection geometry that has a detector for each ray."""
        if (count := self.rays_per_detector) == 1:
            return self.proj_geom
        geometry = self.proj_geom | {"DetectorCount": count * self.sinogram_shape[1]}
        if "Vectors" in geometry:
            return geometry | {
                "Vectors": np.divide(geometry["Vectors"], [1, 1, 1, 1, count, count])
            }
        return geometry | {"DetectorWidth": geometry["DetectorWidth"] / count}

    def fingerprint(self) -> bytes:
        """Return a digest that is equal only for projectors with the same matrix."""
        digest = hashlib.sha256(f"{self.kernel} {self.proj_geom['type']}".encode())
        numbers: list[Any] = [
            self.image_shape,
            self.rays_per_detector,
            window(self.vol_geom, "X"),
            window(self.vol_geom, "Y"),
        ]
        numbers += [self.proj_geom[key] for key in sorted(self.proj_geom) if key != "type"]
        if self.kernel == "sparse_matrix":  # the matrix behind an id can be overwritten
            numbers.append(self.forward(self.probe_image()))
        for values in numbers:
            digest.update(np.asarray(values, float).tobytes())
        return digest.digest()

    @contextmanager
    def opened(self) -> Iterator[int]:
        """Yield the id of an ASTRA projector that lives as long as the block."""
        projector_id = astra.create_projector(self.kernel, self._ray_geom, self.vol_geom)
        try:
            yield projector_id
        finally:
            astra.projector.delete(projector_id)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Return ASTRA's projection of an image, flat and in single precision."""
        with self.opened() as projector_id:
            return self.apply("FP", projector_id, image)

    def apply(
        self, direction: str, projector_id: int, values: np.ndarray, rays: np.ndarray | None = None
    ) -> np.ndarray:
        """Run "FP" or "BP" with an ASTRA projector of this geometry, on some or all rays."""
        count = self.rays_per_detector
        with ExitStack() as stack:

            def create(kind: str) -> int:  # data2d.link fails on a sparse_matrix geometry
                geometry = self.vol_geom if kind == "-vol" else self._ray_geom
                data_id = astra.data2d.create(kind, geometry, 0)
                stack.callback(astra.data2d.delete, data_id)
                return data_id

            image, sinogram = create("-vol"), create("-sino")
            source, target = (image, sinogram) if direction == "FP" else (sinogram, image)
            if direction == "BP" and count > 1:
                values = np.repeat(values, count) / count
            astra.data2d.get_shared(source).reshape(-1)[:] = np.ravel(values)
            config = {
                "type": direction,
                "ProjectorId": projector_id,
                "ProjectionDataId": sinogram,
                "VolumeDataId" if direction == "FP" else "ReconstructionDataId": image,
            }
            if rays is not None:
                mask = create("-sino")
                astra.data2d.get_shared(mask).reshape(-1, count)[rays] = 1
                config["option"] = {"SinogramMaskId": mask}
            algorithm_id = astra.algorithm.create(config)
            stack.callback(astra.algorithm.delete, algorithm_id)
            astra.algorithm.run(algorithm_id)
            found = astra.data2d.get(target).ravel()
            return found.reshape(-1, count).mean(1) if direction == "FP" and count > 1 else found

    def most_entries(self, memory_bytes: int) -> int:
        """Return how many entries of its matrix fit in `memory_bytes`."""
        starts = 8 * (math.prod(self.image_shape) + 1)
        return (memory_bytes - starts) // (self._ray_type.itemsize + 4)

    def allocate(self, counts: np.ndarray) -> StoredOperator:
        """Return a matrix with so many entries for each pixel, which are still to be filled in."""
        starts = np.append(0, counts).cumsum(dtype=np.int64)
        rays, values = np.empty(starts[-1], self._ray_type), np.empty(starts[-1], np.float32)
        return StoredOperator(starts, rays, values, self.image_shape, self.sinogram_shape)

    @property
    def _ray_type(self) -> np.dtype:
        return np.dtype(np.uint16 if self.ray_count <= 2**16 else np.uint32)

    def probe_image(self) -> np.ndarray:
        """Return fixed white noise, whose projection shows any change in a ray's weights."""
        return np.random.default_rng(0).random(np.prod(self.image_shape), np.float32) - 0.5

    def probe_rays(self, count: int) -> np.ndarray:
        """Return a fixed random choice of at most `count` rays."""
        count = min(count, self.ray_count)
        return np.random.default_rng(0).choice(self.ray_count, count, replace=False)


def window(vol_geom: Geometry, axis: str) -> tuple[float, float]:
    """Return the extent of a volume geometry along "X", "Y" or "Z"."""
    count = vol_geom[{"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}[axis]]
    given = vol_geom.get("option", {}) | vol_geom.get("options", {})
    return given.get(f"WindowMin{axis}", -count / 2), given.get(f"WindowMax{axis}", count / 2)


def mismatch(found: np.ndarray, expected: np.ndarray) -> float:
    """Return the distance between two projections, relative to the larger of them."""
    size = max(np.linalg.norm(found), np.linalg.norm(expected))
    return float(np.linalg.norm(found - expected) / size) if size else 0.0


def identify(projector_id: int) -> Projector:
    """Describe an ASTRA projector; a `cuda` one gives the default CPU kernel and its supersampling.

    ASTRA does not tell a projector's kernel, so each candidate projects a few rays beside it.
    """
    try:
        proj_geom = astra.projector.projection_geometry(projector_id)
    except astra.log.AstraError:
        raise ValueError(
            f"{projector_id} is not the id of a projector. Pass what astra.create_projector "
            "returned, before it is deleted."
        ) from None
    default = Projector.create(proj_geom, astra.projector.volume_geometry(projector_id), None)
    kernels = KERNELS[default.proj_geom["type"]]
    if astra.projector.is_cuda(projector_id):
        return default.supersampled(supersampling.of_projector(projector_id))
    if len(kernels) == 1:
        return default
    image, rays = default.probe_image(), default.probe_rays(512)
    if not (expected := default.apply("FP", projector_id, image, rays)).any():
        rays = np.arange(default.ray_count)  # most rays miss the grid
        expected = default.apply("FP", projector_id, image, rays)
    errors = {}
    for kernel in kernels:
        with replace(default, kernel=kernel).opened() as candidate:
            errors[kernel] = mismatch(default.apply("FP", candidate, image, rays), expected)
        if errors[kernel] < 1e-6:
            break
    best = min(errors, key=errors.__getitem__)
    if not errors[best] < 0.02:  # ASTRA rounds a geometry on its way out and back in
        raise ValueError(
            f"Projector {projector_id} matches none of the kernels {', '.join(kernels)}. "
            "Use one of these, or pass its matrix in a sparse_matrix geometry."
        )
    return replace(default, kernel=best)
