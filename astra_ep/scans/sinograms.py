"""A scan's corrected and binned sinograms, read a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from astra_ep.scans import corrections
from astra_ep.scans.scan import Scan, Stack

_BLOCK_BYTES = 2**28
_BLOCK_SLICES = 16
_SAMPLE_ROWS = 9


class Sinograms:
    """Turns the rows of a scan into line integrals.

    Parameters
    ----------
    scan : Scan
    kind : {"counts", "transmission", "attenuation"}, optional
        What the projections hold. Omitted: counts if there is a flat field, else judged from
        the data.
    open_beam : ndarray, optional
        Columns that never see the object. Omitted: found, where counts have no flat field.

    Attributes
    ----------
    sample : ndarray
        (rows, views, columns): a few corrected rows, spread over the whole detector so that
        what is judged from them does not depend on which slices are asked for.
    """

    def __init__(
        self, scan: Scan, kind: str | None = None, open_beam: np.ndarray | None = None
    ) -> None:
        self._scan = scan
        views, height, _ = scan.projections.shape
        count = min(_SAMPLE_ROWS, height, self._rows_in_block(views))
        rows = (2 * np.arange(count) + 1) * height // (2 * count)
        readings = scan.projections.read(np.arange(views), rows).swapaxes(0, 1)
        if kind is None:
            has_reference = scan.flats is not None or open_beam is not None
            kind = "counts" if has_reference else corrections.guess_kind(readings)
        if kind == "attenuation" and open_beam is not None:
            raise ValueError("--open-beam needs intensities, but --input is attenuation.")
        if kind == "counts" and scan.flats is None and open_beam is None:
            open_beam = corrections.find_open_beam(readings)
        self.kind, self.open_beam = kind, open_beam
        self.sample = np.array(list(self._corrected(readings, rows)))

    def read(self, groups: Sequence[range], views: np.ndarray, factor: int) -> Iterator[np.ndarray]:
        """Yield a float32 sinogram of `views` for each group of rows, binned by `factor`."""
        step = int(np.clip(self._rows_in_block(len(views)) // factor, 1, _BLOCK_SLICES))
        for start in range(0, len(groups), step):
            block = groups[start : start + step]
            rows = np.concatenate([np.array(group) for group in block])
            readings = self._scan.projections.read(views, rows).swapaxes(0, 1)
            corrected = self._corrected(readings, rows)
            for group in block:
                members = np.array([next(corrected) for _ in group])
                yield corrections.binned(members, factor).astype(np.float32)

    def _rows_in_block(self, views: int) -> int:
        return max(1, _BLOCK_BYTES // (4 * views * self._scan.projections.shape[2]))

    def _corrected(self, readings: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        if self.kind == "attenuation":
            yield from readings.astype(np.float32)
            return
        raw = self.kind == "counts"
        flats = _mean_frame(self._scan.flats if raw else None, rows, 1.0)
        darks = _mean_frame(self._scan.darks if raw else None, rows, 0.0)
        if self._scan.flats is None:
            flats = darks + 1  # a gain of one; the open beam sets the level
        for sinogram, flat, dark in zip(readings, flats, darks, strict=True):
            values = corrections.line_integrals(sinogram, flat, dark, self.open_beam)
            yield values.astype(np.float32)


def _mean_frame(stack: Stack | None, rows: np.ndarray, absent: float) -> np.ndarray:
    if stack is None:
        return np.full((len(rows), 1), absent)
    return corrections.finite_mean(stack.read(np.arange(stack.shape[0]), rows), axis=0)
