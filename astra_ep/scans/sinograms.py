"""A scan's corrected and binned sinograms, read a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from astra_ep.scans import corrections, roles
from astra_ep.scans.recording import Recording
from astra_ep.scans.stack import Stack
from astra_ep.scans.words import numbered

_BLOCK_BYTES = 2**28
_BLOCK_SLICES = 16
_SAMPLE_ROWS = 9


class Sinograms:
    """Turns the rows of a scan into line integrals.

    Parameters
    ----------
    scan : Recording
    kind : {"counts", "transmission", "attenuation", "linear"}, optional
        What the projections hold. Omitted: counts if there is a flat field, else judged from
        the data.
    open_beam : ndarray, optional
        Columns that never see the object. Omitted: found, where counts have no flat field.
    background : float, optional
        What a linear signal reads in vacuum. Omitted: the dark field, or else found.

    Attributes
    ----------
    sample, sample_rows : ndarray
        A few corrected rows as (rows, views, columns), and their indices. They are spread over the
        whole detector, so that what is judged from them does not depend on the slices asked for.
    strays : dict
        The indices of the views that look like flat or dark fields, by that role.
    findings : list of str
        What the frames were taken for, and what was left out.
    """

    def __init__(
        self,
        scan: Recording,
        kind: str | None = None,
        open_beam: np.ndarray | None = None,
        background: float | None = None,
    ) -> None:
        self._scan, self.open_beam, self.background = scan, open_beam, background
        self.findings: list[str] = []
        views = scan.projections.shape[0]
        rows = scan.projections.spread_rows(min(_SAMPLE_ROWS, self._rows_in_block(views)))
        readings = scan.projections.read(np.arange(views), rows).swapaxes(0, 1)
        self.kind = kind or self._guess_kind(readings)
        if self.kind in ("attenuation", "linear") and open_beam is not None:
            raise ValueError(f"--open-beam needs intensities, but --input is {self.kind}.")
        if self.kind != "linear" and background is not None:
            raise ValueError(f"--background needs a linear signal, but --input is {self.kind}.")
        self._choose_fields(rows)
        if self.kind == "counts" and self._scan.flats is None and open_beam is None:
            self.open_beam = corrections.find_open_beam(readings)
        if self.kind == "linear" and self._scan.darks is None and background is None:
            self.background = _found_background(readings)
        self.sample = np.array(list(self._corrected(readings, rows)))
        logarithmic = self.kind in ("counts", "transmission")
        self.strays = roles.stray_views(readings, self.sample) if logarithmic else {}
        self._describe(readings)
        self.sample_rows = rows
        if scan.shifts is not None:
            self.sample = np.array(list(self._moved(np.arange(views), rows)))

    def read(self, groups: Sequence[range], views: np.ndarray, factor: int) -> Iterator[np.ndarray]:
        """Yield a float32 sinogram of `views` for each group of rows, binned by `factor`."""
        step = int(np.clip(self._rows_in_block(len(views)) // factor, 1, _BLOCK_SLICES))
        for start in range(0, len(groups), step):
            block = groups[start : start + step]
            rows = np.concatenate([np.array(group) for group in block])
            corrected = (self._stored if self._scan.shifts is None else self._moved)(views, rows)
            for group in block:
                members = np.array([next(corrected) for _ in group])
                yield corrections.binned(members, factor).astype(np.float32)

    def _stored(self, views: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        return self._corrected(self._scan.projections.read(views, rows).swapaxes(0, 1), rows)

    def _moved(self, views: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield rows of the views as they are once shifted, with NaN where no frame reaches."""
        assert self._scan.shifts is not None
        (_, height, width), (down, right) = self._scan.projections.shape, self._scan.shifts[views].T
        above, below = corrections.neighbours(rows[:, None] - down, height)
        needed = np.union1d(above.pixel, below.pixel)
        stored, each = np.array(list(self._stored(views, needed))), np.arange(len(views))
        sides = corrections.neighbours(np.arange(width) - right[:, None], width)
        for k in range(len(rows)):
            row = np.add(
                *(
                    stored[np.searchsorted(needed, index[k]), each] * share[k, :, None]
                    for index, share in (above, below)
                )
            )
            yield np.add(*(np.take_along_axis(row, index, 1) * share for index, share in sides))

    def _rows_in_block(self, views: int) -> int:
        return max(1, _BLOCK_BYTES // (4 * views * self._scan.projections.shape[2]))

    def _guess_kind(self, readings: np.ndarray) -> str:
        if self.background is not None:
            return "linear"
        if self._scan.flats is not None or self.open_beam is not None:
            return "counts"
        # In other scans, dim and steady edges may be the shadow of slits.
        if self._scan.tilt_series and corrections.find_background(readings):
            return "linear"
        return corrections.guess_kind(readings)

    def _choose_fields(self, rows: np.ndarray) -> None:
        """Keep the flat and dark fields that apply and were filled in."""
        flats, darks = self._scan.flats, self._scan.darks
        if flats and self.kind != "counts":
            self.findings.append(f"The flat fields are not used on {self.kind} input")
            flats = None
        if darks and (self.kind not in ("counts", "linear") or self.background is not None):
            self.findings.append(f"The dark fields are not used on {self.kind} input")
            darks = None
        flats, darks = self._filled("flat", flats, rows), self._filled("dark", darks, rows)
        if flats and not _has_beam(_mean_frame(flats, rows, 1.0) - _mean_frame(darks, rows, 0.0)):
            trouble = (
                f"The flat field in {flats.source} is blank, or no brighter than the dark field"
            )
            if self.open_beam is None:
                raise ValueError(
                    f"{trouble}. Give --flat or --open-beam, or --input for other than counts."
                )
            self.findings.append(f"{trouble}: not used")
            flats = None
        self._scan = replace(self._scan, flats=flats, darks=darks)

    def _filled(self, role: str, stack: Stack | None, rows: np.ndarray) -> Stack | None:
        if stack is None:
            return None
        frames = stack.read(np.arange(stack.shape[0]), rows)
        blank = ~frames.any((1, 2))
        # The dark frames of a photon counter are all zeros, or nearly.
        if blank.all() or not blank.any() or not np.median(frames[~blank]):
            return stack
        self.findings.append(
            f"Left out {numbered(f'{role} field', np.flatnonzero(blank))}: all zeros"
        )
        return stack.take(np.flatnonzero(~blank))

    def _describe(self, readings: np.ndarray) -> None:
        used = {
            "flat fields": self._scan.flats,
            "dark fields": self._scan.darks,
            "open-beam columns": self.open_beam,
        }
        helps = " and ".join(name for name, found in used.items() if found is not None)
        taken = {"counts": f"counts with {helps}"}.get(self.kind, f"taken as {self.kind}")
        if self.kind == "linear":
            level = helps or f"a background of {self.background:.6g} (see --background)"
            taken = f"a linear signal above {level}"
        views, rows, columns = self._scan.projections.shape
        self.findings.insert(0, f"{views} views of {rows} x {columns} pixels, {taken}")
        blank = np.flatnonzero(~readings.any((0, 2)))
        if 0 < len(blank) < views:
            fate = "left out" if np.isnan(self.sample[:, blank]).all() else "see --frames"
            self.findings.append(f"Only zeros in {numbered('view', blank)}: {fate}")
        for role, found in self.strays.items():
            if len(found := np.setdiff1d(found, blank)):
                self.findings.append(
                    f"Seemingly {role} fields, but taken for views: {numbered('frame', found)} "
                    "(see --frames)"
                )

    def _corrected(self, readings: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        if self.kind == "attenuation":
            yield from readings.astype(np.float32)
            return
        darks = _mean_frame(self._scan.darks, rows, self.background or 0.0)
        if self.kind == "linear":
            yield from (
                (s - dark).astype(np.float32) for s, dark in zip(readings, darks, strict=True)
            )
            return
        flats = _mean_frame(self._scan.flats, rows, 1.0)
        if self._scan.flats is None:
            flats = darks + 1  # a gain of one; the open beam sets the level
        for sinogram, flat, dark in zip(readings, flats, darks, strict=True):
            values = corrections.line_integrals(sinogram, flat, dark, self.open_beam)
            yield values.astype(np.float32)


def _has_beam(gain: np.ndarray) -> bool:
    """Return whether flat minus dark is more than noise, which is as often negative."""
    low, high = np.percentile(np.nan_to_num(gain), [5, 99])
    return bool(high > max(0, -5 * low))


def _found_background(readings: np.ndarray) -> float:
    if (level := corrections.find_background(readings)) is None:
        raise ValueError(
            "No edge of the detector stays in vacuum, so the signal's zero is not known. "
            "Give --background or --dark."
        )
    return level


def _mean_frame(stack: Stack | None, rows: np.ndarray, absent: float) -> np.ndarray:
    if stack is None:
        return np.full((len(rows), 1), absent)
    return corrections.finite_mean(stack.read(np.arange(stack.shape[0]), rows), axis=0)
