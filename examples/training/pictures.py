"""Random slices. Nothing here is measured."""

import numpy as np
from scipy import ndimage

from astra_ep.phantoms import disc

from . import details, objects
from .objects import Rng, log_uniform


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


def random_picture(rng: Rng, size: int) -> np.ndarray:
    """Return a picture two or three times as fine as a grid, with values up to one."""
    kind = rng.choice(["shapes", "section", "leaves", "texture"], p=[0.36, 0.31, 0.2, 0.13])
    if kind == "shapes":
        image = picture(rng, size, 3 if size <= 128 else 2, binary=rng.random() < 0.1)
    elif kind == "section":
        width = size // 2 if size > 128 or (size >= 96 and rng.random() < 0.4) else size
        image = objects.random_object(rng, (1, width, width), 1.0, finish=details.detailed).mean(0)
        image = ndimage.zoom(image, size // width, order=3).clip(0)
    elif kind == "leaves":
        image = dead_leaves(rng, size, 3 if size <= 96 else 2)
    else:
        image = textured_picture(rng, size)
    if rng.random() < 0.04:
        image = points(rng, size)
    elif kind != "section" and rng.random() < 0.4:
        image = marked(rng, image, len(image) // size)
    return image / image.max() if image.std() > 0.02 else random_picture(rng, size)


def points(rng: Rng, size: int) -> np.ndarray:
    """Return specks of a pixel or so in the void, on a grid twice as fine."""
    bright = rng.uniform(rng.random(), 1, (size, size)) * np.pad(disc(size - 4), 2)
    image = np.kron(
        (rng.random((size, size)) < log_uniform(rng, 0.003, 0.05)) * bright, np.ones((2, 2))
    )
    return image if rng.random() < 0.5 else np.roll(image, rng.integers(2, size=2), (0, 1))


def marked(rng: Rng, image: np.ndarray, zoom: int) -> np.ndarray:
    """Add what people scan for: cracks, pinholes, bright specks and faint inclusions."""
    y, x = np.indices(image.shape, np.float32) / zoom
    z, size, chances = x + 1j * y, len(image) / zoom, rng.dirichlet([1, 1, 2])
    for _ in range(int(log_uniform(rng, 2, 25))):
        w = (z - complex(*rng.uniform(0.1, 0.9, 2) * size)) * complex(np.exp(6j * rng.random()))
        faint = log_uniform(rng, 0.015, 0.15) * rng.choice([-1, 1])
        along, across, step = (
            (rng.uniform(3, 15), log_uniform(rng, 0.25, 1), -rng.uniform(0.3, 1)),
            (*[log_uniform(rng, 0.6, 2)] * 2, rng.choice([-1, 1.5]) * rng.uniform(0.3, 1)),
            (*[log_uniform(rng, 2, 10)] * 2, faint),
        )[rng.choice(3, p=chances)]
        image = image * (1 + step * (np.hypot(w.real / along, w.imag / across) < 1))
    return image


def textured_picture(rng: Rng, size: int) -> np.ndarray:
    """Return a picture twice as fine as a grid, that is filled with grains, fibres or a scene."""
    fine = 2 * size
    image = dead_leaves(rng, size, 2) if rng.random() < 0.5 else np.ones((fine, fine))
    if image.std() == 0 or rng.random() < 0.35:
        grain = field(rng, 2 * fine, 2 * log_uniform(rng, 2, 25), rng.uniform(1, 5))
        grain = grain[:: rng.choice([1, 1, 2]), :: rng.choice([1, 1, 2])][:fine, :fine]
        grain = ndimage.rotate(grain, rng.uniform(0, 90), reshape=False, mode="mirror")
        grain = [grain, np.tanh(3 * grain), 1 - abs(grain), -np.exp(-9 * grain**2)][rng.integers(4)]
        patches = np.exp(rng.choice([0, 0, 0.5]) * field(rng, fine, fine / 2, 4))
        strength = log_uniform(rng, 0.06, 0.6) * patches / grain.std()
        shading = np.exp(rng.choice([0, 0.1, 0.3]) * field(rng, fine, fine, 3))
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
        gauge = shape(rng, z, radius, square)
        value = (
            1
            - contrast * rng.random()
            + shading * (z / radius * complex(*rng.normal(size=2))).real / 2
        )
        value = value * (1 - gaps * 0.7 * gauge.clip(0, 1) ** 4)
        image[window] = np.where(gauge < 1, value, image[window])
    if rng.random() < 0.5:
        texture = field(rng, fine, zoom * log_uniform(rng, 2, 40), rng.uniform(1, 2.5))
        patches = np.exp(rng.choice([0, 0.5, 1]) * field(rng, fine, fine / 2, 4))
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
