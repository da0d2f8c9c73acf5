"""FDK's back projection onto lines of voxels along y; see `voxel_driven` for the arguments.

The lines of a tile fall on nearly the same columns, which so stay in the first-level cache.
"""

from typing import Any, NamedTuple

import numpy as np

from fewview.pipeline.runtime.permutes import NATIVE, WIDTH, look_up, registers_for
from fewview.pipeline.runtime.simd import (
    aligned_zeros,
    flat_index,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
)
from fewview.pipeline.runtime.threads import inlined, lean_kernel

from ..projection.blocks import fraction, padded
from ..projection.cells import EIGHT, POINTS, bilinear, read_cells
from ..projection.columns import ONE

f32 = np.float32
_SIDE = 4  # lines, along x and along z
_BAND = 4 * _SIDE  # Tiles are taken in bands of so many planes, for the second-level cache.


class _Scratch(NamedTuple):
    sums: np.ndarray  # [z, x, y] in the tile
    work: np.ndarray  # rows that are as long as a line or a column


def upright(
    views: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, start: int, stop: int
) -> None:
    """A line falls between two columns, which are blended and then read."""
    scratch = _new_scratch(volume, _SIDE + 1, rows + 5 * WIDTH)
    beyond = np.zeros((_SIDE, _SIDE, -(-volume.shape[2] // WIDTH) + 1), f32)
    _upright(views, rows, matrices, volume, _tiles(volume, start, stop), scratch, beyond)


def tilted(
    cells: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, start: int, stop: int
) -> None:
    """Each voxel reads a cell of four pixels."""
    scratch = _new_scratch(volume, 4, volume.shape[2])
    places = scratch.work[3].view(np.int32)
    _tilted(cells, rows, matrices, volume, _tiles(volume, start, stop), scratch, places)


def _new_scratch(volume: np.ndarray, count: int, length: int) -> _Scratch:
    sums = aligned_zeros(_SIDE**2 * padded(volume.shape[2])).reshape(_SIDE, _SIDE, -1)
    return _Scratch(sums, aligned_zeros(count * padded(length)).reshape(count, -1))


def _tiles(volume: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The first z and x of each, and how many lines it has along them."""
    z, x = np.mgrid[start:stop:_SIDE, : volume.shape[1] : _SIDE].reshape(2, -1)
    tiles = np.column_stack(
        [z, x, (stop - z).clip(max=_SIDE), (volume.shape[1] - x).clip(max=_SIDE)]
    )
    return tiles[np.lexsort((x, (z - start) // _BAND))]


@lean_kernel
def _upright(
    views: np.ndarray,
    rows: int,
    matrices: np.ndarray,
    volume: np.ndarray,
    tiles: np.ndarray,
    scratch: _Scratch,
    beyond: np.ndarray,
) -> None:
    """What whole vectors read of the outer rows is noted in `beyond`, as its changes along y."""
    (sums, work), ny = scratch, volume.shape[2]
    for z0, x0, depth, width in tiles:
        for view in range(len(views)):
            for z in range(depth):
                for x in range(width):  # A blend cannot be read at once without a stall.
                    _blend(views, rows, matrices, view, x0 + x, z0 + z, ny, work[x])
                for x in range(width):
                    _, v, step = _falling(matrices, view, x0 + x, z0 + z)
                    _read(work[x], rows, v, step, sums[z, x], beyond[z, x], work[_SIDE])
        for z in range(depth):
            for x in range(width):
                line, changes, level = sums[z, x], beyond[z, x], f32(0)
                for n in range(len(changes) - 1):
                    level, changes[n] = level + changes[n], 0
                    store(line, n * WIDTH, load(line, n * WIDTH, NATIVE) + level)
                _move(line, volume[z0 + z, x0 + x])


@inlined
def _mapped(matrices: np.ndarray, view: int, row: int, x: int, z: int) -> float:
    return matrices[view, row, 0] * x + matrices[view, row, 2] * z + matrices[view, row, 3]


@inlined
def _inverse(depth: float) -> float:
    return 1 / depth if depth > 0 else 0.0


@inlined
def _column(views: np.ndarray, view: int, u: float) -> tuple[int, np.float32]:
    """The offset of the column left of u, and the weight of the next one."""
    u = min(max(u, 0.0), views.shape[1] - 2.0)
    return (view * views.shape[1] + int(u)) * views.shape[2], np.float32(u - int(u))


@inlined
def _falling(matrices: np.ndarray, view: int, x: int, z: int) -> tuple[float, float, float]:
    """One over a line's depth, the row of its first voxel, and the rows from voxel to voxel."""
    scale = _inverse(_mapped(matrices, view, 2, x, z))
    return scale, _mapped(matrices, view, 1, x, z) * scale, matrices[view, 1, 1] * scale


@inlined
def _blend(
    views: np.ndarray,
    rows: int,
    matrices: np.ndarray,
    view: int,
    x: int,
    z: int,
    ny: int,
    blend: np.ndarray,
) -> None:
    """Fill in the rows that the line's voxels fall on."""
    (scale, v, step), pitch = _falling(matrices, view, x, z), views.shape[2]
    at, share = _column(views, view, _mapped(matrices, view, 0, x, z) * scale)
    first = int(min(max(v - 0.01, 0.0), rows - 1.0)) & -WIDTH
    stop = int(min(max(v + (ny - 1) * step + 0.01, 0.0), rows - 1.0)) + 2
    to_left, to_right = f32(scale**2 * (1 - share)), f32(scale**2 * share)
    for row in range(first, stop, WIDTH):
        left, right = load(views, at + row, NATIVE), load(views, at + pitch + row, NATIVE)
        store(blend, row, left * to_left + right * to_right)


@inlined
def _read(
    blend: np.ndarray,
    rows: int,
    v: float,
    step: float,
    sums: np.ndarray,
    changes: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Add the blend, at the rows v + y * step, to the sums."""
    vectors, per_row = len(changes) - 1, 1 / max(step * WIDTH, 1e-9)
    # The vectors in which the line passes the first row and the last. -1 is before it begins.
    enters = int(min(max(1 - v * per_row, 0), vectors + 1)) - 1
    leaves = int(min(max(1 + (rows - 1 - v) * per_row, 0), vectors + 1)) - 1
    if enters > 0:
        changes[0] += blend[0]
        changes[enters] -= blend[0]
    if leaves + 1 < vectors:
        changes[leaves + 1] += blend[rows - 1]
    task = blend, rows, v, step, enters, leaves, vectors, sums, moves
    # Each constant compiles to a loop without branches.
    registers = registers_for((WIDTH - 1) * step + 1.01)
    if registers == 1:
        _read_between(task, 1)
    elif registers == 2:
        _read_between(task, 2)
    elif registers == 4:
        _read_between(task, 4)
    else:
        _read_between(task, 0)


@inlined
def _read_between(task: tuple, registers: int) -> None:
    blend, rows, v, step, enters, leaves, vectors, sums, moves = task
    for n in range(enters, leaves + 1, max(leaves - enters, 1)):
        if 0 <= n < vectors:
            first = v + n * WIDTH * step
            base = int(min(max(first, 0), rows - 1))
            places = maximum(ramp(NATIVE) * f32(step) + f32(first - base), 0)
            _add(sums, n, blend, base, minimum(places, rows - 1 - base), registers)
    position, advance = int((v + (enters + 1) * WIDTH * step) * ONE), int(WIDTH * step * ONE)
    places = ramp(NATIVE) * f32(step) + fraction(position)
    moves[0], moves[1] = fraction(advance), fraction(advance) - f32(1)  # without and with a carry
    for n in range(enters + 1, leaves):
        base, position = position >> 32, position + advance
        _add(sums, n, blend, base, places, registers)
        places += moves[np.uint64((position >> 32) - base - (advance >> 32))]


@inlined
def _add(
    sums: np.ndarray, n: int, blend: np.ndarray, base: int, places: Any, registers: int
) -> None:
    index = to_index(places)
    low, high = look_up(blend, base, index, registers), look_up(blend, base + 1, index, registers)
    value = low + (high - low) * (places - to_float(index))
    store(sums, n * WIDTH, load(sums, n * WIDTH, NATIVE) + value)


@lean_kernel
def _tilted(
    cells: np.ndarray,
    rows: int,
    matrices: np.ndarray,
    volume: np.ndarray,
    tiles: np.ndarray,
    scratch: _Scratch,
    places: np.ndarray,
) -> None:
    (sums, work), (views, columns, pitch, _), ny = scratch, cells.shape, volume.shape[2]
    acrosses, ups, weights = work[0], work[1], work[2]
    for z0, x0, depth, width in tiles:
        for view in range(views):
            du, dv, dw = matrices[view, :, 1]
            for z in range(z0, z0 + depth):
                for x in range(x0, x0 + width):
                    u0, v0 = _mapped(matrices, view, 0, x, z), _mapped(matrices, view, 1, x, z)
                    w0, y = _mapped(matrices, view, 2, x, z), ramp(EIGHT)
                    for i in range(0, ny, POINTS):
                        w = y * dw + w0
                        scale = maximum(w, 0) / (w * w + 1e-30)
                        u = minimum(maximum((y * du + u0) * scale, 0), columns - 1)
                        v = minimum(maximum((y * dv + v0) * scale, 0), rows - 1)
                        store(places, i, flat_index(to_index(u), pitch, to_index(v)))
                        store(acrosses, i, u - to_float(to_index(u)))
                        store(ups, i, v - to_float(to_index(v)))
                        store(weights, i, scale * scale)
                        y += POINTS
                    own, line = cells[view], sums[z - z0, x - x0]
                    for i in range(0, ny, POINTS):
                        corners = read_cells(places, i, own)
                        value = bilinear(corners, load(acrosses, i, EIGHT), load(ups, i, EIGHT))
                        store(line, i, load(line, i, EIGHT) + value * load(weights, i, EIGHT))
        for z in range(depth):
            for x in range(width):
                _move(sums[z, x], volume[z0 + z, x0 + x])


@inlined
def _move(sums: np.ndarray, line: np.ndarray) -> None:
    for y in range(len(line)):
        line[y] += sums[y]
    sums[:] = 0
