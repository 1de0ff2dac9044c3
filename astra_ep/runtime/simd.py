"""Raw pointers and 32-byte vectors for Numba.

Numba unrolls short fixed loops into scalar code, so the kernels name their vectors. LLVM maps
them to whatever the processor has. Pointers carry no reference: take them only from arrays
that the caller keeps alive, never from one allocated inside the kernel.
"""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # callers omit the first parameter, which mypy cannot know

VECTOR_BYTES = 32
LANES = 8  # single-precision numbers in a vector


def aligned(shape: tuple[int, ...], dtype: Any, fill: Any = None) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    array = raw[skip : skip + size].view(dtype).reshape(shape)
    if fill is not None:
        array[:] = fill
    return array


class Vector(types.Type):
    """Numba's type for one vector of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)])


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """Point at the first element of a C-contiguous array."""
    if array.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def advance(typing: Any, start: Any, offset: Any) -> Any:
    """Point ``offset`` elements further on."""
    return start(start, offset), _element


@intrinsic
def width(typing: Any, start: Any) -> Any:
    """Return how many of the elements pointed at fill a vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, Vector(start.dtype).count)

    return types.intp(start), build


@intrinsic
def load(typing: Any, start: Any, offset: Any) -> Any:
    """Read a vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = builder.bitcast(_element(context, builder, signature, args), vector.as_pointer())
        return builder.load(address, align=1, typ=vector)

    return Vector(start.dtype)(start, offset), build


@intrinsic
def store(typing: Any, start: Any, offset: Any, vector: Any) -> Any:
    """Write a vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _element(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(start, offset, Vector(start.dtype)), build


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """Fill a vector with one number, in the precision of the pointer or vector ``like``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        number = context.cast(builder, args[0], value, like.dtype)
        empty, index = ir.Constant(vector, ir.Undefined), ir.IntType(32)
        first = builder.insert_element(empty, number, index(0))
        return builder.shuffle_vector(
            first, empty, ir.Constant(ir.VectorType(index, vector.count), None)
        )

    return Vector(like.dtype)(value, like), build


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=("contract",))
        return builder.fadd(product, args[2], flags=("contract",))

    return a(a, a, a), build


@intrinsic
def total_of(typing: Any, vector: Any) -> Any:
    """Return the sum of a vector's elements."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(vector.count)]
        return functools.reduce(functools.partial(builder.fadd, flags=("reassoc",)), parts)

    return vector.dtype(vector), build


def _arithmetic(instruction: str) -> Any:
    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return a(a, a), build

    return operation


add = _arithmetic("fadd")
subtract = _arithmetic("fsub")
