"""Formulas that are written once, for arrays, PyTorch's tensors and the kernels' vectors alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils

from astra_ep.runtime.simd import Vector, intrinsic, splat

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
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(args[0].type, [args[0].type])
            declared = cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{x.count}f32")
            return builder.call(declared, args)

        return x(x), build

    return function


#: These take single-precision vectors only.
_root, floor, magnitude = map(_llvm_function, ("llvm.sqrt", "llvm.floor", "llvm.fabs"))


@intrinsic
def _bits(typing: Any, x: Any) -> Any:
    """Read each number's bits as an integer."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.bitcast(args[0], ir.VectorType(ir.IntType(32), x.count))
        return builder.sitofp(whole, args[0].type)

    return x(x), build


@intrinsic
def _between(typing: Any, x: Any, least: Any, most: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[0], args[1])
        return builder.select(builder.fcmp_ordered("<", raised, args[2]), raised, args[2])

    return x(x, x, x), build


@intrinsic
def larger(typing: Any, x: Any, y: Any) -> Any:
    """Return the larger elements of two vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return x(x, x), build


@intrinsic
def positive(typing: Any, x: Any) -> Any:
    """Return a vector with zeros for its negative elements."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = ir.Constant(args[0].type, None)
        return builder.select(builder.fcmp_ordered(">", args[0], zeros), args[0], zeros)

    return x(x), build


# Numba wants an overload and its implementation to have the very same signature.
@extending.overload(sqrt)
def _vector_sqrt(x):  # type: ignore[no-untyped-def]
    return lambda x: _root(x)


@extending.overload(abs)
def _vector_abs(x):  # type: ignore[no-untyped-def]
    return (lambda x: magnitude(x)) if isinstance(x, Vector) else None


@extending.overload(clip)
def _vector_clip(x, least, most):  # type: ignore[no-untyped-def]
    return lambda x, least, most: _between(x, splat(least, x), splat(most, x))


@extending.overload(log)
def _vector_log(x):  # type: ignore[no-untyped-def]
    def approximate(x):  # type: ignore[no-untyped-def]
        octaves = _bits(x) * 2.0**-23 - 127  # exact at the powers of two, and straight between
        part = octaves - floor(octaves)
        return 0.6931472 * octaves + 0.24 * part * (1 - part)

    return approximate
