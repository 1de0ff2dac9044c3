"""Reconstruct a measured tooth from 21 views with SIRT and with EP, and draw both.

    python examples/tooth.py tooth.h5

tooth.h5 is TomoPy's sample scan (UChicago Argonne, LLC; BSD 3-clause). Reading it needs the
`files` extra. Both methods are scored on the views that they were not given.
"""

import argparse
from pathlib import Path

import astra
import h5py
import numpy as np
from matplotlib.figure import Figure

import astra_ep  # noqa: F401  (registers EP_DIFF)

CENTER = 296.3  # this scan's rotation axis, in columns from the detector's left edge


def read_scan(path: Path, binning: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first slice's binned line integrals, and the angles in radians."""
    with h5py.File(path, "r") as file:
        counts, flat, dark = (
            file[f"exchange/{name}"][:, 0] for name in ("data", "data_white", "data_dark")
        )
        theta = np.radians(file["exchange/theta"])
    sinogram = -np.log((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    columns = sinogram.shape[1] // binning
    return sinogram[:, : columns * binning].reshape(len(theta), columns, binning).mean(2), theta


def geometries(theta: np.ndarray, columns: int, binning: int) -> tuple[dict, dict]:
    """Return the projection geometry, shifted onto the axis, and the volume geometry."""
    centred = astra.create_proj_geom("parallel", 1.0, columns, theta)
    shifted = astra.geom_postalignment(centred, columns / 2 - CENTER / binning)
    return shifted, astra.create_vol_geom(columns, columns)


def reconstruct(
    name: str, sinogram: np.ndarray, projector: astra.OpTomo, iterations: int, **options
) -> np.ndarray:
    """Run one of ASTRA's algorithms; the same lines serve SIRT and EP."""
    config = astra.astra_dict(name)
    config["ProjectorId"] = projector.proj_id
    config["ProjectionDataId"] = astra.data2d.create("-sino", projector.pg, sinogram)
    config["ReconstructionDataId"] = astra.data2d.create("-vol", projector.vg, 0)
    config["option"] = options
    algorithm = astra.algorithm.create(config)
    astra.algorithm.run(algorithm, iterations)
    image = astra.data2d.get(config["ReconstructionDataId"])
    astra.algorithm.delete(algorithm)
    astra.data2d.delete([config["ProjectionDataId"], config["ReconstructionDataId"]])
    return image


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="the path of tooth.h5")
    parser.add_argument("-o", "--output", type=Path, default="tooth.png")
    parser.add_argument("--every", type=int, default=9, help="use every n-th view")
    parser.add_argument("--bin", type=int, default=4, help="columns averaged into one")
    parser.add_argument("--engine", default="exact", help="'scalable' suits less binning")
    args = parser.parse_args()
    if not args.scan.is_file() or args.every < 2 or args.bin < 1:
        parser.error("the scan must be a file, --every at least 2 and --bin at least 1")

    sinogram, theta = read_scan(args.scan, args.bin)
    seen, columns = np.arange(len(theta)) % args.every == 0, sinogram.shape[1]
    given, others = (
        astra.OpTomo(astra.create_projector("linear", *geometries(angles, columns, args.bin)))
        for angles in (theta[seen], theta[~seen])
    )
    std_id = astra.data2d.create("-vol", given.vg, 0)
    sirt = reconstruct("SIRT", sinogram[seen], given, 200, MinConstraint=0)
    mean = reconstruct("EP_DIFF", sinogram[seen], given, 0, Engine=args.engine, StdDataId=std_id)
    std = astra.data2d.get(std_id)

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    axes = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    for axis, name, image in zip(axes, ("SIRT", "EP"), (sirt, mean), strict=False):
        miss = np.sqrt(np.mean((others.FP(image) - sinogram[~seen]) ** 2))
        print(f"{name}: RMS error on the other views {miss:.4f}")
        axis.imshow(image, cmap="gray", vmin=0, vmax=1.1 * np.percentile(mean, 99.5))
        axis.set_title(f"{name}: RMS error on the other views {miss:.4f}")
    figure.colorbar(axes[2].imshow(std, cmap="magma", vmin=0), shrink=0.8)
    axes[2].set_title("EP's standard deviation")
    figure.suptitle(f"A tooth from {seen.sum()} of {len(theta)} views, {columns} columns")
    figure.savefig(args.output, dpi=110)
    np.savez(args.output.with_suffix(".npz"), sirt=sirt, mean=mean, std=std)
    print(f"Wrote {args.output} and {args.output.with_suffix('.npz')}")
    astra.data2d.delete(std_id)
    astra.projector.delete([given.proj_id, others.proj_id])


if __name__ == "__main__":
    main()
