"""From a scan to the files of its result, a slab at a time: what ``astra-ep recon`` runs."""

from __future__ import annotations

import io
import os
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.held_out import check_held_out
from astra_ep.options import DEFINITIONS, Options, check_algorithm
from astra_ep.outputs.contents import OF_EACH_SLICE, Contents, Planes
from astra_ep.outputs.files import Output
from astra_ep.outputs.formats import HDF5, files_of
from astra_ep.problem import Problem
from astra_ep.recipe import Recipe
from astra_ep.scans.reading import scan_of
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source
from astra_ep.volumes.cluster import provisioned
from astra_ep.volumes.preview import previewed
from astra_ep.volumes.report import NoImageError, Report, named
from astra_ep.volumes.slices import FAILED, NO_DATA, PREVIEW
from astra_ep.volumes.store import Store

Tell = Callable[[Any], object]

_PLOTS = (".png", ".pdf", ".svg")


def reconstruct_to(
    path: str | os.PathLike[str],
    scan: Scan | Source,
    algorithm: str = "EP_DIFF",
    *,
    overwrite: bool = False,
    preview: bool = False,
    check: str | os.PathLike[str] | None = None,
    spare: Iterable[Path] = (),
    tell: Tell = print,
    warn: Tell = warnings.warn,
    **keywords: Any,
) -> Counter[str]:
    """Reconstruct a scan into files, and return the count of slices with each status.

    The volume is never in memory as a whole, and the same call resumes an interrupted one.

    Parameters
    ----------
    path : path
        The result: HDF5, TIFF, MRC or OME-Zarr, by its suffix. A picture goes beside it.
    scan : Scan
        From `read_scan`.
    overwrite : bool
        Whether to replace an existing result. The scan's files, and those to `spare`, never are.
    preview : bool
        Write the FBP or FDK image instead, without error bars.
    check : path, optional
        First try the error bars on held-out views, and draw this picture.
    tell, warn : callable
        They receive each line of the report, and each warning.
    **keywords
        Those of `reconstruct`.
    """
    if not isinstance(scan, (Scan, Source)):
        raise TypeError(f"scan: expected what read_scan returns, got {type(scan).__name__}")
    source, plot = scan.source if isinstance(scan, Scan) else scan, Path(check) if check else None
    if plot and not (plot.suffix.lower() in _PLOTS and plot.parent.is_dir()):
        raise ValueError(
            f"--check must name a {', '.join(_PLOTS)} file in a folder that exists; got {plot}."
        )
    if plot and (preview or keywords.get("box") is not None):
        raise ValueError("--check tries the error bars of whole slices. Omit --preview and --box.")
    # All that can be refused by the header is, before any frame is read.
    plain = keywords.keys() & DEFINITIONS.keys() - {"reference"}
    options = Options(**{name: keywords[name] for name in plain})
    recipe, names = Recipe(check_algorithm(algorithm), options), ["mean", "std"]
    if not preview and recipe.has_labels:
        names += ["labels", "probabilities"]
    if (earlier := keywords.get("reference")) is not None and not preview:
        names += ["change", "change_std"]
    inputs = [*source.snapshot, *map(Path, spare)]
    if isinstance(earlier, (str, os.PathLike)):
        inputs += files_of(Path(earlier))
    output = Output(Path(path), names, inputs, overwrite, True, plot)
    if not preview and keywords.get("box") is None:
        source.check_budget(provisioned(recipe, keywords.get("client"))[1])
    with output:
        for finding in source.findings:
            tell(finding)
        scan = scan if isinstance(scan, Scan) else scan_of(source)
        for finding in scan.findings:
            tell(finding)
        problem = Problem(scan, None, algorithm, **keywords)
        if preview:
            statuses = _preview(problem, scan, output, warn)
        else:
            statuses = _run(problem, scan, output, tell, warn)
    for stray in output.strays:
        warn(f"{stray} is no part of this result")
    tell(f"Wrote {', '.join(map(str, output.paths))}")
    if statuses[FAILED]:
        tell(f"Kept {output.folder}: with --overwrite, this command retries the failed slices only")
    return statuses


