"""Vectors of floats and indices for Numba kernels.

They are LLVM's generic vectors, which it splits to fit AVX-512, AVX2 or NEON. Loads and stores
are not checked against array bounds.
A vector's width is given as a tuple of that length, since Numba knows a tuple's length when it
compiles: `load(array, offset, lanes(16))`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = tuple[bool, ...]

_INT, _FLOAT = ir.IntType(32), ir.FloatType()


def lanes(count: int) -> Lanes:
    return (False,) * count


def aligned_zeros(count: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + count]


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.llvm = ir.VectorType(_FLOAT if dtype == types.float32 else _INT, count)
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(order))


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    single = builder.insert_element(vector.llvm(ir.Undefined), scalar, _INT(0))
    return _shuffle(builder, single, single, [0] * vector.count)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of array[offset], from the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _read(builder: Any, address: Any, count: int) -> Any:
    kind = ir.VectorType(_FLOAT, count)
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _read(builder, _address(context, builder, signature, arguments), width.count)

    return Vector(types.float32, width.count)(array, offset, width), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, vector.llvm.as_pointer()), align=4)

    return types.void(array, offset, vector), emit


@intrinsic
def load_square(typing: Any, array: Any, offset: Any, pitch: Any) -> Any:
    """The two floats at `offset`, and the two a `pitch` further on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        near = _address(context, builder, signature, arguments)
        far = builder.gep(near, [arguments[2]])
        return _shuffle(builder, _read(builder, near, 2), _read(builder, far, 2), range(4))

    return Vector(types.float32, 4)(array, offset, types.intp), emit


@intrinsic
def store_square(typing: Any, array: Any, offset: Any, pitch: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        near = _address(context, builder, signature, arguments)
        for at, half in ((near, (0, 1)), (builder.gep(near, [arguments[2]]), (2, 3))):
            pair = _shuffle(builder, arguments[3], arguments[3], half)
            builder.store(pair, builder.bitcast(at, pair.type.as_pointer()), align=4)

    return types.void(array, offset, types.intp, vector), emit


@intrinsic
def corner_bits(typing: Any, row: Any, column: Any) -> Any:
    """For each corner of a square, its share along each axis, from 32 bits of fraction.

    With every bit turned, w is 1 - w. The lanes wrap round as fractions do, so they can be stepped.
    """
    half, result = Vector(types.int32, 4), Vector(types.int32, 8)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (
            _spread(context, builder, builder.trunc(x, _INT), types.int32, half) for x in arguments
        )
        nearer = result.llvm([-1, -1, 0, 0, -1, 0, -1, 0])
        return builder.xor(_shuffle(builder, a, b, range(8)), nearer)

    return result(types.int64, types.int64), emit


@intrinsic
def corner_weights(typing: Any, bits: Any) -> Any:
    """The bilinear weights that `corner_bits` stand for."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halved = builder.lshr(arguments[0], bits.llvm([1] * 8))
        shares = builder.sitofp(halved, ir.VectorType(_FLOAT, 8))
        shares = builder.fmul(shares, shares.type([2.0**-31] * 8))
        return builder.fmul(*(_shuffle(builder, shares, shares, range(n, n + 4)) for n in (0, 4)))

    return Vector(types.float32, 4)(bits), emit


@intrinsic
def zeros(typing: Any, width: Any) -> Any:
    vector = Vector(types.float32, width.count)
    return vector(width), lambda *_: vector.llvm([0.0] * width.count)


@intrinsic
def ramp(typing: Any, width: Any) -> Any:
    """0, 1, 2, ... as floats."""
    vector = Vector(types.float32, width.count)
    return vector(width), lambda *_: vector.llvm([float(i) for i in range(width.count)])


@intrinsic
def to_index(typing: Any, vector: Any) -> Any:
    """Round towards zero."""
    result = Vector(types.int32, vector.count)
    return result(vector), lambda _, builder, __, args: builder.fptosi(args[0], result.llvm)


@intrinsic
def to_float(typing: Any, vector: Any) -> Any:
    result = Vector(types.float32, vector.count)
    return result(vector), lambda _, builder, __, args: builder.sitofp(args[0], result.llvm)


@intrinsic
def flat_index(typing: Any, major: Any, pitch: Any, minor: Any) -> Any:
    """major * pitch + minor, for vectors of indices."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pitches = _spread(context, builder, arguments[1], pitch, major)
        return builder.add(builder.mul(arguments[0], pitches), arguments[2])

    return major(major, pitch, minor), emit


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    name = f"llvm.fabs.v{vector.count}f32"
    return vector(vector), lambda _, builder, __, args: _call(builder, name, vector.llvm, *args)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, of which there must be a power of two."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        [value], half = arguments, vector.count // 2
        while half:
            low, high = (_shuffle(builder, value, value, range(i, i + half)) for i in (0, half))
            value, half = builder.fadd(low, high), half // 2
        return builder.extract_element(value, _INT(0))

    return types.float32(vector), emit


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two float vectors, either of which may be a scalar."""

    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return instruction(builder, *(_spread(context, builder, *p, vector) for p in pairs))

        return vector(left, right), emit

    return operation


def _define(operators: list[Any], name: str) -> None:
    operation = _lanewise(lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"]))

    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if isinstance(left, Vector) or isinstance(right, Vector) else None

    for symbol in operators:
        overload(symbol)(choose)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub, operator.isub], "fsub")
_define([operator.mul, operator.imul], "fmul")
_define([operator.truediv], "fdiv")
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def transpose_tile(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, target_stride: Any
) -> Any:
    """Copy the 16 × 16 tile at source[start] to target[to], transposed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(side: int, number: int) -> Any:
            array, offset, step = arguments[side : side + 3]
            data = context.make_array(signature.args[side])(context, builder, array).data
            return builder.gep(data, [builder.add(offset, builder.mul(step, step.type(number)))])

        rows = [_read(builder, row(0, number), 16) for number in range(16)]
        zipped = [[half + i // 2 + 16 * (i % 2) for i in range(16)] for half in (0, 8)]
        for _ in range(4):  # Four perfect shuffles of 256 values swap the two 4-bit indices.
            rows = [_shuffle(builder, rows[i], rows[i + 8], z) for i in range(8) for z in zipped]
        for number, value in enumerate(rows):
            builder.store(value, builder.bitcast(row(3, number), value.type.as_pointer()), align=4)

    intp = types.intp
    return types.void(source, intp, intp, target, intp, intp), emit
