"""Each view's angle, from the user or from the scan."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from astra_ep.scans import angles
from astra_ep.scans.keywords import number
from astra_ep.scans.source import Source
from astra_ep.scans.tilt_files import read_angles
from astra_ep.scans.words import numbered

_REMEDY = "Give a range such as --angles 0:180, or a text file."


def view_angles(source: Source) -> tuple[np.ndarray, list[str]]:
    """Return each view's angle in radians, NaN where the scan never filled it in, and findings."""
    scan, given = source.scan, source.given
    findings: list[str] = []
    known = np.ones(len(source.frames), bool)
    if source.angle_file:
        origin: Path | str = source.angle_file
        theta, unit = read_angles(source.angle_file)
        theta = _of_the_views(theta, source, origin)
    elif isinstance(given.angles, np.ndarray):
        origin, unit = "angles", None
        theta = _of_the_views(given.angles, source, origin)
    elif given.angles is not None:
        origin, unit = f"--angles {given.angles}", None
        theta = _spread(_ends(given.angles), given.endpoint, source, findings)
    elif scan.theta is not None:
        origin, unit = source.path, scan.theta_unit
        theta = _of_the_views(scan.theta, source, origin)
        known = ~angles.unfilled(theta)
        findings += scan.theta_findings
    elif scan.theta_range:
        theta = _spread(scan.theta_range, given.endpoint, source, findings)
        end = "and including" if given.endpoint else "but not including"
        findings.append(
            f"No theta: evenly spaced from {scan.theta_range[0]:g} up to {end} "
            f"{scan.theta_range[1]:g} degrees, as the format prescribes (see --angles, --endpoint)"
        )
        return np.radians(theta), findings
    else:
        cause = scan.no_theta.rstrip(".") or f"{source.path} holds no angles (theta)"
        raise ValueError(f"{cause}. {_REMEDY}")
    if not known.any() or (len(theta) > 1 and np.ptp(theta[known]) == 0):
        raise ValueError(
            f"The angles (theta) of {origin} are all {theta[0]:g}: they were never filled in, or "
            f"the sample did not turn. {_REMEDY}"
        )
    if not known.all():
        lost = numbered("view", np.flatnonzero(~known))
        findings.append(f"Left out {lost}: theta was never filled in there (see --angles)")
    radians = np.full(len(theta), np.nan)
    try:
        radians[known] = angles.to_radians(
            theta[known], known.sum(), given.angle_unit or unit, trusted=bool(given.angle_unit)
        )
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None
    if not (given.angle_unit or unit) and angles.unit_of_span(theta[known]) == "radians":
        findings.append("The angles are taken as radians, from their span (see --angle-unit)")
    return radians, findings


def _of_the_views(theta: np.ndarray, source: Source, origin: Path | str) -> np.ndarray:
    """Return the views' angles from a list for them, for all frames, or for missing ones too."""
    frames, places = np.array(source.frames), source.scan.places
    if len(theta) == source.stored:
        return theta[frames]
    if places is not None and len(theta) == places[-1] + 1:
        return theta[places[frames]]
    if len(theta) != len(frames):
        raise ValueError(
            f"theta must hold one angle for each of the {len(frames)} projections, but {origin} "
            f"has {len(theta)}. Give --angles with as many."
        )
    return theta


def _ends(text: str) -> tuple[float, ...]:
    ends = tuple(number(end) for end in text.split(":"))
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ValueError(
            "--angles must give theta as a range such as 0:180, or as a text file that "
            f"exists; got {text}."
        )
    return ends


def _spread(
    ends: tuple[float, ...], endpoint: bool, source: Source, findings: list[str]
) -> np.ndarray:
    """Space the views evenly, with room for those that are missing."""
    scan, count = source.scan, len(source.frames)
    if scan.uneven and count == source.stored:
        raise ValueError(
            f"The views cannot be spaced evenly. {scan.uneven}. Give a file of their angles with "
            "--angles, or name the views with --frames."
        )
    places = np.arange(count)
    if scan.places is not None and source.frames.step == 1:
        places = scan.places[np.array(source.frames)] - scan.places[source.frames[0]]
    if places[-1] >= count:
        findings.append(
            f"The angles are spread over {places[-1] + 1} places, the missing frames' included "
            "(a file of angles overrides that)"
        )
    return np.linspace(ends[0], ends[1], places[-1] + 1, endpoint=endpoint)[places]
