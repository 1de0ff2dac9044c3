"""Raw pointers and vectors for Numba.

Numba unrolls short fixed loops into scalar code, so the kernels name their vectors. LLVM maps
them to whatever the processor has. Pointers carry no reference: take them only from arrays
that the caller keeps alive, never from one allocated inside the kernel.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # callers omit the first parameter, which mypy cannot know

VECTOR_BYTES = 32
LANES = 8  # single-precision numbers in a vector

# Numba compiles for these, and keeps a cache for each set of them.
_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = str(codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
#: Single-precision numbers in this processor's widest vector.
WIDE = 2 * LANES if "+avx512f" in _FEATURES else LANES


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

    def __init__(self, dtype: Any, count: int = 0) -> None:
        self.dtype = dtype
        self.count = count or VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {self.count})")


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


def loader(count: int = 0) -> Any:
    """Return ``(start, offset)`` to a vector: of so many elements, or else of `VECTOR_BYTES`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = builder.bitcast(_element(context, builder, signature, args), vector.as_pointer())
        return builder.load(address, align=1, typ=vector)

    def read(typing: Any, start: Any, offset: Any) -> Any:
        return Vector(start.dtype, count)(start, offset), build

    return intrinsic(read)


load, load_wide = loader(), loader(WIDE)


@intrinsic
def store(typing: Any, start: Any, offset: Any, vector: Any) -> Any:
    """Write a vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _element(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(start, offset, Vector(start.dtype, vector.count)), build


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """Fill a vector with one number, like the vector ``like`` or one that it points at."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        number = context.cast(builder, args[0], value, like.dtype)
        empty, index = ir.Constant(vector, ir.Undefined), ir.IntType(32)
        first = builder.insert_element(empty, number, index(0))
        return builder.shuffle_vector(
            first, empty, ir.Constant(ir.VectorType(index, vector.count), None)
        )

    return (like if isinstance(like, Vector) else Vector(like.dtype))(value, like), build


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=("contract",))
        return builder.fadd(product, args[2], flags=("contract",))

    return a(a, a, a), build


_WIDE_SINGLES, _WIDE_BITS = ir.VectorType(ir.FloatType(), WIDE), ir.VectorType(ir.IntType(32), WIDE)
_WIDE_HALVES = ir.VectorType(ir.IntType(16), WIDE)


def _read_whole(builder: Any, address: Any, vector: Any = _WIDE_SINGLES) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1, typ=vector)


def _read_halves(builder: Any, address: Any) -> Any:
    bits = builder.zext(_read_whole(builder, address, _WIDE_HALVES), _WIDE_BITS)
    return builder.bitcast(builder.shl(bits, ir.Constant(_WIDE_BITS, [16] * WIDE)), _WIDE_SINGLES)


