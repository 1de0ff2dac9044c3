"""Random images and scans of them, for training the adaptive prior. Nothing here is measured."""

from dataclasses import dataclass
from typing import Any

import astra
import numpy as np
from scipy import ndimage

from astra_ep.geometry import operator_for
from astra_ep.operators import Operator
from astra_ep.phantoms import disc

Rng = np.random.Generator


@dataclass
class Case:
    truth: np.ndarray
    sinogram: np.ndarray
    operator: Operator
    options: dict[str, Any]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def field(rng: Rng, size: int, feature: float, roughness: float) -> np.ndarray:
    """A unit Gaussian field, flat in spectrum up to `feature` pixels and a power law beyond."""
    down, across = np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)
    spectrum = (1 + (down**2 + across**2) * feature**2) ** (-roughness / 2)
    values = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(size, size))) * spectrum, (size, size))
    return (values - values.mean()) / values.std()


def shape(rng: Rng, z: np.ndarray, radius: float, square: float) -> np.ndarray:
    """The gauge of a random ellipse or rectangle about z = 0: below 1 inside."""
    aligned = rng.random() < 0.15
    w = z * np.complex64(np.exp(1j * (0 if aligned else rng.uniform(0, np.pi)))) / radius
    u, v = abs(w.real), abs(w.imag) * log_uniform(rng, 1, rng.choice([1.2, 2.0, 8.0]))
    return np.maximum(u, v) if rng.random() < square else np.hypot(u, v)


def picture(rng: Rng, size: int, zoom: int, binary: bool) -> np.ndarray:
    """Draw an object on a grid `zoom` times finer than the reconstruction's."""
    fine = size * zoom
    y, x = (np.mgrid[:fine, :fine] + 0.5) / fine * 2 - 1
    z = (x + 1j * y).astype(np.complex64)
    palette = rng.uniform(0, 1, rng.choice([2, 3, 5, 30])) ** rng.choice([1, 2])
    palette = np.array([0.0, 1.0]) if binary else np.r_[palette, [0.0] * rng.integers(2)]
    square = rng.choice([0, 0, 0.3, 1])
    warp = rng.choice([0, 0, 0.02, 0.06])
    if warp:
        z = z + warp * (field(rng, fine, fine / 4, 4) + 1j * field(rng, fine, fine / 4, 4))
    image = np.full((fine, fine), palette.max() if binary else rng.choice(palette))
    kind = rng.choice(["shapes", "contours", "pores"], p=[0.45, 0.4, 0.15])
    if kind == "contours":
        for _ in range(1 if binary else rng.integers(1, 4)):
            height = field(rng, fine, fine * log_uniform(rng, 0.12, 1), rng.choice([3, 4, 6, 8]))
            level = rng.uniform(-0.3, 1.2)
            band = (height > level) & (height < level + rng.choice([0.3, 0.7, 9, 9, 9]))
            labels, count = ndimage.label(band)
            values = rng.choice(palette, count + 1)
            image = band * 1.0 if binary else np.where(band, values[labels], image)
    else:
        radii = [log_uniform(rng, 2.5 / size, 0.6) for _ in range(int(log_uniform(rng, 2, 50)))]
        taken = np.zeros(image.shape, bool)
        for radius in sorted(radii, reverse=True):
            gauge = shape(rng, z - complex(*rng.uniform(-0.75, 0.75, 2)), radius, square)
            inside = gauge < 1
            if kind == "pores" and not taken[gauge < 1.15].any():
                image[inside], taken[inside] = palette.min(), True
            elif kind == "shapes":
                hole = rng.uniform(0.6, 0.9) * (rng.random() < 0.15)
                image[inside & (gauge >= hole)] = rng.choice(palette)
    if not binary:
        if rng.random() < 0.55:  # texture, stronger in some regions than in others
            texture = field(rng, fine, zoom * log_uniform(rng, 4, 80), rng.uniform(1.2, 3))
            where = rng.choice([0, 1]) * field(rng, fine, fine / 2, 4) / 2
            image = image + log_uniform(rng, 0.01, 0.25) * texture * np.exp(where) * (0.2 + image)
        if rng.random() < 0.3:
            image = image * (1 + 0.15 * field(rng, fine, fine, 6))
    gauge = (
        shape(rng, z, rng.uniform(0.6, 0.98), square / 2) if rng.random() < 0.4 else abs(z) / 0.9
    )
    if not binary and rng.random() < 0.3:  # a shell, such as a skull or a container
        outer = rng.choice([1, rng.uniform(0.8, 1)])
        image[(gauge < outer) & (gauge > outer - rng.uniform(0.03, 0.15))] = rng.uniform(0.5, 2)
    if rng.random() < 0.85:
        image = image * (gauge < 1)
    if rng.random() < (0.2 if binary else 0.5):
        image = ndimage.gaussian_filter(image, zoom * log_uniform(rng, 0.2, 1.5))
    image = image.clip(0) * disc(fine)
    return image if image.std() > 0.02 else picture(rng, size, zoom, binary)


