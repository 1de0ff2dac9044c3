"""Run the network over a reconstruction, a window at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from astra_ep.operators import Grid
from astra_ep.runtime.threads import current_pool
from astra_ep.uncertainty.learned import bands
from astra_ep.uncertainty.learned.bands import BandSampler
from astra_ep.uncertainty.learned.features import DETAIL, MASK, MOVED, PULL, STEPS, Scene, Window
from astra_ep.uncertainty.learned.network import GAINS, HALO, LOADINGS, SCALES, Layers, Network

LOGISTIC = 0.55  # the scale of a logistic distribution, over its standard deviation
_WINDOW, _SLICES, _LEAST_ROWS = 2**15, 16, 16  # the first in voxels
_WHOLE = 127  # what a loading of one is stored as


class Prediction(NamedTuple):
    """The error of each pixel of the mask, and how they hang together."""

    std: np.ndarray
    doubt: np.ndarray  # the scale of the logistic distribution that gives the labels' probabilities
    sampler: BandSampler
    shift: np.ndarray  # which takes the mean error off the image


def attention_of(local: Any, layers: Any = Layers) -> Any:
    """Return the weight of each block in the summary, which is low in empty space."""
    return layers.averaged(local[MASK : MASK + 1] * (abs(local[3:4] + 1) + 0.05)) + 1e-6


def scales_of(outputs: Any, library: Any = np) -> Any:
    """Return the factors on the base deviation, and on that for the labels."""
    return library.exp(5 * library.tanh(outputs[SCALES] / 5))


def gains_of(outputs: Any, local: Any, library: Any = np) -> Any:
    """Return four gains between -1 and 1, for `shift_of`.

    The first follows the run's last movement and the data's pull, so it can carry on what the
    iterations began, and take back some of the prior's smoothing. The others are for the faces.
    """
    own = outputs[GAINS]
    alone = own[:1] * local[MOVED] + own[1:2] * local[PULL]
    return library.tanh(library.concatenate([alone, own[2:5] + own[5:] * local[STEPS:]]) / 2)


def shift_of(gains: Any, base: Any, library: Any = np) -> Any:
    """Return a volume's correction. Each gain counts for twice the ``base`` deviation at most.

    The last three move matter across each pixel's faces. That sharpens or softens what the image
    shows, and leaves the sum of a region nearly as it is.
    """
    gains = iter(gains)
    shift = next(gains) * base
    for axis, gain in enumerate(gains):
        rest, first = ((slice(None),) * axis + (part,) for part in (slice(1, None), slice(1)))
        flux = gain * library.sqrt(base * library.concatenate([base[rest], 0 * base[first]], axis))
        shift = shift + (flux - library.roll(flux, 1, axis))
    return 2 * shift


def sum_deviation(output: Any, pixels: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Return the deviation of the sum of so many pixels, in the scene's unit."""
    return pixels**0.5 * exp(2 * output)


def predict(scene: Scene, weights: Mapping[str, np.ndarray], left_in: bool = False) -> Prediction:
    """Return the error. The scene's added variance joins the broadest band.

    If its mean is to be ``left_in`` the image, that counts as spread.
    """
    mask, shape = scene.mask, scene.evidence.mask.shape
    network, windows = Network(weights, len(mask) == 1), _windows(mask.shape)
    surroundings, summary = _surroundings(scene, network, windows)
    std, shares = np.zeros(mask.shape, np.float32), np.zeros((bands.BANDS, *mask.shape), np.int8)
    doubt, seen = np.empty(scene.starts[-1], np.float32), mask.copy()
    gains = np.zeros((4, *mask.shape), np.float16)

    def finish(window: Window) -> None:
        z, y = (
            slice(max(span.start - HALO, 0), min(span.stop + HALO, n))
            for span, n in zip(window, mask.shape, strict=False)
        )
        inner = (
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, (z, y), strict=True)
        )
        local, own_part = scene.local((z, y)), (slice(None), *inner)
        around = np.ascontiguousarray(surroundings[_halved((z, y))])
        fine = network.embedded(local, scene.overall)
        outputs = network.outputs(fine, around, summary, scene.evidence.noise_is_capped)
        outputs, inside, pixels = outputs[own_part], mask[window], scene.pixels(window)
        base, added = np.square(scene.base[window][inside]), scene.added_variance(pixels)
        scale, factor = (each[inside] for each in scales_of(outputs))
        own = np.square(scale) * base
        std[window][inside] = found = np.sqrt(own + added)
        doubt[pixels] = LOGISTIC * factor * found
        loadings = bands.loadings(outputs[LOADINGS], local[own_part][DETAIL])
        if added.any():
            seen[window][inside], kept = added < base, np.ones(inside.shape, np.float32)
            kept[inside] = own / (own + added)
            loadings *= np.sqrt(kept)
            loadings[bands.BROADEST] = np.sqrt(loadings[bands.BROADEST] ** 2 + (1 - kept))
        shares[:, window[0], window[1]] = np.rint(_WHOLE * loadings)
        gains[:, window[0], window[1]] = gains_of(outputs, local[own_part])

    current_pool().map(finish, [window for window in windows if mask[window].any()])
    surroundings, shift = None, np.empty_like(std)

    def move(z: int) -> None:  # matter crosses only the faces to the slices before and after
        near = slice(max(z - 1, 0), z + _SLICES + 1)
        found = shift_of(gains[:, near].astype(np.float32), scene.base[near])
        shift[z : z + _SLICES] = found = found[z - near.start :][:_SLICES]
        if left_in:
            std[z : z + _SLICES] = np.hypot(std[z : z + _SLICES], found)

    for z in range(0, len(mask), _SLICES):
        move(z)
    gains = np.empty(0, np.float16)
    whole = network.of_whole(summary)
    total = float(sum_deviation(whole[0], np.count_nonzero(seen)))
    errors = bands.Bands(std, shares, bands.persistence(whole[1:]), scene.near.sum(0))
    sampler = BandSampler(shape, errors, seen, total, scene.unit)
    unit = scene.evidence.mean.dtype.type(scene.unit)
    values = Grid(mask).values
    return Prediction(unit * values(std), unit * doubt, sampler, unit * values(shift))


def _surroundings(scene: Scene, network: Network, windows: list[Window]) -> tuple[Any, Any]:
    half = tuple((n + 1) // 2 for n in scene.mask.shape)
    blocks, attention = (np.empty((count, *half), np.float32) for count in (network.channels, 1))

    def embed(window: Window) -> None:
        local, place = scene.local(window), _halved(window)
        blocks[place] = network.blocks(network.embedded(local, scene.overall), scene.overall)
        attention[place] = attention_of(local)

    current_pool().map(embed, windows)
    return network.surroundings(blocks, attention, scene.overall)


def _windows(shape: tuple[int, ...]) -> list[Window]:
    """Return windows that begin at even slices and rows."""
    slices, rows, columns = shape
    step = max(_WINDOW // (min(slices, _SLICES) * columns) // 2 * 2, _LEAST_ROWS)
    return [
        (slice(z, min(z + _SLICES, slices)), slice(y, min(y + step, rows)))
        for z in range(0, slices, _SLICES)
        for y in range(0, rows, step)
    ]


def _halved(window: Window) -> tuple[slice, ...]:
    """Return the place of a window's blocks in a hidden layer."""
    return slice(None), *(slice(span.start // 2, (span.stop + 1) // 2) for span in window)
