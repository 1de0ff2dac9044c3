"""Filtered back projection, and its form for a cone beam (Feldkamp, Davis and Kress, 1984)."""

import numpy as np
from scipy import fft

from astra_ep.operators.beam import Beam
from astra_ep.operators.fan import PITCH, FourierFan
from astra_ep.operators.orbit import Orbit
from astra_ep.operators.projection import kernels_for
from astra_ep.runtime.threads import current_pool

_EDGE, _FALL = 4, 0.25  # columns that give an end's level, and the detector's share for it to fade


def filtered_back_projection(views: Beam, data: np.ndarray) -> np.ndarray | None:
    """Return the volume, or None unless the detector's rows or columns lie across an axis."""
    views, data = views.plain(), np.reshape(data, views.data_shape)
    if (orbit := Orbit.of(views)) is None and not views.planar:
        views, data = views.permuted((0, 1, 2), turned=True), data.transpose(2, 1, 0)
        orbit = Orbit.of(views)
    if orbit is None:
        return None
    weights, columns = orbit.weights(), views.detector[1]
    pitches = abs(np.gradient(orbit.offsets, axis=1))
    # The filtered views reach past the detector, to the corners of the grid.
    corner = np.linalg.norm(np.multiply(views.shape, views.voxel)[1:]) / 2
    short = min(abs(orbit.offsets[:, 0]).min(), abs(orbit.offsets[:, -1]).min())
    margin = int(np.clip((corner - short) / np.median(pitches), _FALL * columns, columns)) + 1
    wider = views.widened(margin, above := _missing_rows(views))
    ends = np.minimum(weights[:, [0, -1]], 2 * weights[:, [0, -1]] - weights[:, [1, -2]]).clip(0)
    weights = np.c_[ends[:, :1].repeat(margin, 1), weights, ends[:, 1:].repeat(margin, 1)]
    if views.planar and orbit.radii is not None:
        fan, side = FourierFan(wider), views.voxel[2]
        pitches = np.pad(pitches, ((0, 0), (margin, margin)), "edge")
        rebinned = fan.rebinned(_extended(data[0], margin) * weights * pitches)
        apart = np.median(pitches) * (1 + 0.7 * corner / orbit.radii.min())  # on the far side
        ramp = _ramp(rebinned.shape[1], PITCH / 2 * min(side / apart, 1))
        filtered = _filtered(rebinned, ramp) / np.float32(PITCH * side**3)
        return fan.parallel.adjoint(filtered).reshape(views.shape)

    # The adjoint weighs a ray by a voxel's volume over the ray's cross-section there.
    beam, first, across, up = (wider.vectors * views.voxel).swapaxes(0, 1)
    area = np.cross(across, up)
    depth = abs(((first - beam if views.divergent else beam) * area).sum(1))
    if orbit.radii is None:
        scale = depth / np.linalg.norm(beam, axis=1) / pitches[:, 0]
    else:
        depth /= np.linalg.norm(area, axis=1)
        scale = np.linalg.norm(up, axis=1) * orbit.radii / depth
    scale, weights = (x.astype(np.float32) for x in (scale[:, None] / views.voxel.prod(), weights))
    ramp, out = _ramp(wider.detector[1]), np.empty(wider.data_shape, np.float32)
    places = np.arange(wider.detector[1], dtype=np.float32)

    def prepare(row: int) -> None:
        cosine: np.ndarray = np.ones_like(places)
        if views.divergent:
            ray = first + row * up - beam
            a, b, c = (
                ((u * v).sum(1) / depth**2).astype(np.float32)[:, None]
                for u, v in ((ray, ray), (ray, across), (across, across))
            )
            cosine = (a + places * (2 * b + places * c)) ** -0.5
        lines = _extended(data[np.clip(row - above, 0, len(data) - 1)], margin) * weights * cosine
        out[row] = _filtered(lines, ramp) * (cosine * scale)

    current_pool().map(prepare, range(len(out)))
    return kernels_for(wider).adjoint(out).reshape(views.shape)


def _missing_rows(views: Beam) -> int:
    """Return the rows that a cone lacks to see all slices. The outermost ones stand in for them."""
    if not views.is_cone:
        return 0
    source, first, across, up = views.vectors.swapaxes(0, 1)
    turn = np.arange(8) * np.pi / 4
    rim = np.c_[np.repeat([0, 2], 4), 1 + np.sin(2 * turn), 1 + np.cos(2 * turn)] * views.shape / 2
    normal, rays = np.cross(across, up), rim[:, None] - source
    lengths = ((first - source) * normal).sum(1) / (rays * normal).sum(2)
    hits = source - first + rays * lengths[..., None]
    rows = (np.cross(across, hits) * normal).sum(2) / np.square(normal).sum(1)
    return int(np.clip(max(-rows.min(), rows.max() - views.detector[0]), 0, views.detector[0] / 2))


def _extended(lines: np.ndarray, margin: int) -> np.ndarray:
    """Let a shadow that leaves the detector fade out, or its step would draw a bright rim."""
    fall = np.arange(1, margin + 1) / (_FALL * lines.shape[1] + 1)
    fade = np.cos(np.pi / 2 * np.minimum(fall, 1)) ** 2
    left, right = lines[:, :_EDGE].mean(1, keepdims=True), lines[:, -_EDGE:].mean(1, keepdims=True)
    return np.concatenate([left * fade[::-1], lines, right * fade], axis=1, dtype=np.float32)


def _ramp(columns: int, band: float = 0.5) -> np.ndarray:
    """Return the spectrum of Ramachandran and Lakshminarayanan's kernel, for lines this long."""
    period = 2 * fft.next_fast_len(columns, real=True)
    lags = band * fft.fftfreq(period, 1 / period)
    kernel = band**2 * (2 * np.sinc(2 * lags) - np.sinc(lags) ** 2)
    return fft.rfft(kernel).real.astype(np.float32)


def _filtered(lines: np.ndarray, ramp: np.ndarray) -> np.ndarray:
    return fft.irfft(fft.rfft(lines, 2 * len(ramp) - 2) * ramp)[:, : lines.shape[1]]
