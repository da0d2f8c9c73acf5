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

from fewview.pipeline.runtime.llvm import FLOAT, INT, Vector, address_of, read, shuffle, write
from fewview.pipeline.runtime.simd import lanes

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
        cells = _transposed(builder, cgutils.unpack_tuple(builder, arguments[3]))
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


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    first = address_of(context, builder, signature, arguments)
    data = context.make_array(signature.args[2])(context, builder, arguments[2]).data
    pairs = builder.bitcast(data, ir.ArrayType(FLOAT, 2).as_pointer())
    places = (builder.load(builder.gep(first, [INT(n)])) for n in range(POINTS))
    return [builder.gep(pairs, [place, INT(0)]) for place in places]


def _corners(context: Any, builder: Any, addresses: list[Any]) -> Any:
    cells = [read(builder, address, 4) for address in addresses]
    pairs = [shuffle(builder, cells[n], cells[n + 4], range(8)) for n in range(4)]
    return context.make_tuple(builder, _CORNERS, _transposed(builder, pairs))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Each half of four vectors, as a 4 × 4 matrix."""
    zipped = [[half + i for i in (0, 8, 1, 9, 4, 12, 5, 13)] for half in (0, 2)]
    for _ in range(2):
        rows = [shuffle(builder, rows[i], rows[i + 2], z) for i in range(2) for z in zipped]
    return rows
