"""A scan's corrected and binned sinograms, read a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from astra_ep.scans import corrections, roles, unmeasured
from astra_ep.scans.corrections import finite_mean, thinned
from astra_ep.scans.fields import Fields
from astra_ep.scans.messages import numbered
from astra_ep.scans.phase import Paganin, shows_fringes
from astra_ep.scans.recording import Recording
from astra_ep.scans.stack import STATED, Stack

_BLOCK_BYTES = 2**28
_SAMPLE_ROWS, _SAMPLE_VIEWS, _SAMPLE_FRAMES = 9, 100, 7


class Sinograms:
    """Turns the rows of a scan into line integrals, with NaN for what is no measurement.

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
    phase : Paganin, optional
        A filter for what is `read`.

    Attributes
    ----------
    sample, sample_rows : ndarray
        A few corrected rows as (rows, views, columns), and their indices. They are spread over the
        whole detector, so that what is judged from them does not depend on the slices asked for.
        They keep their saturated readings, which still outline the object.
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
        phase: Paganin | None = None,
    ) -> None:
        self._scan, self.open_beam, self.background = scan, open_beam, background
        self._phase, self.findings = phase, list[str]()
        count, _, columns = scan.projections.shape
        views = np.arange(count)
        rows = scan.projections.spread_rows(min(_SAMPLE_ROWS, self._rows_in_block(count)))
        readings = scan.projections.read(views, rows).swapaxes(0, 1)
        some = thinned(readings, 1, _SAMPLE_VIEWS)
        self._lit = unmeasured.lit_columns(some)
        self.kind = kind or self._guess_kind(some[..., self._lit])
        self._logarithmic = self.kind in ("counts", "transmission")
        if not self._logarithmic:
            self._lit = slice(0, columns)
            if open_beam is not None:
                raise ValueError(f"--open-beam needs intensities, but --input is {self.kind}.")
        if self.kind == "linear" and phase:
            raise ValueError("--phase needs the shadows of a beam, but --input is linear.")
        if self.kind != "linear" and background is not None:
            raise ValueError(f"--background needs a linear signal, but --input is {self.kind}.")
        self._fields = fields = self._chosen_fields(rows)
        if self.kind == "counts" and fields.flats is None and open_beam is None:
            self.open_beam = self._lit.start + corrections.find_open_beam(some[..., self._lit])
        if self.kind == "linear" and fields.darks is None and background is None:
            self.background = corrections.find_background(some)
            if self.background is None:
                raise ValueError(
                    "No edge of the detector stays in vacuum, so the signal's zero is not known. "
                    "Give --background or --dark."
                )
        self._survey(some, thinned(views, 0, _SAMPLE_VIEWS), rows)
        self.sample = np.array(list(self._corrected(readings, views, rows, saturated=True)))
        narrow = (thinned(each[..., self._lit], 2, 256) for each in (readings, self.sample))
        self.strays = roles.stray_views(*narrow) if self._logarithmic else {}
        self._describe(readings)
        self.sample_rows = rows
        if scan.shifts is not None:
            self.sample = np.array(list(self._moved(views, rows, saturated=True)))
        if phase:
            self.findings.append(str(phase))
        elif self.kind != "linear" and shows_fringes(self.sample):
            self.findings.append(
                "The object's outline has a bright fringe, as from phase contrast. It is left in, "
                "so edges will overshoot and the error bars be too narrow (see --phase)"
            )

    def read(
        self, groups: Sequence[range], views: np.ndarray, factor: int, saturated: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield a float32 sinogram of `views` for each group of rows, binned by `factor`."""
        step = max(1, self._rows_in_block(len(views)) // factor)
        for start in range(0, len(groups), step):
            block = groups[start : start + step]
            rows = np.concatenate([np.array(group) for group in block])
            corrected = (self._filtered if self._phase else self._moved)(views, rows, saturated)
            for group in block:
                yield corrections.binned(np.array([next(corrected) for _ in group]), factor)

    def _filtered(
        self, views: np.ndarray, rows: np.ndarray, saturated: bool
    ) -> Iterator[np.ndarray]:
        """Filter each run of rows with those around it, some views at a time."""
        assert self._phase is not None
        (_, height, width), reach = self._scan.projections.shape, self._phase.reach
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 2 * reach + 1) + 1):
            around = np.arange(max(run[0] - reach, 0), min(run[-1] + reach + 1, height))
            parts = min(len(views), 16 * len(around) * len(views) * width // _BLOCK_BYTES + 1)
            blocks = (
                np.array([*self._moved(some, around, saturated)])
                for some in np.array_split(views, parts)
            )
            yield from np.hstack([self._phase.apply(block)[run - around[0]] for block in blocks])

    def _stored(self, views: np.ndarray, rows: np.ndarray, saturated: bool) -> Iterator[np.ndarray]:
        readings = self._scan.projections.read(views, rows).swapaxes(0, 1)
        return self._corrected(readings, views, rows, saturated)

    def _moved(self, views: np.ndarray, rows: np.ndarray, saturated: bool) -> Iterator[np.ndarray]:
        """Yield rows of the views as they are once shifted, with NaN where no frame reaches."""
        if self._scan.shifts is None:
            yield from self._stored(views, rows, saturated)
            return
        (_, height, width), (down, right) = self._scan.projections.shape, self._scan.shifts[views].T
        (above, _), (below, _) = vertical = _neighbours(rows[:, None] - down, height)
        needed = np.union1d(above, below)
        sides = _neighbours(np.arange(width) - right[:, None], width)
        # Only the rows between the least and the greatest shift are held.
        coming = zip(needed, self._stored(views, needed, saturated), strict=True)
        held: dict[int, np.ndarray] = {}
        for k in range(len(rows)):
            held = {index: row for index, row in held.items() if index >= above[k].min()}
            while max(held, default=-1) < below[k].max():
                held.update([next(coming)])
            row = sum(
                np.array([held[i][view] for view, i in enumerate(index[k])]) * share[k, :, None]
                for index, share in vertical
            )
            yield np.add(*(np.take_along_axis(row, index, 1) * share for index, share in sides))

    def _rows_in_block(self, views: int) -> int:
        stack = self._scan.projections
        return max(1, _BLOCK_BYTES // (max(2, stack.dtype.itemsize) * views * stack.shape[2]))

    def _guess_kind(self, readings: np.ndarray) -> str:
        if self.background is not None:
            return "linear"
        if self._scan.flats is not None or self.open_beam is not None:
            return "counts"
        if self._scan.tilt_series and corrections.find_background(readings):
            return "linear"
        return corrections.guess_kind(readings)

    def _chosen_fields(self, rows: np.ndarray) -> Fields:
        """Return the flat and dark fields that apply and were filled in."""
        flats, darks = self._scan.flats, self._scan.darks
        if flats and self.kind != "counts":
            self.findings.append(f"The flat fields are not used on {self.kind} input")
            flats = None
        if darks and (self.kind not in ("counts", "linear") or self.background is not None):
            self.findings.append(f"The dark fields are not used on {self.kind} input")
            darks = None
        flats, darks = self._filled("flat", flats, rows), self._filled("dark", darks, rows)
        if flats and not _has_beam(flats, darks, rows):
            trouble = (
                f"The flat field in {flats.source} is blank, or no brighter than the dark field"
            )
            if self.open_beam is None:
                raise ValueError(
                    f"{trouble}. Give --flat or --open-beam, or --input for other than counts."
                )
            self.findings.append(f"{trouble}: not used")
            flats = None
        views = self._scan.projections
        if self.kind == "transmission":  # which is scaled already
            views = replace(views, log={})
        fields = Fields(views, flats, darks)
        self.findings += fields.findings if self.kind == "counts" else []
        return fields

    def _filled(self, role: str, stack: Stack | None, rows: np.ndarray) -> Stack | None:
        if stack is None:
            return None
        frames = stack.read_rows(rows)
        blank = ~frames.any((1, 2))
        # The dark frames of a photon counter are all zeros, or nearly.
        if blank.all() or not blank.any() or not np.median(frames[~blank]):
            return stack
        self.findings.append(
            f"Left out {numbered(f'{role} field', np.flatnonzero(blank))}: all zeros"
        )
        return stack.take(np.flatnonzero(~blank))

    def _survey(self, some: np.ndarray, views: np.ndarray, rows: np.ndarray) -> None:
        """Find what marks the readings that are no measurements."""
        top = float(np.max(some, where=np.isfinite(some), initial=0))
        self._fill = unmeasured.fill_length(
            some, top if self._logarithmic else self.background or 0
        )
        self._ceiling = self._flat_ceiling = np.inf
        self._brightest = 0.0
        if self.kind != "counts":
            return
        stack, flats = self._fields.flats, None
        if stack and stack.source != STATED:
            flats = stack.read_rows(rows)
        self._ceiling = unmeasured.find_ceiling(some, flats)
        beam = None if self.open_beam is None else some[..., self.open_beam]
        if flats is not None:
            self._flat_ceiling = self._ceiling
            varying = np.ptp(some, axis=1) > 0
            beam = flats[:, varying] if beam is None and varying.any() else beam
        if beam is not None and np.mean(beam >= self._ceiling) > 0.1:
            raise ValueError(
                f"The open beam is saturated: {np.mean(beam >= self._ceiling):.0%} of its readings "
                f"are {self._ceiling:g}, so its true level is not known. Give that level, or flat "
                "fields of a shorter exposure scaled up to it, with --flat."
            )
        fields = self._fields.along(some, views, rows, self._flat_ceiling)
        levels = (
            gain if stack else row[:, self.open_beam] - dark.mean()
            for row, (dark, gain) in zip(some, fields, strict=True)
        )
        self._brightest = max(np.quantile(np.nan_to_num(level), 0.9) for level in levels)

    def _describe(self, readings: np.ndarray) -> None:
        used = {
            "flat fields": self._fields.flats,
            "dark fields": self._fields.darks,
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
            fate = "left out" if np.isnan(self.sample[:, blank]).all() else "see --exclude"
            self.findings.append(f"Only zeros in {numbered('view', blank)}: {fate}")
        for role, found in self.strays.items():
            if len(found := np.setdiff1d(found, blank)):
                self.findings.append(
                    f"Seemingly {role} fields, but taken for views: {numbered('frame', found)} "
                    "(see --exclude)"
                )
        # Fill and slits keep to the frames' margins, which the sample's rows may miss.
        chosen = thinned(np.arange(views), 0, _SAMPLE_FRAMES)
        lines = self._scan.projections.spread_rows(64)
        whole = np.array(list(self._stored(chosen, lines, saturated=False)))
        if (share := np.mean(np.isnan(whole))) > 0:
            saturated = f"saturated at {self._ceiling:g}, " * (self._ceiling < np.inf)
            self.findings.append(
                f"About {max(share, 0.001):.1%} of the readings are left out as no measurements: "
                f"{saturated}dead, filled in or behind a slit"
            )

    def _corrected(
        self, readings: np.ndarray, views: np.ndarray, rows: np.ndarray, saturated: bool
    ) -> Iterator[np.ndarray]:
        fields = self._fields.along(readings, views, rows, self._flat_ceiling)
        for row, (dark, gain) in zip(readings, fields, strict=True):
            values = row.astype(np.float32) - dark
            if self._fill and np.any(row != row.flat[0]):
                values[unmeasured.fill(row, self._fill) & (row < self._ceiling)] = np.nan
            if not self._logarithmic:
                yield values - np.float32(self.background or 0)
                continue
            if self._ceiling < np.inf and not saturated:
                # Where the open beam is just below the ceiling, a reading at it is one of air.
                values[(row >= self._ceiling) & ~(abs(values / gain - 1.05) <= 0.051)] = np.nan
            values[:, : self._lit.start] = values[:, self._lit.stop :] = np.nan
            if self._fields.flats:
                values[:, unmeasured.dim(finite_mean(gain, 0), self._brightest)] = np.nan
            elif self.open_beam is not None:
                beam = finite_mean(values[:, self.open_beam], (0, 1))
                values[:, unmeasured.dim(np.full(row.shape[1], beam), self._brightest)] = np.nan
            yield corrections.line_integrals(values, gain, self.open_beam)


def _has_beam(flats: Stack, darks: Stack | None, rows: np.ndarray) -> bool:
    """Return whether flat minus dark is more than noise, which is as often negative."""
    flat, dark = (np.median(stack.read_rows(rows), 0) if stack else 0 for stack in (flats, darks))
    low, high = np.percentile(np.nan_to_num(flat - dark), [5, 99])
    return bool(high > max(0, -5 * low))


def _neighbours(places: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the pixels on either side of some places, with shares that are NaN beyond `count`."""
    within = places.clip(0, count - 1)
    share = np.where(abs(places - within) <= 0.5, within % 1, np.nan).astype(np.float32)
    return [(np.floor(within).astype(int), 1 - share), (np.ceil(within).astype(int), share)]