def _read_doubled(builder: Any, address: Any) -> Any:
    values = _read_whole(builder, address, ir.VectorType(ir.FloatType(), WIDE // 2))
    order = ir.Constant(_WIDE_BITS, [k // 2 for k in range(WIDE)])
    return builder.shuffle_vector(values, values, order)


def _as_halves(builder: Any, vector: Any) -> Any:
    bits = builder.add(builder.bitcast(vector, _WIDE_BITS), ir.Constant(_WIDE_BITS, [2**15] * WIDE))
    return builder.trunc(builder.lshr(bits, ir.Constant(_WIDE_BITS, [16] * WIDE)), _WIDE_HALVES)


def _loader(read: Any) -> Any:
    def load_tuple(typing: Any, start: Any, offset: Any, stride: Any, count: Any) -> Any:
        if not isinstance(count, types.IntegerLiteral):
            return None
        result = types.UniTuple(Vector(types.float32, WIDE), count.literal_value)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address, vectors = _element(context, builder, signature, args), []
            for _ in result:
                vectors.append(read(builder, address))
                address = builder.gep(address, [args[2]])
            return context.make_tuple(builder, result, vectors)

        return result(start, offset, types.intp, count), build

    return intrinsic(prefer_literal=True)(load_tuple)


#: ``(start, offset, stride, count)`` to a tuple of a constant count of `WIDE` vectors:
#: as they are stored, from their upper 16 bits, and from half a vector whose numbers are repeated.
load_all, load_halves, load_doubled = map(_loader, (_read_whole, _read_halves, _read_doubled))


def _storer(convert: Any) -> Any:
    def store_tuple(typing: Any, start: Any, offset: Any, stride: Any, vectors: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _element(context, builder, signature, args)
            for k in range(len(vectors)):
                vector = convert(builder, builder.extract_value(args[3], k))
                builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
                address = builder.gep(address, [args[2]])
            return context.get_dummy_value()

        return types.void(start, offset, types.intp, vectors), build

    return intrinsic(store_tuple)


#: ``(start, offset, stride, vectors)`` writes a tuple: as it is, and rounded to the upper 16 bits.
store_all, store_halves = map(_storer, (lambda builder, vector: vector, _as_halves))


@intrinsic
def store_indices(typing: Any, start: Any, offset: Any, vector: Any, base: Any) -> Any:
    """Write ``base`` plus a single-precision vector of whole numbers as 32-bit integers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(32), LANES)
        first = builder.insert_element(ir.Constant(kind, None), args[3], ir.IntType(32)(0))
        values = builder.add(
            builder.fptosi(args[2], kind),
            builder.shuffle_vector(first, first, ir.Constant(kind, None)),
        )
        address = _element(context, builder, signature, args)
        builder.store(values, builder.bitcast(address, kind.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(start, offset, vector, types.int32), build


@intrinsic
def first_of(typing: Any, vector: Any) -> Any:
    """Return a vector's first element."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], ir.IntType(32)(0))

    return vector.dtype(vector), build


@intrinsic
def pick(typing: Any, low: Any, high: Any, places: Any) -> Any:
    """Return the elements at whole ``places`` of two `WIDE` vectors that are laid end to end."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, kind = args[0].type, ir.VectorType(ir.IntType(32), WIDE)
        whole = builder.fptosi(args[2], kind)

        def call(name: str, *operands: Any) -> Any:
            kinds = ir.FunctionType(vector, [each.type for each in operands])
            declared = cgutils.get_or_insert_function(builder.module, kinds, f"llvm.x86.{name}")
            return builder.call(declared, operands)

        def permuted(values: Any) -> Any:
            if "+avx2" in _FEATURES:
                return call("avx2.permps", values, whole)
            within, picked = builder.and_(whole, ir.Constant(kind, [WIDE - 1] * WIDE)), values
            for lane in map(ir.IntType(32), range(WIDE)):
                value = builder.extract_element(values, builder.extract_element(within, lane))
                picked = builder.insert_element(picked, value, lane)
            return picked

        if WIDE > LANES:
            return call("avx512.vpermi2var.ps.512", args[0], whole, args[1])
        near = builder.icmp_signed("<", whole, ir.Constant(kind, [WIDE] * WIDE))
        return builder.select(near, permuted(args[0]), permuted(args[1]))

    return low(low, low, low), build


@intrinsic
def transpose(typing: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Copy a square of `LANES` single-precision rows, with rows and columns exchanged."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, index = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)

        def row(start: Any, stride: Any, k: int) -> Any:
            return builder.bitcast(
                builder.gep(start, [builder.mul(stride, stride.type(k))]), vector.as_pointer()
            )

        rows = [builder.load(row(args[0], args[1], k), align=1, typ=vector) for k in range(LANES)]
        for bit in (1, 2, 4):  # exchange this bit of the row's number with that of the column's
            low = [LANES + j - bit if j & bit else j for j in range(LANES)]
            high = [LANES + j if j & bit else j + bit for j in range(LANES)]
            rows = [
                builder.shuffle_vector(
                    rows[k & ~bit], rows[k | bit], ir.Constant(index, high if k & bit else low)
                )
                for k in range(LANES)
            ]
        for k, values in enumerate(rows):
            builder.store(values, row(args[2], args[3], k), align=1)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), build


def _arithmetic(instruction: str, *operators: Any) -> Any:
    """Return an instruction on two vectors, and make Python's operators stand for it."""

    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, a), build

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        if isinstance(a, Vector) and isinstance(b, types.Number):
            return lambda a, b: operation(a, splat(b, a))
        if isinstance(b, Vector) and isinstance(a, types.Number):
            return lambda a, b: operation(splat(a, b), b)
        return (lambda a, b: operation(a, b)) if isinstance(a, Vector) and a == b else None

    for each in operators:
        extending.overload(each)(choose)
    return operation


add = _arithmetic("fadd", operator.add, operator.iadd)
subtract = _arithmetic("fsub", operator.sub, operator.isub)
multiply = _arithmetic("fmul", operator.mul, operator.imul)
divide = _arithmetic("fdiv", operator.truediv, operator.itruediv)
