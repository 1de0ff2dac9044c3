"""The decorator that compiles every kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Fused multiply-adds and reordered sums, but infinities and NaN keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, cached on disk wherever Numba can write."""
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # no writable cache folder: compile in each process instead
        return numba.njit(**_FLAGS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into each kernel that calls it."""
    return numba.njit(forceinline=True, **_FLAGS)(function)
