"""Vectors read from nearby places of an array: by permutes on x86, and elsewhere one by one."""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable

from .llvm import FLOAT, INT, Vector, address_of, call, read, read_columns, write

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")

# The floats in one register, on processors that can permute across two of them; otherwise 0.
PERMUTE_LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES else 0
NATIVE = (False,) * (PERMUTE_LANES or 8)
WIDTH = len(NATIVE)


@register_jitable
def registers_for(span: float) -> int:
    """What `look_up` needs for indices below `span`: 1, 2 or 4 registers, or 0 for a gather."""
    if span < 2 * PERMUTE_LANES:
        return 1 if span < PERMUTE_LANES else 2
    return 4 if span < 4 * PERMUTE_LANES else 0


@intrinsic
def look_up(typing: Any, array: Any, offset: Any, index: Any, registers: Any) -> Any:
    """array[offset + index], for a vector of `NATIVE` indices that are not negative.

    The registers are loaded whole, so that many floats from `offset` on must be readable.
    """
    result = Vector(types.float32, WIDTH)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, places = address_of(context, builder, signature, arguments), arguments[2]
        if not PERMUTE_LANES:
            return _gather(builder, address, places)
        found = cgutils.alloca_once(builder, result.llvm)
        for count in (0, 1, 2, 4):  # Where `registers` is a constant, only its branch remains.
            with builder.if_then(builder.icmp_signed("==", arguments[3], arguments[3].type(count))):
                builder.store(_from_registers(builder, address, places, count), found)
        return builder.load(found)

    return result(array, offset, index, types.intp), emit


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

        for left, top in itertools.product(range(0, 16, 4), (0, 8)):
            starts = [builder.gep(row(0, top + n), [INT(left)]) for n in range(8)]
            for n, column in enumerate(read_columns(builder, starts)):
                write(builder, builder.gep(row(3, left + n), [INT(top)]), column)

    intp = types.intp
    return types.void(source, intp, intp, target, intp, intp), emit


def _gather(builder: Any, address: Any, index: Any) -> Any:
    result = ir.VectorType(FLOAT, index.type.count)(ir.Undefined)
    for lane in map(INT, range(index.type.count)):
        value = builder.load(builder.gep(address, [builder.extract_element(index, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


def _from_registers(builder: Any, address: Any, index: Any, count: int) -> Any:
    if not count:
        return _gather(builder, address, index)
    places = (builder.gep(address, [INT(i * PERMUTE_LANES)]) for i in range(count))
    return _choose(builder, [read(builder, place, PERMUTE_LANES) for place in places], index)


def _choose(builder: Any, registers: list[Any], index: Any) -> Any:
    """The lanes `index` of the registers, laid end to end."""
    width, floats = PERMUTE_LANES, registers[0].type
    if len(registers) == 1:
        name = "llvm.x86.avx512.permvar.sf.512" if width == 16 else "llvm.x86.avx2.permps"
        return call(builder, name, floats, registers[0], index)
    if len(registers) == 2 and width == 16:
        low, high = registers
        return call(builder, "llvm.x86.avx512.vpermi2var.ps.512", floats, low, index, high)
    half = len(registers) // 2
    bit = builder.and_(index, index.type([half * width] * width))
    upper = builder.icmp_signed("!=", bit, index.type([0] * width))
    return builder.select(
        upper, *(_choose(builder, r, index) for r in (registers[half:], registers[:half]))
    )
