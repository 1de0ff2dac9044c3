"""Each view's angle: what the user or the scan states, and what only the views can settle."""

from __future__ import annotations

import os

import numpy as np

from astra_ep.scans import angles, continuity
from astra_ep.scans.axis import Section
from astra_ep.scans.keywords import number
from astra_ep.scans.messages import numbered
from astra_ep.scans.recording import Angles
from astra_ep.scans.source import Source
from astra_ep.scans.tilt_files import read_angles

_REMEDY = "Give a range such as --angles 0:180, or a text file."


class StatedAngles:
    """The `values` for each view as they are stated, with NaN where a scan never filled them in."""

    def __init__(self, source: Source) -> None:
        scan, given = source.scan, source.given
        self._source, self._origin = source, str(source.angle_file or source.path)
        self.findings: list[str] = []
        self._ends: tuple[float, ...] = ()
        unit = None
        if source.angle_file:
            listed, unit, findings = read_angles(source.angle_file, source.angle_column)
            self.findings += findings
            own = any(os.path.samefile(source.angle_file, table) for table in scan.tables)
            self.values = self._of_the_views(listed)
            if own and isinstance(scan.angles, Angles):
                self.values = angles.along(self.values, self._of_the_views(scan.angles.values))
        elif isinstance(given.angles, np.ndarray):
            self._origin = "the array of angles"
            self.values = self._of_the_views(given.angles.ravel())
        elif given.angles is not None:
            self._origin, self._ends = f"--angles {given.angles}", _ends(given.angles)
        elif isinstance(scan.angles, Angles):
            theta, unit = self._of_the_views(scan.angles.values), scan.angles.unit
            self.values = np.where(angles.unfilled(theta), np.nan, theta.astype(float))
            self.findings += scan.angles.findings
        elif scan.half_turn:
            self._ends, unit = (0.0, 180.0), "degrees"
        else:
            cause = scan.angles.rstrip(".") or f"{source.path} holds no angles (theta)"
            raise ValueError(f"{cause}. {_REMEDY}")
        if self._ends:
            self._places: np.ndarray = self._even_places()
            self.values = self._spread(bool(given.endpoint))
        self._unit = given.angle_unit or unit
        self._known = ~np.isnan(self.values) | (given.angles is not None)
        known = self.values[self._known]
        if not len(known) or (len(self.values) > 1 and np.ptp(known) == 0):
            raise ValueError(
                f"The angles (theta) of {self._origin} are all {self.values[0]:g}: they were never "
                f"filled in, or the sample did not turn. {_REMEDY}"
            )
        if not self._known.all():
            lost = numbered("view", np.flatnonzero(~self._known))
            self.findings.append(f"Left out {lost}: theta was never filled in there (see --angles)")
        self._radians(self.values, self._unit or "radians", trusted=not unit)  # fail early

    def settled(self, section: Section) -> np.ndarray:
        """Return the radians. What is left open and the `section` does not show is an error."""
        source, given = self._source, self._source.given
        unit = self._unit or self._shown_unit(section)
        theta = self._radians(self.values, unit, trusted=True)
        if self._ends and given.endpoint is None:
            closed = self._radians(self._spread(True), unit, trusted=True)
            if continuity.ends_where_it_began(section, closed, parallel=not source.cone):
                theta = closed
                self.findings.append(
                    f"The last view repeats the first: taken to be at {self._ends[1]:g} itself "
                    "(see --no-endpoint)"
                )
        if self._ends and given.angles is None:
            if not source.cone and continuity.is_no_half_turn(section, theta):
                raise ValueError(
                    f"{source.path} holds no angles (theta), and its views are not the half turn "
                    "that the format then prescribes. Give them, as in --angles 0:360."
                )
            self.findings.append(
                f"No theta: evenly spaced from 0 to {np.degrees(theta[-1]):g} degrees, as the "
                "format prescribes (see --angles, --endpoint)"
            )
        if continuity.frames_were_sorted(section, theta):
            raise ValueError(
                f"The angles of {self._origin} go back and forth, but the frames follow each other "
                "smoothly, as in a stack that was sorted since. Give the frames' own order of "
                "angles with --angles."
            )
        return source.sense * theta

    def _radians(self, values: np.ndarray, unit: str, trusted: bool) -> np.ndarray:
        theta, known = np.full(len(values), np.nan), self._known
        trusted |= bool(self._source.given.angle_unit)
        try:
            theta[known] = angles.to_radians(values[known], known.sum(), unit, trusted=trusted)
        except ValueError as error:
            raise ValueError(f"{self._origin}: {error}") from None
        return theta

    def _shown_unit(self, section: Section) -> str:
        known = self.values[self._known]
        if (
            not self._ends
            and angles.counts_frames(known)
            and len(known) not in (180, 181, 360, 361)
        ):
            raise ValueError(
                f"The angles of {self._origin} may be frame numbers: they count from {known[0]:g} "
                f"to {known[-1]:g}. If they are degrees, add --angle-unit degrees."
            )
        if np.ptp(known) > angles.ONE_TURN:
            degrees = continuity.roughness(section, self.values % 360)
            radians = continuity.roughness(section, self.values % (2 * np.pi))
            typed = np.array(self._ends) if self._ends else known
            if not radians < continuity.CLEARLY * degrees or np.all(typed % 1 == 0):
                if degrees < continuity.CLEARLY * radians or angles.look_like_degrees(typed):
                    return "degrees"
                raise ValueError(
                    f"The angles of {self._origin} span {np.ptp(known):.4g}, which may be degrees "
                    "or several turns in radians. Give --angle-unit."
                )
        self.findings.append("The angles are taken as radians (see --angle-unit)")
        return "radians"

    def _of_the_views(self, theta: np.ndarray) -> np.ndarray:
        """Take the views' angles from a list for them, for all frames, or for missing ones too."""
        source = self._source
        frames, places = np.array(source.frames), source.scan.places
        if len(theta) == source.stored:
            return theta[frames]
        # A scanner lists its last frame too, which repeats the first and is not a view.
        if places is not None and len(theta) - places[-1] in (1, 1 + bool(source.scan.cone)):
            return theta[places[frames]]
        if len(theta) != len(frames):
            raise ValueError(
                f"theta must hold one angle for each of the {len(frames)} projections, but "
                f"{self._origin} has {len(theta)}. Give --angles with as many."
            )
        return theta

    def _even_places(self) -> np.ndarray:
        """Return each view's place in an even series, with room for those that are missing."""
        source = self._source
        scan, count = source.scan, len(source.frames)
        if scan.uneven and count == source.stored:
            raise ValueError(
                f"The views cannot be spaced evenly. {scan.uneven}. Give a file of their angles "
                "with --angles, or name the views with --frames."
            )
        places = np.arange(count)
        if scan.places is not None and source.frames.step == 1:
            places = scan.places[np.array(source.frames)] - scan.places[source.frames[0]]
        if places[-1] >= count:
            self.findings.append(
                f"The angles are spread over {places[-1] + 1} places, the missing frames' included "
                "(a file of angles overrides that)"
            )
        return places

    def _spread(self, endpoint: bool) -> np.ndarray:
        first, last = self._ends
        return np.linspace(first, last, self._places[-1] + 1, endpoint=endpoint)[self._places]


def _ends(text: str) -> tuple[float, ...]:
    ends = tuple(map(number, text.split(":")))
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ValueError(
            "--angles must give theta as a range such as 0:180, or as a text file that "
            f"exists; got {text}."
        )
    return ends
