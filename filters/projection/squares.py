"""The four voxels around a point of a plane, and their bilinear weights, as one vector."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fewview.pipeline.runtime.llvm import (
    FLOAT,
    INT,
    Vector,
    address_of,
    read,
    shuffle,
    spread,
    write,
)


@intrinsic
def load_square(typing: Any, array: Any, offset: Any, pitch: Any) -> Any:
    """The two floats at `offset`, and the two a `pitch` further on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        near = address_of(context, builder, signature, arguments)
        far = builder.gep(near, [arguments[2]])
        return shuffle(builder, read(builder, near, 2), read(builder, far, 2), range(4))

    return Vector(types.float32, 4)(array, offset, types.intp), emit


@intrinsic
def store_square(typing: Any, array: Any, offset: Any, pitch: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        near = address_of(context, builder, signature, arguments)
        for at, half in ((near, (0, 1)), (builder.gep(near, [arguments[2]]), (2, 3))):
            write(builder, at, shuffle(builder, arguments[3], arguments[3], half))

    return types.void(array, offset, types.intp, vector), emit


@intrinsic
def corner_bits(typing: Any, row: Any, column: Any) -> Any:
    """For each corner of a square, its weight along each axis, from 32 bits of fraction.

    With every bit turned, w is 1 - w. The lanes wrap round as fractions do, so they can be stepped.
    """
    half, result = Vector(types.int32, 4), Vector(types.int32, 8)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (
            spread(context, builder, builder.trunc(x, INT), types.int32, half) for x in arguments
        )
        nearer = result.llvm([-1, -1, 0, 0, -1, 0, -1, 0])
        return builder.xor(shuffle(builder, a, b, range(8)), nearer)

    return result(types.int64, types.int64), emit


@intrinsic
def corner_weights(typing: Any, bits: Any) -> Any:
    """The bilinear weights that `corner_bits` stand for."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halved = builder.lshr(arguments[0], bits.llvm([1] * 8))
        axial = builder.sitofp(halved, ir.VectorType(FLOAT, 8))
        axial = builder.fmul(axial, axial.type([2.0**-31] * 8))
        return builder.fmul(*(shuffle(builder, axial, axial, range(n, n + 4)) for n in (0, 4)))

    return Vector(types.float32, 4)(bits), emit