def random_case(rng: Rng) -> Case:
    """Scan a random picture, mostly with a model that differs from the reconstruction's."""
    size = int(rng.choice([48, 64, 80, 112], p=[0.3, 0.45, 0.2, 0.05]))
    consistent, binary = rng.random() < 0.1, rng.random() < 0.15
    zoom = 1 if consistent and rng.random() < 0.6 else 3
    fine = picture(rng, size, zoom, binary)
    truth = fine.reshape(size, zoom, size, zoom).mean((1, 3))

    arc = np.pi if rng.random() < (0.45 if binary else 0.75) else np.radians(rng.uniform(40, 150))
    views = int(log_uniform(rng, 5, rng.choice([0.35, 0.35, 1.0]) * size))
    angles = rng.choice([0, rng.uniform(0, np.pi)]) + np.arange(views) * arc / views
    masked = rng.random() < 0.7
    if rng.random() < 0.15:
        geometry = astra.create_proj_geom("fanflat", 1.5, size + 8, angles, 3 * size, 1.5 * size)
        kernel, fine_kernel = str(rng.choice(["line_fanflat", "strip_fanflat"])), "strip_fanflat"
    else:
        geometry = astra.create_proj_geom("parallel", 1, size, angles)
        kernel, fine_kernel = str(rng.choice(["linear"] * 4 + ["strip", "line"])), "strip"
    operator = operator_for(geometry, astra.create_vol_geom(size, size), kernel, threads=1)
    if consistent:
        clean = operator.forward(truth).reshape(operator.data_shape)
    else:
        half = size / 2
        grid = astra.create_vol_geom(*fine.shape, -half, half, -half, half)
        projector = astra.create_projector(fine_kernel, geometry, grid)
        sinogram_id, clean = astra.create_sino(fine, projector)
        astra.data2d.delete(sinogram_id)
        astra.projector.delete(projector)

    noise = clean.max() * log_uniform(
        rng, *((0.002, 0.06) if rng.random() < 0.85 else (2e-4, 2e-3))
    )
    scatter = rng.normal(size=clean.shape)
    if rng.random() < 0.2:  # what real scanners add: blur, rings, hardening and an offset
        scatter = ndimage.gaussian_filter1d(scatter, rng.uniform(0.3, 0.7), axis=1)
        scatter += rng.uniform(0, 0.4) * rng.normal(size=clean.shape[1]) + rng.normal(0, 0.2)
        clean = clean * (1 + rng.uniform(0, 0.04) * (0.7 - clean / clean.max()))
    options: dict[str, Any] = {"mask": disc(size) if masked else None}
    if binary and rng.random() < 0.6:
        options["bounds"] = (0, 1)
    elif rng.random() < 0.04:
        options["bounds"] = (-np.inf, np.inf)
    if rng.random() < 0.08:
        options["noise_std"] = noise
    return Case(truth, clean + noise * scatter, operator, options)
