"""The kernels of FDK's back projection; see `voxel_driven` for their arguments."""

from typing import Any

import numpy as np

from fewview.pipeline.runtime.permutes import NATIVE, WIDTH, look_up, registers_for
from fewview.pipeline.runtime.simd import (
    Lanes,
    first_lane,
    flat_index,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
    zeros,
)
from fewview.pipeline.runtime.threads import inlined, kernel

_TILE, _VIEWS = 16, 16  # A tile's footprint in a batch of views stays in cache.


@inlined
def _row(matrices: np.ndarray, view: int, row: int, x: int, z: int) -> float:
    return matrices[view, row, 0] * x + matrices[view, row, 2] * z + matrices[view, row, 3]


@inlined
def _inverse(depth: float) -> float:
    return 1 / depth if depth > 0 else 0.0


@inlined
def _column(padded: np.ndarray, view: int, u: float) -> tuple[int, np.float32]:
    """The offset of the column left of u, and the weight of the next one."""
    u = min(max(u, 0.0), padded.shape[1] - 2.0)
    return (view * padded.shape[1] + int(u)) * padded.shape[2], np.float32(u - int(u))


@inlined
def _add(
    volume: np.ndarray, z: int, x: int, y0: int, sums: Any, spill: np.ndarray, width: Lanes
) -> None:
    _, nx, ny = volume.shape
    at = (z * nx + x) * ny + y0
    if y0 + len(width) <= ny:
        store(volume, at, load(volume, at, width) + sums)
    else:
        store(spill, 0, sums)
        for y in range(ny - y0):
            volume[z, x, y0 + y] += spill[y]


@kernel
def level(
    padded: np.ndarray,
    matrices: np.ndarray,
    fan: bool,
    volume: np.ndarray,
    width: Lanes,
    start: int,
    stop: int,
) -> None:
    (views, _, pitch), (_, nx, ny) = padded.shape, volume.shape
    spill = np.empty(len(width), np.float32)
    offsets = np.empty((_VIEWS, _TILE), np.int64)
    left, right = np.empty((_VIEWS, _TILE), np.float32), np.empty((_VIEWS, _TILE), np.float32)
    for z0 in range(start, stop, _TILE):
        for first in range(0, views, _VIEWS):
            count = min(_VIEWS, views - first)
            for x0 in range(0, nx, _TILE):
                for z in range(z0, min(z0 + _TILE, stop)):
                    for n in range(count):
                        view = first + n
                        u0, du = _row(matrices, view, 0, x0, z), matrices[view, 0, 0]
                        w0, dw = _row(matrices, view, 2, x0, z), matrices[view, 2, 0]
                        for i in range(_TILE):
                            scale = _inverse(w0 + i * dw) if fan else 1.0
                            offsets[n, i], share = _column(padded, view, (u0 + i * du) * scale)
                            right[n, i] = share * np.float32(scale * scale)
                            left[n, i] = np.float32(scale * scale) - right[n, i]
                    for i in range(min(_TILE, nx - x0)):
                        for y0 in range(0, ny, len(width)):
                            low, high = zeros(width), zeros(width)
                            for n in range(count):
                                at = offsets[n, i] + y0
                                low += load(padded, at, width) * left[n, i]
                                high += load(padded, at + pitch, width) * right[n, i]
                            _add(volume, z, x0 + i, y0, low + high, spill, width)


@kernel
def upright(
    padded: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, start: int, stop: int
) -> None:
    """A line of voxels along y falls between two columns, which are blended and then read."""
    (views, _, pitch), (_, nx, ny) = padded.shape, volume.shape
    blends = np.zeros(_VIEWS * pitch + 4 * WIDTH + 1, np.float32)
    places, spill = np.empty((_VIEWS, 2), np.float32), np.empty(WIDTH, np.float32)
    for z0 in range(start, stop, _TILE):
        for first in range(0, views, _VIEWS):
            count = min(_VIEWS, views - first)
            for x in range(nx):
                for z in range(z0, min(z0 + _TILE, stop)):
                    widest = 0.0
                    for n in range(count):
                        _blend(padded, rows, matrices, first + n, x, z, ny, blends, places, n)
                        widest = max(widest, places[n, 1])
                    task = blends, pitch, places, count, rows, volume, z, x, spill
                    # The usual cases compile to loops without branches.
                    registers = registers_for((WIDTH - 1) * widest + 1.01)
                    if registers == 1:
                        _read_blends(task, 1)
                    elif registers == 2:
                        _read_blends(task, 2)
                    else:
                        _read_blends(task, registers)


