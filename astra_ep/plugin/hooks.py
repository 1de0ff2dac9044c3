"""Wrappers for the functions of ASTRA that leave no room for a plugin.

Each acts on EP's algorithms or only takes note, and passes everything else through.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import astra

from astra_ep.geometry import supersampling
from astra_ep.options import ALGORITHMS
from astra_ep.plugin.algorithm import find_algorithm


def install() -> None:
    """Wrap the functions. Calling it again does no harm."""
    _wrap(astra.algorithm, "create", _create_algorithm)
    _wrap(astra.algorithm, "get_res_norm", _get_res_norm)
    _wrap(astra.projector, "create", _create_projector)
    _wrap(astra.projector3d, "create", _create_projector)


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
    """Take our bare names too; ASTRA fails on any string."""
    ours = isinstance(config, str) and config in ALGORITHMS
    return original({"type": str(config)} if ours else config)


def _get_res_norm(original: Callable[..., float], i: Any) -> float:
    """Answer for our algorithms; ASTRA refuses every plugin."""
    algorithm = find_algorithm(i)
    return original(i) if algorithm is None else algorithm.residual_norm()


def _create_projector(original: Callable[..., int], config: Any) -> int:
    projector_id = original(config)
    supersampling.remember(projector_id, config)
    return projector_id
