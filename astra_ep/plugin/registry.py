"""The four names in ASTRA's registry."""

from __future__ import annotations

import astra

from astra_ep.options import ALGORITHMS
from astra_ep.plugin import hooks
from astra_ep.plugin.algorithm import Algorithm
from astra_ep.plugin.settings import options_help

_SUITED_TO = {
    "EP_INT": "smooth images whose values lie in an interval",
    "EP_SPARSE": "images in which many pixels are exactly zero",
    "EP_BIN": "images made of two or more grey levels",
    "EP_DIFF": "images of even regions and sharp edges; the one to try first",
}
_HELP = """{name}: Expectation Propagation for {suited_to}.

Configure it like SIRT, with ProjectionDataId, ReconstructionDataId and, optionally,
ProjectorId. The data are 2D or 3D. algorithm.run(id) runs to convergence, and run(id, n)
does up to n more iterations. algorithm.get_plugin_object(id).result holds the mean, the
standard deviation and what was learned.

Options (none is required):

{options}
"""


def register() -> None:
    """Put the algorithms into ASTRA's registry. Calling it again does no harm."""
    for name in ALGORITHMS:
        text = _HELP.format(name=name, suited_to=_SUITED_TO[name], options=options_help())
        members = {"astra_name": name, "__doc__": text, "__module__": __name__}
        astra.plugin.register(type(name, (Algorithm,), members))
    if missing := set(ALGORITHMS) - set(astra.plugin.get_registered()):
        raise ImportError(f"ASTRA {astra.__version__} did not register {sorted(missing)}.")
    hooks.install()
