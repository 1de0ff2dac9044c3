"""Random slices, of more kinds than the prior was trained on. Nothing here is measured."""

import numpy as np
from scipy import ndimage

from astra_ep.phantoms import disc

from .. import scenes
from ..scenes import Rng, log_uniform
from ..volumes import details, objects


def random_picture(rng: Rng, size: int) -> np.ndarray:
    """Return a picture two or three times as fine as a grid, with values up to one."""
    kind = rng.choice(["shapes", "section", "leaves"], p=[0.48, 0.3, 0.22])
    if kind == "shapes":
        image = scenes.picture(rng, size, 3, binary=rng.random() < 0.1)
    elif kind == "section":
        width = size // 2 if size >= 96 and rng.random() < 0.4 else size
        image = objects.random_object(rng, (1, width, width), 1.0, finish=details.detailed).mean(0)
        image = ndimage.zoom(image, size // width, order=3).clip(0)
    else:
        image = dead_leaves(rng, size, 3)
    return image / image.max() if image.std() > 0.02 else random_picture(rng, size)


def textured_picture(rng: Rng, size: int) -> np.ndarray:
    """Return a picture twice as fine as a grid, that is filled with grains, fibres or a scene."""
    fine = 2 * size
    image = dead_leaves(rng, size, 2) if rng.random() < 0.5 else np.ones((fine, fine))
    if image.std() == 0 or rng.random() < 0.35:
        grain = scenes.field(rng, 2 * fine, 2 * log_uniform(rng, 2, 25), rng.uniform(1, 5))
        grain = grain[:: rng.choice([1, 1, 2]), :: rng.choice([1, 1, 2])][:fine, :fine]
        grain = ndimage.rotate(grain, rng.uniform(0, 90), reshape=False, mode="mirror")
        grain = [grain, np.tanh(3 * grain), 1 - abs(grain), -np.exp(-9 * grain**2)][rng.integers(4)]
        patches = np.exp(rng.choice([0, 0, 0.5]) * scenes.field(rng, fine, fine / 2, 4))
        strength = log_uniform(rng, 0.06, 0.6) * patches / grain.std()
        shading = np.exp(rng.choice([0, 0.1, 0.3]) * scenes.field(rng, fine, fine, 3))
        image = (image * shading * (1 + strength * (grain - grain.mean()))).clip(0)
    margin = int(rng.integers(0, 7))
    image = image * np.pad(disc(fine - 2 * margin), margin)
    return image / image.max() if image.std() > 0.02 else textured_picture(rng, size)


def dead_leaves(rng: Rng, size: int, zoom: int) -> np.ndarray:
    """Heap up shapes whose sizes follow a power law: a scene if widely, else a texture."""
    fine = size * zoom
    least = zoom * log_uniform(rng, 0.5, 6)
    most = min(least * log_uniform(rng, 1.5, 300), fine)
    power, square, shading = rng.uniform(1, 2), rng.choice([0, 0.3, 1]), rng.choice([0, 0.1, 0.4])
    radii = (least**-power - rng.random(4000) * (least**-power - most**-power)) ** (-1 / power)
    radii = radii[np.cumsum(radii**2) < max(rng.uniform(0.3, 3) * fine**2, radii[0] ** 2 + 1)]
    if rng.random() < 0.5:  # small things stand before large ones
        radii = np.sort(radii)[::-1]
    image = np.full((fine, fine), rng.uniform(0, 1))
    contrast, gaps = log_uniform(rng, 0.25, 1), rng.random() < 0.3
    for radius in radii:
        centre = rng.uniform(0, fine, 2)
        window = tuple(
            slice(max(int(c - radius), 0), min(int(c + radius) + 2, fine)) for c in centre
        )
        y, x = np.ogrid[window]
        z = x - centre[1] + 1j * (y - centre[0])
        gauge = scenes.shape(rng, z, radius, square)
        value = (
            1
            - contrast * rng.random()
            + shading * (z / radius * complex(*rng.normal(size=2))).real / 2
        )
        value = value * (1 - gaps * 0.7 * gauge.clip(0, 1) ** 4)
        image[window] = np.where(gauge < 1, value, image[window])
    if rng.random() < 0.5:
        texture = scenes.field(rng, fine, zoom * log_uniform(rng, 2, 40), rng.uniform(1, 2.5))
        patches = np.exp(rng.choice([0, 0.5, 1]) * scenes.field(rng, fine, fine / 2, 4))
        image = image + log_uniform(rng, 0.005, 0.1) * texture * patches
    image = ndimage.gaussian_filter(image, zoom * log_uniform(rng, 0.1, 1)).clip(0)
    margin = int(rng.integers(0, 4 * zoom))
    return image * np.pad(disc(fine - 2 * margin), margin)


def in_levels(rng: Rng, fine: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return a picture or a volume with only these grey levels, but for some blur and shading."""
    smooth = ndimage.gaussian_filter(fine, log_uniform(rng, 0.5, 4))
    solid = smooth[smooth > 0.05 * smooth.max()]
    cuts = np.quantile(solid, np.sort(rng.uniform(0.05, 0.8, len(levels) - 1)))
    cuts[0] = rng.choice([cuts[0], min(cuts[0], 0.5 * smooth.max())])
    image = levels[np.searchsorted(cuts - 1e-6, smooth)] * disc(fine.shape[-1])
    if rng.random() < 0.3:
        ripple = ndimage.gaussian_filter(rng.normal(size=fine.shape), log_uniform(rng, 1, 12))
        image = ndimage.gaussian_filter(image, rng.uniform(0, 1.5))
        image *= 1 + rng.uniform(0, 0.04) * ripple / ripple.std()
    return np.float32(image)
