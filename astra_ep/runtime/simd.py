"""Raw pointers and vectors for Numba.

Numba unrolls short fixed loops into scalar code, so the kernels name their vectors. LLVM maps
them to whatever the processor has. Pointers carry no reference: take them only from arrays
that the caller keeps alive, never from one allocated inside the kernel.
"""

import functools
import math
import operator
from collections.abc import Callable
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

_INT = ir.IntType(32)
_WIDE_SINGLES, _WIDE_BITS = ir.VectorType(ir.FloatType(), WIDE), ir.VectorType(_INT, WIDE)
_WIDE_HALVES = ir.VectorType(ir.IntType(16), WIDE)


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


def instruction(signature_of: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Let kernels call a function that emits LLVM's code, given a builder and the arguments.

    ``signature_of`` takes the arguments' Numba types, and returns the types to convert them to.
    """

    def define(emit: Callable[..., Any]) -> Any:
        @functools.wraps(emit)
        def typed(typing: Any, *kinds: Any) -> Any:
            return signature_of(*kinds), lambda context, builder, _, args: emit(builder, *args)

        return intrinsic(typed)

    return define


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Emit a call of one of LLVM's own functions, whose result is like its first operand."""
    kind = ir.FunctionType(operands[0].type, [each.type for each in operands])
    declared = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(declared, operands)


def _read(builder: Any, address: Any, kind: Any = _WIDE_SINGLES) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)


def _write(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)


def _repeated(builder: Any, number: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, count), ir.Undefined)
    first = builder.insert_element(empty, number, _INT(0))
    return builder.shuffle_vector(first, empty, _integers([0] * count))


def _integers(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(values)), values)


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """Point at the first element of a C-contiguous array."""
    if array.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@instruction(lambda start, offset: start(start, types.intp))
def advance(builder: Any, start: Any, offset: Any) -> Any:
    """Point ``offset`` elements further on."""
    return builder.gep(start, [offset])


@intrinsic
def width(typing: Any, start: Any) -> Any:
    """Return how many of the elements pointed at fill a vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, Vector(start.dtype).count)

    return types.intp(start), build


def loader(count: int = 0) -> Any:
    """Return ``(start, offset)`` to a vector: of so many elements, or else of `VECTOR_BYTES`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return _read(builder, builder.gep(args[0], [args[1]]), kind)

    def read(typing: Any, start: Any, offset: Any) -> Any:
        return Vector(start.dtype, count)(start, types.intp), build

    return intrinsic(read)


load, load_wide = loader(), loader(WIDE)


@instruction(lambda start, _, v: types.void(start, types.intp, Vector(start.dtype, v.count)))
def store(builder: Any, start: Any, offset: Any, vector: Any) -> None:
    """Write a vector."""
    _write(builder, builder.gep(start, [offset]), vector)


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """Fill a vector with one number, like the vector ``like`` or one that it points at."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeated(builder, args[0], vector.count)

    return vector(like.dtype, like), build


def _read_halves(builder: Any, address: Any) -> Any:
    bits = builder.zext(_read(builder, address, _WIDE_HALVES), _WIDE_BITS)
    return builder.bitcast(builder.shl(bits, _integers([16] * WIDE)), _WIDE_SINGLES)


def _read_doubled(builder: Any, address: Any) -> Any:
    values = _read(builder, address, ir.VectorType(ir.FloatType(), WIDE // 2))
    return builder.shuffle_vector(values, values, _integers([k // 2 for k in range(WIDE)]))


def _write_halves(builder: Any, address: Any, vector: Any) -> None:
    bits = builder.add(builder.bitcast(vector, _WIDE_BITS), _integers([2**15] * WIDE))
    upper = builder.lshr(bits, _integers([16] * WIDE))
    _write(builder, address, builder.trunc(upper, _WIDE_HALVES))


def _loader(read: Any) -> Any:
    def load_tuple(typing: Any, start: Any, offset: Any, stride: Any, count: Any) -> Any:
        if not isinstance(count, types.IntegerLiteral):
            return None
        result = types.UniTuple(Vector(types.float32, WIDE), count.literal_value)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address, vectors = builder.gep(args[0], [args[1]]), []
            for _ in result:
                vectors.append(read(builder, address))
                address = builder.gep(address, [args[2]])
            return context.make_tuple(builder, result, vectors)

        return result(start, types.intp, types.intp, count), build

    return intrinsic(prefer_literal=True)(load_tuple)


#: ``(start, offset, stride, count)`` to a tuple of a constant count of `WIDE` vectors:
#: as they are stored, from their upper 16 bits, and from half a vector whose numbers are repeated.
load_all, load_halves, load_doubled = map(_loader, (_read, _read_halves, _read_doubled))


def _storer(write: Any) -> Any:
    @instruction(lambda start, _, __, vectors: types.void(start, types.intp, types.intp, vectors))
    def store_tuple(builder: Any, start: Any, offset: Any, stride: Any, vectors: Any) -> None:
        address = builder.gep(start, [offset])
        for vector in cgutils.unpack_tuple(builder, vectors):
            write(builder, address, vector)
            address = builder.gep(address, [stride])

    return store_tuple


#: ``(start, offset, stride, vectors)`` writes a tuple: as it is, and rounded to the upper 16 bits.
store_all, store_halves = map(_storer, (_write, _write_halves))


@instruction(lambda start, _, vector, __: types.void(start, types.intp, vector, types.int32))
def store_indices(builder: Any, start: Any, offset: Any, vector: Any, base: Any) -> None:
    """Write ``base`` plus a single-precision vector of whole numbers as 32-bit integers."""
    bases = _repeated(builder, base, LANES)
    indices = builder.add(builder.fptosi(vector, bases.type), bases)
    _write(builder, builder.gep(start, [offset]), indices)


@instruction(lambda vector: vector.dtype(vector))
def first_of(builder: Any, vector: Any) -> Any:
    """Return a vector's first element."""
    return builder.extract_element(vector, _INT(0))


