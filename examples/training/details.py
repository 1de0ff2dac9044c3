"""Detail near the size of a voxel, which the views barely resolve."""

import numpy as np
from scipy import ndimage

from .objects import ZOOM, Rng, Studio, log_uniform


def detailed(studio: Studio, image: np.ndarray) -> np.ndarray:
    """Return the specimen as it is, or with one kind of detail."""
    kinds = None, _ribbed, _rough, _woven, _porous, _mottled, _soft
    kind = kinds[studio.rng.choice(len(kinds), p=[0.48, 0.15, 0.12, 0.05, 0.09, 0.05, 0.06])]
    return np.float32(kind(studio, image)) if kind else image


def laminated(studio: Studio, image: np.ndarray) -> np.ndarray:
    """Return a specimen for a tilted scan. Half of those were built in level layers."""
    if studio.rng.random() < 0.5:
        return detailed(studio, image)
    return np.float32(_ribbed(studio, image, studio.orientation(1)[:1]))


def _wave(studio: Studio, height: np.ndarray, period: float) -> np.ndarray:
    """A cosine along a coordinate, whose phase may wander."""
    wander = float(studio.rng.choice([0, 0.3, 1.5])) * studio.field(20, 6)
    return np.cos(2 * np.pi * height / period + wander + studio.rng.uniform(0, 2 * np.pi))


def _displaced(studio: Studio, image: np.ndarray, push: np.ndarray) -> np.ndarray:
    """Move each surface by up to a voxel: outwards where `push` is 1, and inwards at -1."""
    reach = int(studio.rng.choice([1, 1, 2]))
    size = 1 + 2 * int(reach * studio.steps[2] / studio.steps[0]), 1 + 2 * reach, 1 + 2 * reach
    grown, shrunk = ndimage.maximum_filter(image, size), ndimage.minimum_filter(image, size)
    return image + push.clip(0, 1) * (grown - image) + push.clip(-1, 0) * (image - shrunk)


def _ribbed(studio: Studio, image: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
    """Threads, fins and deposited layers."""
    rng = studio.rng
    normal = studio.frame[[rng.choice([0, 0, 0, 1])]] if normal is None else normal
    (height,) = studio.coordinates(normal)
    wave = _wave(studio, height, log_uniform(rng, 2, 5))
    image = _displaced(studio, image, rng.uniform(0.4, 1.3) * wave)
    if rng.random() < 0.5:  # voids between the layers
        voids = studio.field(log_uniform(rng, 2, 10), 6) - rng.uniform(0, 1)
        image = image * (1 - rng.uniform(0.3, 1) * (-wave).clip(0) * (2 * voids).clip(0, 1))
    return image


def _rough(studio: Studio, image: np.ndarray) -> np.ndarray:
    """Fractures, corrosion and sintered faces."""
    bumps = studio.field(log_uniform(studio.rng, 2, 8), 5, studio.stretch())
    return _displaced(studio, image, studio.rng.uniform(0.3, 1) * bumps)


def _woven(studio: Studio, image: np.ndarray) -> np.ndarray:
    """Lattices, weaves and bundles of fibres."""
    rng, axes = studio.rng, studio.coordinates(studio.frame)
    chosen = rng.permutation(3)[: rng.integers(1, 4)]
    waves = [_wave(studio, axes[k], log_uniform(rng, 2.2, 8)) for k in chosen]
    pattern = np.prod(waves, 0) if rng.random() < 0.5 else np.mean(waves, 0)
    return image * (1 - log_uniform(rng, 0.15, 1) * studio.below(pattern, rng.uniform(-0.4, 0.2)))


def _porous(studio: Studio, image: np.ndarray) -> np.ndarray:
    """Pores or grains of a voxel or two."""
    rng = studio.rng
    height = studio.field(log_uniform(rng, 2.5, 7), 8, max(studio.stretch(), 1))
    return image * (1 - log_uniform(rng, 0.2, 1) * studio.below(height, rng.uniform(-2, 0.3)))


def _mottled(studio: Studio, image: np.ndarray) -> np.ndarray:
    """A smooth texture, with few edges or none."""
    rng = studio.rng
    texture = studio.field(log_uniform(rng, 4, 20), rng.choice([4, 8, 12]), studio.stretch())
    body = image if rng.random() < 0.5 else 0.5
    return (body * (1 + log_uniform(rng, 0.1, 0.5) * texture)).clip(0)


def _soft(studio: Studio, image: np.ndarray) -> np.ndarray:
    """No detail at all: voxels smaller than the instrument resolves."""
    return ndimage.gaussian_filter(image, ZOOM * log_uniform(studio.rng, 0.8, 2))


def plain_body(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    """Return a cast or machined part: one even material, with pores and grains of any size."""
    places = [np.float32(each + 0.5) for each in np.ogrid[tuple(map(slice, shape))]]
    halves = np.multiply(shape, rng.uniform(0.3, 0.47, len(shape)))
    if len(shape) == 3 and rng.random() < 0.5:
        halves[0] *= 20
    power = rng.choice([2, 2, 2, 3])
    halves[-2:] *= 2 ** (1 / power - 0.5)
    distances = zip(places, shape, halves, strict=True)
    body = sum(abs((x - n / 2) / half) ** power for x, n, half in distances) < 1
    image, largest = np.float32(body), shape[-1] * log_uniform(rng, 0.03, 0.12)
    room, values = body.sum() * log_uniform(rng, 0.01, 0.3), rng.uniform(0, 2, 3) * [0, 1, 1]
    for _ in range(2000):
        radius, centre = log_uniform(rng, 1.5, max(largest, 3)), rng.uniform(0, shape)
        near = tuple(slice(max(int(c - radius), 0), int(c + radius) + 1) for c in centre)
        ball = sum((x + 0.5 - c) ** 2 for x, c in zip(np.ogrid[near], centre, strict=True))
        ball = (ball < radius**2)[tuple(map(slice, image[near].shape))]
        if (image[near][ball] == 1).all():
            image[near][ball] = rng.choice([*values, rng.normal(1, 0.08)], p=[0.55, 0.15, 0.1, 0.2])
            if (room := room - ball.sum()) < 0:
                break
    return image / image.max()
