"""What the data alone say of a region's contrast.

A prior that erases a crack is also sure that there is none. So the region's own contrast gets a
flat prior, and the rest of the image keeps the posterior's. With ``t`` the region, ``G`` the rays'
precision, ``P`` the posterior's, and ``f`` the weighted residual projected back::

    x = P^-1 G t      precision = t'G (t - x)      lost = t'(t - x)
    shift of the region's sum = lost * t'f / precision,  with the variance lost^2 / precision

Near the region ``G`` is taken for a convolution, and the prior for a weight on each edge. That
takes up to eight bytes a voxel, and no projector.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from astra_ep.engines.iterative import boxes
from astra_ep.engines.iterative.convolution import Convolution
from astra_ep.engines.iterative.descent import Direction, Effort, conjugate_gradients
from astra_ep.operators import Differences, Grid
from astra_ep.operators.grid import as_volume
from astra_ep.operators.local import LocalOperator
from astra_ep.operators.response import periodic_spectrum
from astra_ep.runtime.threads import current_pool
from astra_ep.uncertainty.ending import Ending
from astra_ep.uncertainty.learned import spectra
from astra_ep.uncertainty.learned.evidence import Evidence

_STEPS, _ONE, _PULL = 6, 110, 16  # codes for a factor of two, for one, and for a pull of one
_MARGIN = 5, 20, 20  # voxels around a region that may respond to it
_EDGE = 0.3  # an edge's weight, over the diagonal of the prior at its ends
_RANGE = 1.0  # times the grey scale: the spread of a contrast that no ray can see
_EFFORT = Effort(80, 0.002)


class Correction(NamedTuple):
    """What to add to a region's sum, and to that sum's variance."""

    shift: float = 0.0
    variance: float = 0.0
    precision: float = 0.0  # with which the data fix the region's contrast


@dataclass(frozen=True, eq=False)
class Contrast:
    """The posterior around any region, as volumes in units of the pixel noise.

    ``codes`` are the logarithms of the rays' diagonal, the bounds' precision and the edges'
    weights along each axis, where 0 stands for none. ``near`` is the rays' point response, and
    ``corrected`` what the image that is reported has beyond the posterior's mean, if anything.
    """

    codes: np.ndarray
    pull: np.ndarray
    corrected: np.ndarray | None
    near: np.ndarray
    unit: float
    grey: float

    @classmethod
    def of(cls, ending: Ending, evidence: Evidence, reported: np.ndarray) -> "Contrast":
        """Keep what it takes of a run on a slice or a volume."""
        grid, unit, (_, pixels, *priors) = (
            ending.engine.grid,
            evidence.pixel_noise,
            ending.posterior.terms,
        )
        stiffness = np.zeros(grid.shape, np.float32)
        for operator, site, _ in priors:
            if isinstance(operator, LocalOperator):
                stiffness += operator.box_matrix(site.precision).diagonal
        given = evidence.mean, evidence.gram, pixels.site.precision, evidence.force
        mean, gram, bounds, force = (
            as_volume(grid.box(np.asarray(each, np.float32))) for each in given
        )
        mask, stiffness = as_volume(grid.mask), as_volume(stiffness)
        codes, pull = np.zeros((5, *mask.shape), np.uint8), np.zeros(mask.shape, np.int8)

        def fill(z: int) -> None:
            both = slice(z, z + 2)
            codes[:2, z] = [_coded(each[z] * np.float32(unit**2)) for each in (gram, bounds)]
            pull[z] = np.rint(_PULL * force[z] / np.sqrt(gram[z] + 1e-30)).clip(-127, 127)
            slack = np.where(mask[both], 0.5 / _EDGE / (stiffness[both] + 1e-30), np.inf)
            for axis, code in enumerate(codes[2:, z]):
                part = slice(1) if axis else slice(2)
                steps = np.diff(mean[both][part], axis=axis)
                ends = np.moveaxis(slack[part], axis, 0)
                variance = np.moveaxis(ends[1:] + ends[:-1], 0, axis) + steps**2
                if variance.size:
                    code[: steps.shape[1], : steps.shape[2]] = _coded(unit**2 / variance[0])

        current_pool().map(fill, range(len(mask)))
        near = as_volume(spectra.near_response(evidence.response, mask.shape))
        corrected = None
        if reported is not ending.estimate.mean:
            corrected = as_volume(grid.box((reported - ending.estimate.mean) / unit)).astype("f2")
        return cls(codes, pull, corrected, near, unit, evidence.grey_scale / unit)

    def of_region(self, inside: np.ndarray, plain: bool) -> Correction:
        """Return the correction of a boolean volume; if ``plain``, as if it showed no feature."""
        (found,) = ndimage.find_objects(inside.reshape(self.pull.shape).view(np.uint8))
        window = tuple(
            slice(max(span.start - k, 0), span.stop + k)
            for span, k in zip(found, _MARGIN, strict=True)
        )
        gram, bounds, *edges = _decoded(self.codes[(slice(None), *window)])
        if plain:
            edges = [np.where(each > 0, np.maximum(each, np.median(each)), 0) for each in edges]
        region = inside.reshape(self.pull.shape)[window].astype(np.float32)
        shape = tuple(
            fft.next_fast_len(n + k * (n > 1), True)
            for n, k in zip(gram.shape, _MARGIN, strict=True)
        )
        flat = len(self.near) == 1
        spectrum = periodic_spectrum(self.near, (1, *shape[1:]) if flat else shape).clip(0)
        rays = Convolution(shape, spectrum.astype(np.float32), np.sqrt(gram))
        steps = Differences(Grid(np.ones(gram.shape, bool)))
        prior = steps.box_matrix(np.array(edges[::-1])[steps.present])
        inverse = 1 / (gram + bounds + prior.diagonal + np.float32(1e-6))

        def along(direction: np.ndarray) -> Direction:
            prior.add_product(direction, change := rays(direction) + bounds * direction)
            return Direction(boxes.dot(direction, change), lambda: change)

        # This is t - x, without the cancellation: P (t - x) is what the priors make of t.
        prior.add_product(region, resisted := bounds * region)
        lost = conjugate_gradients(along, lambda r: inverse * r, 0 * region, resisted, _EFFORT)
        precision = max(boxes.dot(rays(region), lost), 0)
        pull = boxes.dot(region, self.pull[window] * np.sqrt(gram)) / _PULL
        share, total = (
            max(boxes.dot(region, lost), 0) * self.unit,
            precision + (_RANGE * self.grey) ** -2,
        )
        moved = 0.0
        if self.corrected is not None:
            moved = boxes.dot(region, self.corrected[window].astype(np.float32)) * self.unit
        return Correction(share * pull / total - moved, share**2 / total, precision / self.unit**2)


def _coded(values: np.ndarray) -> np.ndarray:
    return np.rint(_STEPS * np.log2(values + np.float32(1e-30)) + _ONE).clip(0, 255)


def _decoded(codes: np.ndarray) -> np.ndarray:
    return np.exp2((codes - np.float32(_ONE)) / _STEPS, dtype=np.float32) * (codes > 0)
