"""EP_BIN beside TV on measured limited-arc scans: the teaching set of HTC 2022.

python -m examples.benchmarks.discs    # ASTRA_EP_DATA must hold htc2022/
"""

import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import astra
import numpy as np
from scipy import io, ndimage

import astra_ep
from astra_ep import baselines, geometry, phantoms
from astra_ep.operators import Operator

SIZE, FULL_SIZE = 128, 512
BINNING = FULL_SIZE // SIZE
DISCS, ARCS = ("ta", "tb", "tc", "td"), (90, 60, 30)
TV_WEIGHTS = np.geomspace(20, 0.2, 7)


class Disc(NamedTuple):
    """One scan at a view a degree, with binned columns, and the organisers' segmentation."""

    recorded: np.ndarray
    setup: dict
    truth: np.ndarray

    @classmethod
    def read(cls, folder: Path, name: str) -> "Disc":
        stem = folder / f"htc2022_{name}_full"
        scan = io.loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]
        truth = io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
        views = scan["sinogram"][::2]
        return cls(views.reshape(len(views), -1, BINNING).mean(2), scan["parameters"], truth)

    def operator(self, views: int) -> Operator:
        """Return the fan beam of the first views, in units of the image's pixels."""
        setup = self.setup
        pixel = setup["effectivePixelSizePost"] * BINNING
        source, whole = setup["distanceSourceOrigin"], setup["distanceSourceDetector"]
        angles = np.radians(np.asarray(setup["angles"], float)[::2][:views])
        columns, distances = self.recorded.shape[1], (source / pixel, (whole - source) / pixel)
        fan = astra.create_proj_geom("fanflat", whole / source, columns, angles, *distances)
        return geometry.operator_for(fan, astra.create_vol_geom(SIZE), "strip_fanflat")

    def correlation(self, image: np.ndarray) -> float:
        """Return the Matthews correlation of an enlarged, thresholded image with the truth."""
        found = ndimage.zoom(image, BINNING, order=1, grid_mode=True, mode="nearest") > 0.5
        return float(np.corrcoef(found.ravel(), self.truth.ravel())[0, 1])


def linearisation(solid: Disc) -> np.polynomial.Polynomial:
    """Return the cubic from recorded values to pixels of acrylic, which undoes the hardening."""
    image = solid.truth.reshape(SIZE, BINNING, SIZE, BINNING).mean((1, 3))
    chords = solid.operator(len(solid.recorded)).forward(image)
    return np.polynomial.Polynomial.fit(solid.recorded.ravel(), chords, 3)


def scores(disc: Disc, data: np.ndarray) -> tuple[float, float, float]:
    """Return the correlations of EP, of EP without its round outline, and of the best TV."""
    operator, mask = disc.operator(len(data)), phantoms.disc(SIZE)
    with_outline, without = (
        astra_ep.reconstruct(data, operator, "EP_BIN", grey_levels=[0, 1], mask=mask, outline=each)
        for each in (None, False)
    )
    problem = baselines.Problem(data, operator.matrix(), mask.shape, mask=mask, bounds=(0, 1))
    estimate, best = None, 0.0
    for weight in TV_WEIGHTS:
        estimate = baselines.isotropic_tv(problem, weight, tolerance=1e-4, start=estimate)
        best = max(best, disc.correlation(estimate.image))
    return disc.correlation(with_outline.mean), disc.correlation(without.mean), best


def main() -> None:
    """Print a Markdown table."""
    folder = Path(os.environ.get("ASTRA_EP_DATA", ""), "htc2022")
    if not folder.is_dir():
        sys.exit("error: ASTRA_EP_DATA must name a folder that holds htc2022/")
    warnings.filterwarnings("ignore", "outline|calibrate")
    linear = linearisation(Disc.read(folder, "solid_disc"))
    print("| disc | arc | EP | EP without the outline | TV |\n" + "|---" * 5 + "|")
    for name in DISCS:
        disc = Disc.read(folder, name)
        for arc in ARCS:
            cells = (f"{each:.3f}" for each in scores(disc, linear(disc.recorded[: arc + 1])))
            print("| " + " | ".join([name, str(arc), *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
