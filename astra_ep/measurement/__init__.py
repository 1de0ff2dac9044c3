"""The rays: their noise, and the flaws of the scan. It knows nothing of priors or engines."""

from astra_ep.measurement.flaws import Fit, Flaw, Rays
from astra_ep.measurement.measurement import Measurement
from astra_ep.measurement.sinogram import Sinogram

__all__ = ["Fit", "Flaw", "Measurement", "Rays", "Sinogram"]
