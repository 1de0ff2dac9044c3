"""Reconstruct a measured tooth from 21 views by FBP and by EP, and draw both.

    python examples/tooth.py tooth.h5

tooth.h5 is TomoPy's sample scan (UChicago Argonne, LLC; BSD 3-clause). Reading it needs the
`files` extra. Both methods are scored on the views that they were not given.
"""

import argparse
from pathlib import Path

import astra
import numpy as np
from matplotlib.figure import Figure

import astra_ep


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="the path of tooth.h5")
    parser.add_argument("-o", "--output", type=Path, default="tooth.png")
    parser.add_argument("--every", type=int, default=9, help="use every n-th view")
    parser.add_argument("--bin", type=int, default=2, help="pixels a side averaged into one")
    args = parser.parse_args()
    if not args.scan.is_file() or args.every < 2 or args.bin not in (1, 2):
        parser.error("the scan must be a file, --every at least 2, and --bin 1 or 2")

    whole, scan = (astra_ep.read_scan(args.scan, every=k, bin=args.bin) for k in (1, args.every))
    result, others = astra_ep.reconstruct(scan), np.arange(len(whole.theta)) % args.every > 0
    sinogram, columns = whole[:][0, others], result.mean.shape[2]
    views = astra.create_proj_geom("parallel", 1, columns, whole.theta[others])
    views = astra.geom_postalignment(views, columns / 2 - whole.center / args.bin)
    projector = astra.OpTomo(
        astra.create_projector("linear", views, astra.create_vol_geom(columns))
    )
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    axes = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    images = {"FBP": astra_ep.preview(scan), "EP": result.mean}
    for axis, (name, image) in zip(axes, images.items(), strict=False):
        missed = projector.FP(image[0]) - sinogram
        print(title := f"{name}: RMS error on the other views {np.sqrt(np.mean(missed**2)):.4f}")
        axis.imshow(image[0], cmap="gray", vmin=0, vmax=1.1 * np.percentile(result.mean, 99.5))
        axis.set_title(title)
    figure.colorbar(axes[2].imshow(result.std[0], cmap="magma", vmin=0), shrink=0.8)
    axes[2].set_title("EP's standard deviation")
    figure.suptitle(f"A tooth from {len(scan.theta)} of {len(whole.theta)} views")
    figure.savefig(args.output, dpi=80)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