@inlined
def _blend(
    padded: np.ndarray,
    rows: int,
    matrices: np.ndarray,
    view: int,
    x: int,
    z: int,
    ny: int,
    blends: np.ndarray,
    places: np.ndarray,
    n: int,
) -> None:
    """Fill blend n with the rows that the voxels fall on, and note their first row and its step."""
    scale, pitch = _inverse(_row(matrices, view, 2, x, z)), padded.shape[2]
    at, share = _column(padded, view, _row(matrices, view, 0, x, z) * scale)
    v, step = _row(matrices, view, 1, x, z) * scale, matrices[view, 1, 1] * scale
    places[n, 0], places[n, 1] = v, step
    first = int(min(max(v - 0.01, 0.0), rows - 1.0)) & -WIDTH
    stop = int(min(max(v + (ny - 1) * step + 0.01, 0.0), rows - 1.0)) + 2
    to_left, to_right = np.float32(scale**2 * (1 - share)), np.float32(scale**2 * share)
    for row in range(first, stop, WIDTH):
        left, right = load(padded, at + row, NATIVE), load(padded, at + pitch + row, NATIVE)
        store(blends, n * pitch + row, left * to_left + right * to_right)


@inlined
def _read_blends(task: tuple, registers: int) -> None:
    blends, pitch, places, count, rows, volume, z, x, spill = task
    for y0 in range(0, volume.shape[2], WIDTH):
        y, sums = ramp(NATIVE) + y0, zeros(NATIVE)
        for n in range(count):
            v = minimum(maximum(y * places[n, 1] + places[n, 0], 0), rows - 1)
            base = first_lane(to_index(v))
            v -= base
            index, at = to_index(v), n * pitch + base
            low = look_up(blends, at, index, registers)
            high = look_up(blends, at + 1, index, registers)
            sums += low + (high - low) * (v - to_float(index))
        _add(volume, z, x, y0, sums, spill, NATIVE)


@kernel
def tilted(
    padded: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, start: int, stop: int
) -> None:
    """Each voxel gathers its four pixels."""
    (views, columns, pitch), (_, nx, ny) = padded.shape, volume.shape
    spill = np.empty(WIDTH, np.float32)
    for z in range(start, stop):
        for view in range(views):
            at = view * columns * pitch
            for x in range(nx):
                for y0 in range(0, ny, WIDTH):
                    y = ramp(NATIVE) + y0
                    depth = y * matrices[view, 2, 1] + _row(matrices, view, 2, x, z)
                    scale = maximum(depth, 0) / maximum(depth * depth, 1e-30)
                    u = (y * matrices[view, 0, 1] + _row(matrices, view, 0, x, z)) * scale
                    v = (y * matrices[view, 1, 1] + _row(matrices, view, 1, x, z)) * scale
                    u, v = minimum(maximum(u, 0), columns - 2), minimum(maximum(v, 0), rows - 1)
                    value = _bilinear(padded, at, pitch, u, v)
                    _add(volume, z, x, y0, value * scale * scale, spill, NATIVE)


@inlined
def _bilinear(padded: np.ndarray, at: int, pitch: int, u: Any, v: Any) -> Any:
    index = flat_index(to_index(u), pitch, to_index(v))
    across, up = u - to_float(to_index(u)), v - to_float(to_index(v))
    a, b = look_up(padded, at, index, 0), look_up(padded, at + 1, index, 0)
    c, d = look_up(padded, at + pitch, index, 0), look_up(padded, at + pitch + 1, index, 0)
    left, right = a + (b - a) * up, c + (d - c) * up
    return left + (right - left) * across
