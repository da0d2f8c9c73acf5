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
from numba import types
from numba.extending import intrinsic, overload

from .llvm import INT, Vector, address_of, call, read, shuffle, spread, write

Lanes = tuple[bool, ...]


def lanes(count: int) -> Lanes:
    return (False,) * count


def aligned_zeros(count: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + count]


@intrinsic
def load(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return read(builder, address_of(context, builder, signature, arguments), width.count)

    return Vector(types.float32, width.count)(array, offset, width), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        write(builder, address_of(context, builder, signature, arguments), arguments[2])

    return types.void(array, offset, vector), emit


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
        pitches = spread(context, builder, arguments[1], pitch, major)
        return builder.add(builder.mul(arguments[0], pitches), arguments[2])

    return major(major, pitch, minor), emit


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    name = f"llvm.fabs.v{vector.count}f32"
    return vector(vector), lambda _, builder, __, args: call(builder, name, vector.llvm, *args)


@intrinsic
def floor(typing: Any, vector: Any) -> Any:
    name = f"llvm.floor.v{vector.count}f32"
    return vector(vector), lambda _, builder, __, args: call(builder, name, vector.llvm, *args)


def _limit(name: str, bound: float) -> Any:
    """By the integer unit, which leaves the multipliers free. Floats from 0 up sort as integers."""

    @intrinsic
    def operation(typing: Any, vector: Any) -> Any:
        bits = Vector(types.int32, vector.count).llvm

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = (builder.bitcast(x, bits) for x in (*arguments, vector.llvm(bound)))
            limited = call(builder, f"llvm.{name}.v{vector.count}i32", bits, *both)
            return builder.bitcast(limited, vector.llvm)

        return vector(vector), emit

    return operation


positive_part, at_most_one = _limit("smax", 0.0), _limit("smin", 1.0)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, of which there must be a power of two."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        [value], half = arguments, vector.count // 2
        while half:
            low, high = (shuffle(builder, value, value, range(i, i + half)) for i in (0, half))
            value, half = builder.fadd(low, high), half // 2
        return builder.extract_element(value, INT(0))

    return types.float32(vector), emit


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two float vectors, either of which may be a scalar."""

    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return instruction(builder, *(spread(context, builder, *p, vector) for p in pairs))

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
