"""A parallel beam by the Fourier slice theorem, in a time that hardly grows with the views."""

import contextlib
import queue
from collections.abc import Iterator
from typing import Any

import numpy as np
from ducc0 import nufft
from scipy import fft, sparse

from astra_ep.operators.base import Operator
from astra_ep.operators.footprints import Footprints
from astra_ep.runtime.threads import current_pool

_EPSILON = 1e-4  # the tolerance of the non-uniform FFT
_BANDS = 0.85, 2.0  # cycles over a footprint's reach; the widest is for few views
_TAPER = 0.3  # of the band
_GUARD = 12  # reaches, within which a footprint stops ringing


class FourierStack(Operator):
    """The same map as `slice_stack.SliceStack`, up to a ``band``.

    The detector has so many ``columns``, and ``rows`` says how much of each slice its rows see.
    It aliases what lies beyond half a cycle a column, so the band reaches past that.
    """

    precision = np.float32
    accuracy = 2e-3

    def __init__(
        self,
        shape: tuple[int, int, int],
        footprints: Footprints,
        columns: int,
        rows: sparse.spmatrix,
        kernel: str = "linear",
        width: float = 1.0,
        band: float | None = None,
    ) -> None:
        views = len(footprints.origin)
        super().__init__(shape, (rows.shape[0], views, columns))
        rows = sparse.csr_matrix(rows, dtype=np.float32)
        plain = rows.shape[0] == shape[0] and not (rows != sparse.identity(shape[0])).nnz
        self._rows = None if plain else rows
        band = band or band_for(views, shape)
        # Threads take whole slices. A lone slice is always split in two, so its sums stay the same.
        cuts = [0, views // 2, views] if shape[0] == 1 and views > 1 else [0, views]
        self._spans = list(map(slice, cuts, cuts[1:]))
        self._parts = [
            _Views(shape[1:], Footprints(*(each[span] for each in footprints)), columns, band)
            for span in self._spans
        ]
        self._entries = np.concatenate([part.weigh(kernel, width) for part in self._parts])

    def forward(self, x: np.ndarray) -> np.ndarray:
        volume = np.reshape(x, self.image_shape)
        lines = np.empty((len(volume), *self.data_shape[1:]), np.float32)

        def project(task: tuple[int, int]) -> None:
            z, k = task
            lines[z, self._spans[k]] = self._parts[k].project(volume[z]) if volume[z].any() else 0

        current_pool().map(project, np.ndindex(count := _distinct(volume), len(self._parts)))
        lines[count:] = lines[0]
        return np.ravel(lines if self._rows is None else self._rows @ lines.reshape(len(lines), -1))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, self._rows)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return an estimate, which takes all weights of a view to be of one size."""
        weights = np.reshape(weights, self.data_shape) * self._entries[:, None]
        rows = None if self._rows is None else self._rows.power(2)
        return self._back_project(weights, rows).clip(0)

    def _back_project(self, y: np.ndarray, rows: sparse.csr_matrix | None) -> np.ndarray:
        lines = np.reshape(y, (self.data_shape[0], -1)).astype(np.float32, copy=False)
        lines = (lines if rows is None else rows.T @ lines).reshape(-1, *self.data_shape[1:])
        images = np.empty((len(self._parts), *self.image_shape), np.float32)

        def spread(task: tuple[int, int]) -> None:
            z, k = task
            own = lines[z, self._spans[k]]
            images[k, z] = self._parts[k].back_project(own) if own.any() else 0

        current_pool().map(spread, np.ndindex(count := _distinct(lines), len(self._parts)))
        images[:, count:] = images[:, :1]
        return np.ravel(images.sum(0) if len(images) > 1 else images)


def _distinct(planes: np.ndarray) -> int:
    """Return 1 if all are alike, as for the rays' lengths and the coverage, or else their count."""
    return 1 if all(np.array_equal(each, planes[0]) for each in planes[1:]) else len(planes)


def band_for(views: int, shape: tuple[int, ...]) -> float:
    """Return the band that costs about as much as the transform of a slice."""
    return float(np.clip(0.5 * max(shape[1:]) / views, *_BANDS))


class _Views:
    """Some views of one slice. Each samples the slice's spectrum along a ray from the origin."""

    def __init__(
        self, shape: tuple[int, ...], footprints: Footprints, columns: int, band: float
    ) -> None:
        self._shape, self._columns, self._footprints = shape, columns, footprints
        steps = np.stack([footprints.per_row, footprints.per_column], axis=1)
        middle = footprints.origin + steps @ (np.array(shape) // 2)
        half = abs(steps) @ shape / 2 + _GUARD * footprints.reach
        span = max(columns, (middle + half).max(), (columns - middle + half).max())
        self._period = fft.next_fast_len(int(span) + 1)
        count = int(band / footprints.reach.min() * self._period) + 1
        self._frequencies = np.arange(count) / self._period
        left = 1 - np.outer(footprints.reach, self._frequencies) / band
        self._used = left > 0
        view, k = np.nonzero(self._used)
        turns = self._frequencies[k, None] * steps[view]
        self._points = np.float32(2 * np.pi * (turns - turns.round()))
        taper = np.sin(np.pi / 2 * np.minimum(left[self._used] / _TAPER, 1), dtype=np.float32) ** 2
        phase = np.float32(2 * np.pi * (self._frequencies[k] * middle[view] % 1))
        self._factors = taper * (np.cos(phase) - np.complex64(1j) * np.sin(phase))
        self._factors[k > 0] *= 2  # for the negative frequencies
        self._plans: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def weigh(self, kernel: str, width: float) -> np.ndarray:
        """Apply a kernel's footprint, and return the typical weight in each view."""
        spectra = self._footprints.spectra(self._frequencies, kernel, width) * self._used
        self._factors *= spectra[self._used]
        squares = (2 * np.square(spectra).sum(1) - spectra[:, 0] ** 2) / self._period
        return (squares / spectra[:, 0]).astype(np.float32)

    def project(self, image: np.ndarray) -> np.ndarray:
        with self._plan() as plan:
            samples = plan.u2nu(grid=image.astype(np.complex64), forward=True)
        samples *= self._factors
        spectra, period = np.zeros(self._used.shape, np.complex64), self._period
        spectra[self._used] = samples
        for first in range(period, spectra.shape[1], period):
            aliased = spectra[:, first : first + period]
            spectra[:, : aliased.shape[1]] += aliased
        return fft.ifft(spectra, period, overwrite_x=True)[:, : self._columns].real

    def back_project(self, lines: np.ndarray) -> np.ndarray:
        spectra = fft.fft(lines, self._period, norm="forward")
        samples = spectra.take(range(self._used.shape[1]), 1, mode="wrap")[self._used]
        samples *= self._factors.conj()
        with self._plan() as plan:
            return plan.nu2u(points=samples, forward=False).real

    @contextlib.contextmanager
    def _plan(self) -> Iterator[Any]:
        """Lend a plan, since threads cannot share one."""
        try:
            plan = self._plans.get_nowait()
        except queue.Empty:
            plan = nufft.plan(
                nu2u=True, coord=self._points, grid_shape=self._shape, epsilon=_EPSILON, nthreads=1
            )
        yield plan
        self._plans.put(plan)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plans": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _plans=queue.SimpleQueue())
