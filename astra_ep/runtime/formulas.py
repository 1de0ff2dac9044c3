"""Formulas that are written once, for arrays, PyTorch's tensors and the kernels' vectors alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending

from astra_ep.runtime.simd import Vector, call_llvm, instruction, splat

#: Marks a function of plain arithmetic, which kernels may then call too.
formula: Callable[[Callable[..., Any]], Any] = extending.register_jitable(forceinline=True)


def sqrt(x: Any) -> Any:
    """Return the square root."""
    return x**0.5


def clip(x: Any, least: float, most: float) -> Any:
    """Return the nearest values in a range."""
    return x.clip(least, most)


def log(x: Any) -> Any:
    """Return the logarithm of positive numbers. That of a vector is good to 0.006."""
    return x.log() if hasattr(x, "log") else np.log(x)


def _llvm_function(name: str) -> Any:
    @instruction(lambda x: x(x))
    def function(builder: Any, x: Any) -> Any:
        return call_llvm(builder, f"{name}.v{x.type.count}f32", x)

    return function


def _chooser(comparison: str) -> Any:
    @instruction(lambda x, y: x(x, x))
    def choose(builder: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, x, y), x, y)

    return choose


#: These take single-precision vectors only.
_root, floor, magnitude = map(_llvm_function, ("sqrt", "floor", "fabs"))
larger, _smaller = map(_chooser, (">", "<"))


@formula
def positive(x: Any) -> Any:
    """Return a vector with zeros for its negative elements."""
    return larger(x, splat(0, x))


@instruction(lambda x: x(x))
def _bits(builder: Any, x: Any) -> Any:
    """Read each number's bits as an integer."""
    return builder.sitofp(builder.bitcast(x, ir.VectorType(ir.IntType(32), x.type.count)), x.type)


# Numba wants an overload and its implementation to have the very same signature.
@extending.overload(sqrt)
def _vector_sqrt(x):  # type: ignore[no-untyped-def]
    return lambda x: _root(x)


@extending.overload(abs)
def _vector_abs(x):  # type: ignore[no-untyped-def]
    return (lambda x: magnitude(x)) if isinstance(x, Vector) else None


@extending.overload(clip)
def _vector_clip(x, least, most):  # type: ignore[no-untyped-def]
    return lambda x, least, most: _smaller(larger(x, splat(least, x)), splat(most, x))


@extending.overload(log)
def _vector_log(x):  # type: ignore[no-untyped-def]
    def approximate(x):  # type: ignore[no-untyped-def]
        octaves = _bits(x) * 2.0**-23 - 127  # exact at the powers of two, and straight between
        part = octaves - floor(octaves)
        return 0.6931472 * octaves + 0.24 * part * (1 - part)

    return approximate
