"""The paper's prior on differences, made to settle.

Where EP finds no piecewise-constant image that fits the data, the sites harden on edges that
contradict each other. Bounded sites keep the image whole, and a spike of some width gives way.
"""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal, Site, blend_variances, matching_site
from astra_ep.notes import Note
from astra_ep.priors.base import MAX_SITE_PRECISION, Prior, Tilted
from astra_ep.priors.matching import OnDifferences
from astra_ep.priors.spike_slab import SpikeSlab
from astra_ep.priors.terms import Context

_REACH = 5  # grey scales, from the tilted mean to its site's; less freezes wrong edges
_RESTLESS = 0.2  # of the width: the rms gap between tilted and Gaussian means that calls for it


class BoundedSpikeSlab(SpikeSlab):
    """Its sites have bounded means.

    An edge that may be flat or not gets the loosest site, which is a constant force. That throws
    the image far off if the edges around it give way in the same iteration.
    """

    learned = (*SpikeSlab.learned, "spike_width")  # type: ignore[assignment]
    min_site_precision = 0.2  # a higher floor blurs the edges

    def next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, scale: float
    ) -> Site:
        force = abs(tilted.mean - cavity.mean) / cavity.variance
        least = np.maximum(self.min_site_precision / scale**2, force / (_REACH * scale))
        target = Marginal(tilted.mean, tilted.variance)
        new = matching_site(cavity, target, least, MAX_SITE_PRECISION / scale**2)
        return blend_variances(old, new, damping)


@dataclass(frozen=True)
class Steadied(OnDifferences):
    """Gives the spike this ``width`` if the image is restless after ``patience`` iterations."""

    prior: SpikeSlab
    width: float
    patience: int

    def note(self) -> Note | None:
        if self.prior.spike_width != self.width:
            return None
        text = (
            f"the image had not settled after {self.patience} iterations, so flat differences may "
            f"scatter by {self.width:.3g}; parameters={{'spike_width': 0}} keeps the spike sharp"
        )
        return Note("spike_width", text)

    def _learned(self, cavity: Marginal, marginal: Marginal, context: Context) -> Prior:
        prior = self.prior
        if context.iteration >= self.patience:
            gap = np.sqrt(np.mean(np.square(prior.tilt(cavity).mean - marginal.mean)))
            if gap > max(_RESTLESS * self.width, context.scales.pixel_noise):
                prior = replace(prior, spike_width=self.width)
        return prior.learn(cavity).with_fixed(context.tuning.fixed)