def _preview(problem: Problem, scan: Scan, output: Output, warn: Tell) -> Counter[str]:
    shape, planes = previewed(source := problem.projections(), problem.recipe)
    output.check_room(shape)
    own = dict(zip(OF_EACH_SLICE, (PREVIEW, 0, {}, []), strict=True))
    about = problem.about | {name: [value] * shape[0] for name, value in own.items()}
    about["options"] = problem.about["options"] | {
        "algorithm": "FDK" if scan.geometry.divergent else "FBP"
    }
    with tempfile.TemporaryFile(dir=output.folder) as file:
        file.writelines(plane.astype(np.float32).tobytes() for plane in planes)
        file.flush()
        mean, std = np.memmap(file, np.float32, "r", shape=shape), np.broadcast_to(np.nan, shape)
        volumes = {"mean": Planes(mean), "std": Planes(std)}
        about["status"] = statuses = [
            NO_DATA if np.isnan(plane).all() else PREVIEW for plane in mean
        ]
        output.write(Contents(shape, volumes, about, scan.voxel_size, scan.value_unit))
    if lost := [source.names[k] for k, status in enumerate(statuses) if status == NO_DATA]:
        warn(f"{named(lost)} of the preview: NaN, since every ray is NaN or left out")
    return Counter(statuses)


def _run(problem: Problem, scan: Scan, output: Output, tell: Tell, warn: Tell) -> Counter[str]:
    volume, whose = problem.volume(), str(scan.source.path.absolute())
    settings, in_full = problem.settings, output.format is HDF5
    store = Store(output.folder, whose, settings, output.overwrite, tell, in_full)
    try:
        for note in volume.plan.notes:
            tell(note)
        if output.plot:
            output.write_plot(_checked(problem, output.plot.suffix, tell, warn))
            tell(f"Wrote {output.plot}")
        volume.run(store, problem.iterations)
        report = _write(store, output, problem, scan, volume.source.names)
    except BaseException as error:
        if isinstance(error, NoImageError):
            store.clear()
        if store.done:
            count = f"{store.done} of {len(scan.rows)}"
            tell(f"{count} slices are safe in {output.folder}; the same command resumes")
        store.clear_if_empty()
        raise
    if not report.statuses[FAILED]:
        store.clear()
    for warning in report.warnings():
        warn(warning)
    tell(f"Slices: {report.summary()}")
    return report.statuses


def _write(store: Store, output: Output, problem: Problem, scan: Scan, names: Any) -> Report:
    report, about = Report(names), problem.about
    about.update((name, []) for name in OF_EACH_SLICE)
    kinds: dict[str, np.ndarray] = {}
    errors: dict[Any, list[int]] = defaultdict(list)
    for finished in map(store.slice, range(len(names))):
        report.add(finished)
        kinds |= finished.images
        errors[finished.errors].append(finished.index)
        for name in OF_EACH_SLICE:
            about[name].append(getattr(finished, name))
    report.check()
    errors.pop(None, None)

    def images(name: str) -> Callable[[int], np.ndarray]:
        return lambda index: store.slice(index, name).image(name, kinds[name])

    shape, units = (len(names), *kinds["mean"].shape), (scan.voxel_size, scan.value_unit)
    kinds.setdefault("labels", np.zeros(shape[1:], np.int16))
    volumes = {name: images(name) for name in output.names if name in kinds}
    output.write(
        Contents(shape, volumes, about, *units, report.calibration, lambda: store.errors(errors))
    )
    return report


def _checked(problem: Problem, suffix: str, tell: Tell, warn: Tell) -> bytes:
    """Check the slices in the middle of the selection, say how it went, and return the plot."""
    found, slices = check_held_out(problem, None, lambda _: None)
    which = named(slices).lower().replace("-", " to ")
    if found.holds:
        tell(f"Check of {which}. {found}")
    else:
        warn(f"check of {which}. {found}")
    found.plot().savefig(picture := io.BytesIO(), format=suffix[1:].lower(), dpi=110)
    return picture.getvalue()
