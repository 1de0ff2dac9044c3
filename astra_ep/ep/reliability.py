"""What a check on held-out views returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from astra_ep.ep import status as statuses
from astra_ep.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH = 0.9  # of the rays, within their 95% intervals
_TELLING = 0.2  # of the intervals' variance, that must come from the image


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBarCheck:
    """How well views that were held out are predicted, beside how well the error bars say.

    Attributes
    ----------
    views : integer array
        The views that were held out. If the sinogram is flat, they are single rays.
    errors, std : arrays of (held-out views, ...)
        Each ray's prediction less its measurement, and the standard deviation that the error bars
        and the noise give it. An error is NaN if its ray is left out, or passes beside the object.
    image_share : float
        The mean share of a ray's variance that comes from the image's error bars, and not from the
        noise. If it is small, the check says little about them.
    status : str
        That of the run without those views.
    result : Result
        The reconstruction from all views.
    """

    views: np.ndarray
    errors: np.ndarray
    std: np.ndarray
    image_share: float
    status: str
    result: Result

    def covered(self, probability: float = 0.95) -> float:
        """Return the share of the rays that lie within their intervals of this probability."""
        if not 0 < probability < 1:
            raise ValueError(f"probability: expected a number between 0 and 1, got {probability!r}")
        misses = abs(self.errors / self.std)[np.isfinite(self.errors)]
        return float(np.mean(misses <= special.ndtri((1 + probability) / 2)))

    @property
    def coverage(self) -> float:
        """The share of the rays that lie within their 95% intervals."""
        return self.covered()

    @property
    def std_over_error(self) -> float:
        """The ratio of their root mean squares. Below one, the intervals are too narrow."""
        counted = np.isfinite(self.errors)
        return float(np.linalg.norm(self.std[counted]) / np.linalg.norm(self.errors[counted]))

    @property
    def holds(self) -> bool:
        """Whether the run converged, and its 95% intervals hold 90% of the rays or more."""
        return self.status == statuses.CONVERGED and self.coverage >= _ENOUGH

    def __repr__(self) -> str:
        verdict = "hold" if self.coverage >= _ENOUGH else "are too narrow"
        text = (
            f"The error bars {verdict}: on {len(self.views)} held out, the 95% intervals cover "
            f"{self.coverage:.0%} of the rays, and std/error is {self.std_over_error:.2f}"
        )
        if self.image_share < _TELLING:
            text += f". But noise is {1 - self.image_share:.0%} of their variance: a weak test"
        if self.status != statuses.CONVERGED:
            text += f". The run without those views did not converge ({self.status})"
        return text

    def plot(self) -> "Figure":
        """Return a Matplotlib figure: the intervals' reliability, and where rays leave them."""
        from astra_ep.plots import reliability_figure

        nominal = np.linspace(0.05, 0.99, 48)
        curve = nominal, np.array([self.covered(each) for each in nominal])
        return reliability_figure(curve, self.views, self.errors, self.std, repr(self))
