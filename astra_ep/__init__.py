"""Expectation Propagation for tomography: an image and its standard deviation."""

from astra_ep import plugin, priors
from astra_ep.api import preview, reconstruct
from astra_ep.batch import reconstruct_to
from astra_ep.ep.reliability import ErrorBarCheck
from astra_ep.ep.status import ConvergenceWarning
from astra_ep.estimates import estimate
from astra_ep.geometry import parallel_matrix, random_ray_matrix
from astra_ep.held_out import check_error_bars
from astra_ep.loading import load
from astra_ep.plugin import bind
from astra_ep.result import Result
from astra_ep.scans.reading import read_scan
from astra_ep.tomopy_api import ep_bin, ep_diff, ep_int, ep_sparse, recon

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "ErrorBarCheck",
    "Result",
    "__version__",
    "bind",
    "check_error_bars",
    "ep_bin",
    "ep_diff",
    "ep_int",
    "ep_sparse",
    "estimate",
    "load",
    "parallel_matrix",
    "preview",
    "priors",
    "random_ray_matrix",
    "read_scan",
    "recon",
    "reconstruct",
    "reconstruct_to",
]

plugin.register()  # ASTRA does not look for plugins by itself
