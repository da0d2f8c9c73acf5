"""FDK's back projection where each slice falls on one row; see `voxel_driven` for the arguments."""

from typing import Any

import numpy as np

from fewview.pipeline.runtime.simd import Lanes, load, store, zeros
from fewview.pipeline.runtime.threads import inlined, kernel

_TILE, _VIEWS = 16, 16  # A tile's footprint in a batch of views stays in cache.


@inlined
def mapped(matrices: np.ndarray, view: int, row: int, x: int, z: int) -> float:
    return matrices[view, row, 0] * x + matrices[view, row, 2] * z + matrices[view, row, 3]


@inlined
def inverse(depth: float) -> float:
    return 1 / depth if depth > 0 else 0.0


@inlined
def column_at(padded: np.ndarray, view: int, u: float) -> tuple[int, np.float32]:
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
                        u0, du = mapped(matrices, view, 0, x0, z), matrices[view, 0, 0]
                        w0, dw = mapped(matrices, view, 2, x0, z), matrices[view, 2, 0]
                        for i in range(_TILE):
                            scale = inverse(w0 + i * dw) if fan else 1.0
                            offsets[n, i], share = column_at(padded, view, (u0 + i * du) * scale)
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
