"""Cells of four floats: the voxels at the corners of a square, in a plane of the volume.

A vector holds one corner of eight cells. The corners are in the order (0, 0), (1, 0), (0, 1) and
(1, 1), where the first number counts lines. `places` are in pairs of floats, and are read from
memory, which leaves the vector units free.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fewview.pipeline.runtime.llvm import (
    FLOAT,
    INT,
    Vector,
    address_of,
    read,
    read_columns,
    shuffle,
    transposed,
    write,
)
from fewview.pipeline.runtime.simd import lanes
from fewview.pipeline.runtime.threads import inlined

POINTS = 8
EIGHT = lanes(POINTS)
_CORNERS = types.UniTuple(Vector(types.float32, POINTS), 4)


@intrinsic
def read_cells(typing: Any, places: Any, first: Any, array: Any) -> Any:
    """The corners of the cells at `places[first:]` of the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _corners(context, builder, _addresses(context, builder, signature, arguments))

    return _CORNERS(places, first, array), emit


@intrinsic
def add_to_cells(typing: Any, places: Any, first: Any, array: Any, corners: Any) -> Any:
    """The transpose of `read_cells`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cells = transposed(builder, cgutils.unpack_tuple(builder, arguments[3]))
        for n, at in enumerate(_addresses(context, builder, signature, arguments)):
            cell = shuffle(builder, cells[n % 4], cells[n % 4], range(n & 4, (n & 4) + 4))
            write(builder, at, builder.fadd(read(builder, at, 4), cell))

    return types.void(places, first, array, corners), emit


@intrinsic
def take_cells(typing: Any, array: Any, offset: Any) -> Any:
    """The corners of the eight cells from array[offset] on, which are cleared."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = address_of(context, builder, signature, arguments)
        cells = [builder.gep(first, [INT(4 * n)]) for n in range(POINTS)]
        corners = _corners(context, builder, cells)
        write(builder, first, ir.VectorType(FLOAT, 4 * POINTS)(None))
        return corners

    return _CORNERS(array, offset), emit


@inlined
def bilinear(corners: tuple[Any, Any, Any, Any], a: Any, b: Any) -> Any:
    """The values at the fractions a across the lines, and b along them."""
    c00, c10, c01, c11 = corners
    near, far = c00 + (c01 - c00) * b, c10 + (c11 - c10) * b
    return near + (far - near) * a


@inlined
def shares(value: Any, a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """The transpose of `bilinear`."""
    far = value * a
    near = value - far
    c01, c11 = near * b, far * b
    return near - c01, far - c11, c01, c11


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    first = address_of(context, builder, signature, arguments)
    data = context.make_array(signature.args[2])(context, builder, arguments[2]).data
    pairs = builder.bitcast(data, ir.ArrayType(FLOAT, 2).as_pointer())
    places = (builder.load(builder.gep(first, [INT(n)])) for n in range(POINTS))
    return [builder.gep(pairs, [place, INT(0)]) for place in places]


def _corners(context: Any, builder: Any, addresses: list[Any]) -> Any:
    return context.make_tuple(builder, _CORNERS, read_columns(builder, addresses))
