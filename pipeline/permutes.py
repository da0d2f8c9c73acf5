"""Reading a vector from nearby places of an array: by permutes on x86, and elsewhere one by one."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable

from .simd import _FLOAT, _INT, Vector, _address, _call, _read, _shuffle, _spread

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")

# The floats in one register, on processors that can permute across two of them; otherwise 0.
PERMUTE_LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES else 0


@register_jitable
def pairs_needed(stride: float, shift: int) -> int:
    """The pairs of registers that span what `pick` reads; 0 if that is more than two."""
    reach = (PERMUTE_LANES - 1) * stride + shift + 1.01
    if not PERMUTE_LANES:
        return 0
    return 1 if reach < 2 * PERMUTE_LANES else 2 if reach < 4 * PERMUTE_LANES else 0


@intrinsic
def pick(typing: Any, array: Any, offset: Any, index: Any, shift: Any, pairs: Any) -> Any:
    """array[offset + index + shift], for 16 indices.

    Unless `pairs` (see `pairs_needed`) is 0, the indices must not fall, and 64 floats from each
    must be readable: loads and permutes then stand in for a gather.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        shifted = builder.add(arguments[2], _spread(context, builder, arguments[3], shift, index))
        if not PERMUTE_LANES:
            return _gather(builder, address, shifted)
        result = cgutils.alloca_once(builder, ir.VectorType(_FLOAT, 16))
        for count in range(3):
            with builder.if_then(builder.icmp_signed("==", arguments[4], arguments[4].type(count))):
                if count:
                    builder.store(_permute(builder, address, arguments[2], shifted, count), result)
                else:
                    builder.store(_gather(builder, address, shifted), result)
        return builder.load(result)

    return Vector(types.float32, 16)(array, offset, index, shift, types.intp), emit


@intrinsic
def pick_near(typing: Any, array: Any, offset: Any, index: Any) -> Any:
    """`pick`, for indices that start at 0 and rise by less than 2 a lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, places = _address(context, builder, signature, arguments), arguments[2]
        if not PERMUTE_LANES:
            return _gather(builder, address, places)
        # Knowing the first index lets the loads start before the others are worked out.
        return _permute(
            builder, address, builder.insert_element(places, _INT(0), _INT(0)), places, 1
        )

    return Vector(types.float32, 16)(array, offset, index), emit


def _gather(builder: Any, address: Any, index: Any) -> Any:
    result = ir.VectorType(_FLOAT, 16)(ir.Undefined)
    for lane in map(_INT, range(16)):
        value = builder.load(builder.gep(address, [builder.extract_element(index, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


def _permute(builder: Any, address: Any, index: Any, shifted: Any, pairs: int) -> Any:
    width = PERMUTE_LANES
    floats = ir.VectorType(_FLOAT, width)

    def choose(registers: list[Any], within: Any) -> Any:
        if width == 16 and len(registers) == 2:
            low, high = registers
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", floats, low, within, high)
        if len(registers) == 1:
            return _call(builder, "llvm.x86.avx2.permps", floats, registers[0], within)
        half = len(registers) // 2
        bit = builder.and_(within, within.type([half * width] * width))
        upper = builder.icmp_signed("!=", bit, within.type([0] * width))
        return builder.select(
            upper, *(choose(r, within) for r in (registers[half:], registers[:half]))
        )

    parts = []
    for first in range(0, 16, width):
        start = builder.gep(address, [builder.extract_element(index, _INT(first))])
        places = (builder.gep(start, [_INT(i * width)]) for i in range(2 * pairs))
        within = builder.sub(
            _shuffle(builder, shifted, shifted, range(first, first + width)),
            _shuffle(builder, index, index, [first] * width),
        )
        parts.append(choose([_read(builder, place, width) for place in places], within))
    return _shuffle(builder, parts[0], parts[-1], range(16))