@instruction(lambda low, *_: low(low, low, low))
def pick(builder: Any, low: Any, high: Any, places: Any) -> Any:
    """Return the elements at whole ``places`` of two `WIDE` vectors that are laid end to end."""
    whole = builder.fptosi(places, _WIDE_BITS)

    def permuted(values: Any) -> Any:
        if "+avx2" in _FEATURES:
            return call_llvm(builder, "x86.avx2.permps", values, whole)
        within, picked = builder.and_(whole, _integers([WIDE - 1] * WIDE)), values
        for lane in map(_INT, range(WIDE)):
            value = builder.extract_element(values, builder.extract_element(within, lane))
            picked = builder.insert_element(picked, value, lane)
        return picked

    if WIDE > LANES:
        return call_llvm(builder, "x86.avx512.vpermi2var.ps.512", low, whole, high)
    near = builder.icmp_signed("<", whole, _integers([WIDE] * WIDE))
    return builder.select(near, permuted(low), permuted(high))


@instruction(lambda source, _, target, __: types.void(source, types.intp, target, types.intp))
def transpose(builder: Any, source: Any, stride: Any, target: Any, target_stride: Any) -> None:
    """Copy a square of `LANES` single-precision rows, with rows and columns exchanged."""

    def row(start: Any, step: Any, k: int) -> Any:
        return builder.gep(start, [builder.mul(step, step.type(k))])

    kind = ir.VectorType(ir.FloatType(), LANES)
    rows = [_read(builder, row(source, stride, k), kind) for k in range(LANES)]
    for bit in (1, 2, 4):  # exchange this bit of the row's number with that of the column's
        low = _integers([LANES + j - bit if j & bit else j for j in range(LANES)])
        high = _integers([LANES + j if j & bit else j + bit for j in range(LANES)])
        rows = [
            builder.shuffle_vector(rows[k & ~bit], rows[k | bit], high if k & bit else low)
            for k in range(LANES)
        ]
    for k, values in enumerate(rows):
        _write(builder, row(target, target_stride, k), values)


def _overload(name: str, *operators: Any) -> None:
    """Make Python's operators stand for an instruction on two vectors, or a vector and a number."""

    @instruction(lambda a, b: a(a, a))
    def operation(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, name)(a, b, flags=("contract",))

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        if isinstance(a, Vector) and isinstance(b, types.Number):
            return lambda a, b: operation(a, splat(b, a))
        if isinstance(b, Vector) and isinstance(a, types.Number):
            return lambda a, b: operation(splat(a, b), b)
        return (lambda a, b: operation(a, b)) if isinstance(a, Vector) and a == b else None

    for each in operators:
        extending.overload(each)(choose)


_overload("fadd", operator.add, operator.iadd)
_overload("fsub", operator.sub, operator.isub)
_overload("fmul", operator.mul, operator.imul)
_overload("fdiv", operator.truediv, operator.itruediv)
