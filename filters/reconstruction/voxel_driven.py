"""FDK's back projection: each voxel reads every view where it falls, weighted by 1 / depth²."""

from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import corners
from fewview.pipeline.permutes import pairs_needed, pick
from fewview.pipeline.simd import (
    Lanes,
    aligned_zeros,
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
from fewview.pipeline.threads import in_threads, inlined, kernel

from ..projection.level_rays import width_for
from ..projection.rows import interpolation, resample

_WIDTH = (False,) * 16
_TILE, _VIEWS = 16, 16  # A tile's footprint in a batch of views stays in cache.


def back_project(
    filtered: np.ndarray, geometry: ConeBeamGeometry, detector: Grid, grid: Grid
) -> np.ndarray:
    """The volume, from views in memory [view, u, v].

    Rays that pass above or below the detector read its outer row, as objects tend to go on there.
    """
    (views, columns, rows), (nx, ny, nz) = filtered.shape, grid.size
    matrices = _in_indices(geometry, detector, grid)
    volume = np.zeros((nz, nx, ny), np.float32)
    cost = volume.size * views / 8
    if (seen_at := _rows_of_slices(geometry, detector, grid)) is not None:
        lines = resample(filtered.reshape(-1, rows), interpolation(seen_at, rows))
        width = width_for(ny)
        padded = _padded(lines.reshape(views, columns, ny), -(-ny // len(width)) * len(width))
        arguments = padded, matrices, not geometry.is_parallel, volume, width
        in_threads(lambda a, b: _level(*arguments, a, b), nz, cost)
    else:
        padded = _padded(filtered, (rows + 16) & -16)
        smear = _tilted if geometry.is_tilted or grid.direction else _upright
        in_threads(lambda a, b: smear(padded, rows, matrices, volume, a, b), nz, cost)
    return volume.swapaxes(1, 2)


def _rows_of_slices(geometry: ConeBeamGeometry, detector: Grid, grid: Grid) -> np.ndarray | None:
    """The row on which each slice falls, if that is the same everywhere to a hundredth of a row."""
    if geometry.is_tilted or grid.direction:
        return None
    if detector.size[1] == 1:
        return np.zeros(grid.size[1])
    v = (geometry.locate(corners(grid))[..., 1] - detector.origin[1]) / detector.spacing[1]
    bottom, top = v[:, [0, 1, 4, 5]], v[:, [2, 3, 6, 7]]
    if not np.ptp(bottom) + np.ptp(top) < 0.02:
        return None
    return np.linspace(bottom.mean(), top.mean(), grid.size[1]).clip(0, detector.size[1] - 1)


def _in_indices(geometry: ConeBeamGeometry, detector: Grid, grid: Grid) -> np.ndarray:
    """The matrices from voxel indices to (column + 1, row, 1) times the depth."""
    (du, dv), (u0, v0) = detector.spacing, detector.origin
    to_pixels = np.array([[1 / du, 0, 1 - u0 / du], [0, 1 / dv, -v0 / dv], [0, 0, 1]])
    facing = np.where(geometry.sdd > 0, -1, 1)[:, None, None]
    return facing * to_pixels @ geometry.matrices @ grid.affine


def _padded(lines: np.ndarray, pitch: int) -> np.ndarray:
    """An aligned copy with zero columns on both sides, and room after it for `pick`."""
    views, columns, rows = lines.shape
    count = views * (columns + 3) * pitch
    padded = aligned_zeros(count + 96)[:count].reshape(views, columns + 3, pitch)
    in_threads(lambda a, b: np.copyto(padded[a:b, 1:-2, :rows], lines[a:b]), views, count)
    return padded


@inlined
def _row(matrices: np.ndarray, view: int, row: int, x: int, z: int) -> float:
    return matrices[view, row, 0] * x + matrices[view, row, 2] * z + matrices[view, row, 3]


@inlined
def _inverse(depth: float) -> float:
    return 1 / depth if depth > 0 else 0.0


@inlined
def _column(padded: np.ndarray, view: int, u: float) -> tuple[int, np.float32]:
    """The offset of the column left of u, and the share of the next one."""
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
def _level(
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
                                low += load(padded, offsets[n, i] + y0, width) * left[n, i]
                                high += (
                                    load(padded, offsets[n, i] + y0 + pitch, width) * right[n, i]
                                )
                            _add(volume, z, x0 + i, y0, low + high, spill, width)


@kernel
def _upright(
    padded: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, start: int, stop: int
) -> None:
    (views, _, pitch), (_, nx, ny) = padded.shape, volume.shape
    spill = np.empty(16, np.float32)
    offsets, table = np.empty(_VIEWS, np.int64), np.empty((4, _VIEWS), np.float32)
    for z0 in range(start, stop, _TILE):
        for first in range(0, views, _VIEWS):
            count = min(_VIEWS, views - first)
            for x in range(nx):
                for z in range(z0, min(z0 + _TILE, stop)):
                    pairs = 1
                    for n in range(count):
                        view = first + n
                        scale = _inverse(_row(matrices, view, 2, x, z))
                        offsets[n], table[0, n] = _column(
                            padded, view, _row(matrices, view, 0, x, z) * scale
                        )
                        table[1, n] = scale * scale
                        table[2, n] = _row(matrices, view, 1, x, z) * scale
                        table[3, n] = matrices[view, 1, 1] * scale
                        needed = pairs_needed(table[3, n], 1)
                        pairs = max(pairs, needed) if pairs and needed else 0
                    for y0 in range(0, ny, 16):
                        batch = padded, pitch, rows, offsets, table, count
                        sums = (
                            _read_views(batch, y0, 1)
                            if pairs == 1
                            else _read_views(batch, y0, pairs)
                        )
                        _add(volume, z, x, y0, sums, spill, _WIDTH)


@inlined
def _read_views(batch: tuple, y0: int, pairs: int) -> Any:
    padded, pitch, rows, offsets, table, count = batch
    y, sums = ramp(_WIDTH) + y0, zeros(_WIDTH)
    for n in range(count):
        v = minimum(maximum(y * table[3, n] + table[2, n], 0), rows - 1)
        index = to_index(v)
        value = _bilinear(padded, offsets[n], pitch, index, table[0, n], v - to_float(index), pairs)
        sums += value * table[1, n]
    return sums


@kernel
def _tilted(
    padded: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, start: int, stop: int
) -> None:
    (views, columns, pitch), (_, nx, ny) = padded.shape, volume.shape
    spill = np.empty(16, np.float32)
    for z in range(start, stop):
        for view in range(views):
            at = view * columns * pitch
            for x in range(nx):
                for y0 in range(0, ny, 16):
                    y = ramp(_WIDTH) + y0
                    depth = y * matrices[view, 2, 1] + _row(matrices, view, 2, x, z)
                    scale = maximum(depth, 0) / maximum(depth * depth, 1e-30)
                    u = (y * matrices[view, 0, 1] + _row(matrices, view, 0, x, z)) * scale
                    v = (y * matrices[view, 1, 1] + _row(matrices, view, 1, x, z)) * scale
                    u, v = minimum(maximum(u, 0), columns - 2), minimum(maximum(v, 0), rows - 1)
                    index = flat_index(to_index(u), pitch, to_index(v))
                    across, up = u - to_float(to_index(u)), v - to_float(to_index(v))
                    value = _bilinear(padded, at, pitch, index, across, up, 0)
                    _add(volume, z, x, y0, value * scale * scale, spill, _WIDTH)


@inlined
def _bilinear(
    padded: np.ndarray, at: int, pitch: int, index: Any, across: Any, up: Any, pairs: int
) -> Any:
    a, b = pick(padded, at, index, 0, pairs), pick(padded, at, index, 1, pairs)
    c, d = pick(padded, at + pitch, index, 0, pairs), pick(padded, at + pitch, index, 1, pairs)
    left, right = a + (b - a) * up, c + (d - c) * up
    return left + (right - left) * across
