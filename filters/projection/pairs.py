"""Four steps of a level ray through one slice, as a vector of the pairs of voxels that it meets.

Positions and steps are in fixed point, as in `columns`.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fewview.pipeline.runtime.llvm import INT, Vector, read, shuffle, spread, write
from fewview.pipeline.runtime.simd import flat_index, lanes, total, zeros
from fewview.pipeline.runtime.threads import inlined

STEPS = 4
PAIRS = lanes(2 * STEPS)
_UNIT = np.float32(2**-31)
_FLOATS, _BITS = Vector(types.float32, 2 * STEPS), Vector(types.int32, 2 * STEPS)


@inlined
def sum_along(block: np.ndarray, position: int, step: int, count: int) -> np.float32:
    """The sum of `count` samples, which must be a multiple of `STEPS`."""
    (bits, turn), sums = _first_bits(position, step), zeros(PAIRS)
    for _ in range(count // STEPS):
        sums += read_pairs(block, position, step) * weights_of(bits)
        position, bits = position + STEPS * step, flat_index(turn, 1, bits)
    return total(sums) * _UNIT


@inlined
def add_along(block: np.ndarray, position: int, step: int, count: int, value: np.float32) -> None:
    """The transpose of `sum_along`."""
    bits, turn = _first_bits(position, step)
    for _ in range(count // STEPS):
        add_to_pairs(block, position, step, weights_of(bits) * (value * _UNIT))
        position, bits = position + STEPS * step, flat_index(turn, 1, bits)


@inlined
def _first_bits(position: int, step: int) -> tuple[Any, Any]:
    """Those of the first vector, and what to add for each next one."""
    bits = weight_bits(position, step)
    return bits, flat_index(bits, -1, weight_bits(position + STEPS * step, step))


@intrinsic
def read_pairs(typing: Any, array: Any, position: Any, step: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (read(builder, at, 2) for at in _addresses(context, builder, array, arguments))
        halves = shuffle(builder, a, b, range(4)), shuffle(builder, c, d, range(4))
        return shuffle(builder, *halves, range(8))

    return _FLOATS(array, types.int64, types.int64), emit


@intrinsic
def add_to_pairs(typing: Any, array: Any, position: Any, step: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for n, at in enumerate(_addresses(context, builder, array, arguments)):
            pair = shuffle(builder, arguments[3], arguments[3], (2 * n, 2 * n + 1))
            write(builder, at, builder.fadd(read(builder, at, 2), pair))

    return types.void(array, types.int64, types.int64, values), emit


@intrinsic
def weight_bits(typing: Any, position: Any, step: Any) -> Any:
    """The pairs' weights in 32 bits. They wrap round as fractions do, so they can be stepped."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, each = (
            spread(context, builder, builder.trunc(x, INT), types.int32, _BITS) for x in arguments
        )
        steps = _BITS.llvm([n // 2 for n in range(2 * STEPS)])
        # With every bit turned, w is 1 - w.
        return builder.xor(
            builder.add(first, builder.mul(each, steps)), _BITS.llvm([-1, 0] * STEPS)
        )

    return _BITS(types.int64, types.int64), emit


@intrinsic
def weights_of(typing: Any, bits: Any) -> Any:
    """Those that the bits stand for, in units of `_UNIT`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(builder.lshr(arguments[0], _BITS.llvm(1)), _FLOATS.llvm)

    return _FLOATS(bits), emit


def _addresses(context: Any, builder: Any, array: Any, arguments: Any) -> list[Any]:
    data = context.make_array(array)(context, builder, arguments[0]).data
    position, step = arguments[1:3]
    positions = (builder.add(position, builder.mul(step, step.type(n))) for n in range(STEPS))
    return [builder.gep(data, [builder.ashr(at, at.type(32))]) for at in positions]
