"""The four names in ASTRA's registry, and wrappers where ASTRA leaves no room for a plugin.

Each wrapper acts on EP's algorithms or only takes note, and passes everything else through. They
wrap the compiled functions behind ASTRA's public ones, so the order of imports does not matter.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import astra

from astra_ep.geometry import supersampling
from astra_ep.options import ALGORITHMS, help_paragraph, help_text
from astra_ep.plugin import tomopy_wrapper
from astra_ep.plugin.algorithm import Algorithm, find_algorithm
from astra_ep.plugin.settings import AS_IN_SIRT, IGNORED, OUTPUTS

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


class _DefaultCount(int):
    """ASTRA's default of one iteration, which can be told from a 1 that the caller gave."""


def register() -> None:
    """Put the algorithms into ASTRA's registry. Calling it again does no harm."""
    options = (
        *(help_paragraph(name, meaning) for name, (_, meaning) in OUTPUTS.items()),
        help_text(astra=True),
        help_paragraph("Accepted as in SIRT", ", ".join(AS_IN_SIRT)),
        help_paragraph("Accepted and ignored", ", ".join(IGNORED)),
    )
    for name in ALGORITHMS:
        text = _HELP.format(name=name, suited_to=_SUITED_TO[name], options="\n".join(options))
        members = {"astra_name": name, "__doc__": text, "__module__": __name__}
        astra.plugin.register(type(name, (Algorithm,), members))
    if missing := set(ALGORITHMS) - set(astra.plugin.get_registered()):
        raise ImportError(f"ASTRA {astra.__version__} did not register {sorted(missing)}.")
    _wrap(astra.algorithm_c, "create", _create_algorithm)
    _wrap(astra.algorithm_c, "run", _run)
    _wrap(astra.algorithm_c, "get_res_norm", _get_res_norm)
    _wrap(astra.projector_c, "create", _create_projector)
    _wrap(astra.projector3d_c, "create", _create_projector)
    for function in (astra.algorithm.run, astra.create_reconstruction, astra.OpTomo.reconstruct):
        function.__defaults__ = tuple(
            _DefaultCount(each.default) if each.name == "iterations" else each.default
            for each in inspect.signature(function).parameters.values()
            if each.default is not each.empty
        )


def _wrap(module: ModuleType, name: str, hook: Callable[..., Any]) -> None:
    original = getattr(module, name)
    if getattr(original, "wrapped_for_ep", False):
        return

    @functools.wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        return hook(original, *arguments, **keywords)

    wrapper.wrapped_for_ep = True  # type: ignore[attr-defined]
    setattr(module, name, wrapper)


def _create_algorithm(original: Callable[..., int], config: Any) -> int:
    """Show ASTRA only the name: its XML garbles most Python values, and aborts on some."""
    name = config.get("type") if isinstance(config, Mapping) else config
    if not (isinstance(name, str) and name in ALGORITHMS):
        return original(config)
    algorithm_id = original({"type": str(name)})
    try:
        if isinstance(config, Mapping):
            with tomopy_wrapper.centred(config) as exact:
                astra.algorithm.get_plugin_object(algorithm_id).astra_init(exact)
    except Exception as error:
        astra.algorithm.delete(algorithm_id)
        # As ASTRA reports a plugin's errors. With `gpu_list`, TomoPy lets only the log through.
        message = f"{type(error).__name__}: {error}"
        astra.log.error(message.encode("ascii", "backslashreplace").decode())
        raise astra.log.AstraError(message) from error
    return algorithm_id


def _run(original: Callable[..., None], i: Any, iterations: Any = 0) -> None:
    """Run our algorithms to convergence unless a count was given."""
    # tomopy.astra fills in a 1 for a missing count, and never runs an algorithm twice.
    if find_algorithm(i) and (
        isinstance(iterations, _DefaultCount) or tomopy_wrapper.variables().get("niter") == 1
    ):
        iterations = 0
    original(i, iterations)


def _get_res_norm(original: Callable[..., float], i: Any) -> float:
    """Answer for our algorithms; ASTRA refuses every plugin."""
    algorithm = find_algorithm(i)
    return original(i) if algorithm is None else algorithm.bound().residual_norm()


def _create_projector(original: Callable[..., int], config: Any) -> int:
    projector_id = original(config)
    supersampling.remember(projector_id, config)
    return projector_id
