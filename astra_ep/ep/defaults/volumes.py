"""Options that are meant for single slices, under which a stack is not joined unasked."""

import numpy as np

from astra_ep.options import Options
from astra_ep.priors import FittedPrior


def needs_slices(options: Options) -> str:
    """Return a clause that names such an option, or "" if there is none."""
    reasons = {
        f"engine={options.engine!r} is for slices": options.engine in ("dense", "exact"),
        "the preset needs exact variances": options.preset is not None,
        "noiseless data need exact variances": options.noise_std == 0,
        "transforms need the dense engine": bool(options.transforms),
        "an outline is fitted to each": bool(options.outline),
        "the prior may be meant for one": any(
            map(_is_planar, (options.pixel_prior, options.pair_prior))
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def varies_over_pixels(prior: object) -> bool:
    """Return whether one of our priors holds values for each pixel of a slice."""
    if isinstance(prior, FittedPrior):
        return prior.weights.shape[1:3] != (1, 1)
    return any(np.size(getattr(prior, side, 0)) > 1 for side in ("lower", "upper"))


def _is_planar(prior: object) -> bool:
    """Return whether a prior may be meant for one slice. A user's class may."""
    if prior is None or isinstance(prior, str):
        return False
    return varies_over_pixels(prior) or not type(prior).__module__.startswith("astra_ep.")
