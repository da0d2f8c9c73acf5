"""Back projection voxel by voxel, where each slice has a row of the detector to itself.

A voxel that falls d columns from a ray takes gain * (1 - sharpness * d) / depth² of it, so it reads
two columns. With a sharpness of 1 that is FDK's interpolation. With the spacing of parallel rays in
a plane it is Joseph's transpose, and faster than ray by ray, as the sums stay in registers.
"""

from typing import Any, NamedTuple

import numpy as np

from fewview.pipeline.runtime.simd import (
    Lanes,
    aligned_zeros,
    floor,
    lanes,
    load,
    maximum,
    minimum,
    store,
    to_index,
    zeros,
)
from fewview.pipeline.runtime.threads import in_threads, inlined, lean_kernel

from .blocks import width_for

f32 = np.float32
_SIDE, _VIEWS = 16, 16  # The footprint of a tile of voxels in a batch of views stays in cache.
_BATCH = lanes(_VIEWS)
# A view's terms in a tile. The first two take three rows each, like those of `Shadows`.
_COLUMN, _DEPTH, _LEFTMOST, _RIGHTMOST, _OFFSET, _GAIN, _SHARPNESS, _TERMS = (
    0,
    3,
    6,
    7,
    8,
    9,
    10,
    11,
)


class Shadows(NamedTuple):
    """Where each view sees the voxels."""

    columns: np.ndarray  # [view, (per x, per z, at voxel 0)], times the depth
    depths: np.ndarray  # likewise
    sharpness: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, matrices: np.ndarray) -> "Shadows":
        """FDK's, from matrices like `matrix.pixel_matrices`."""
        columns, depths = (np.ascontiguousarray(matrices[:, row, [0, 2, 3]]) for row in (0, 2))
        return cls(columns, depths, np.ones(len(matrices)), np.ones(len(matrices)))


class _Scratch(NamedTuple):
    terms: np.ndarray  # [term, view]
    offsets: np.ndarray  # [x, view], of the column to the left
    weights: np.ndarray  # [x, side, view]
    sums: np.ndarray  # [z, x, y] in the tile


def back_project(stack: np.ndarray, shadows: Shadows, volume: np.ndarray) -> None:
    """Add stack[view, u, y] to volume[z, x, y]."""
    (views, columns, slices), width = stack.shape, width_for(volume.shape[2])
    lines = aligned_zeros(views * (columns + 3) * len(width)).reshape(views, columns + 3, -1)
    fan = bool(np.any(shadows.depths != (0, 0, 1)))
    for y0 in range(0, slices, len(width)):
        part = stack[..., y0 : y0 + len(width)]

        def take_in(start: int, stop: int, part: np.ndarray = part) -> None:
            lines[start:stop, 1:-2, : part.shape[2]] = part[start:stop]

        def work(start: int, stop: int, y0: int = y0) -> None:
            row, tile = _SIDE * _VIEWS, _SIDE**2 * len(width)
            terms, offsets, weights, sums = map(
                aligned_zeros, (_TERMS * _VIEWS, row, 2 * row, tile)
            )
            scratch = _Scratch(terms.reshape(_TERMS, -1), offsets.view(np.int32), weights, sums)
            _tiles(lines, shadows, fan, width, scratch, volume, y0, start, stop)

        in_threads(take_in, views, part.size)
        in_threads(work, -(-len(volume) // _SIDE), 4 * views * volume[..., 0].size)


@lean_kernel
def _tiles(
    lines: np.ndarray,
    shadows: Shadows,
    fan: bool,
    width: Lanes,
    scratch: _Scratch,
    volume: np.ndarray,
    y0: int,
    start: int,
    stop: int,
) -> None:
    (nz, nx, ny), sums, pitch = volume.shape, scratch.sums, len(width)
    for z0 in range(start * _SIDE, stop * _SIDE, _SIDE):
        for x0 in range(0, nx, _SIDE):
            for first in range(0, len(lines), _VIEWS):
                count, batch = min(_VIEWS, len(lines) - first), lines[first]
                for n in range(count):
                    _about(shadows, first + n, x0, z0, lines.shape[1], scratch.terms[:, n], n)
                for z in range(min(_SIDE, nz - z0)):
                    _weigh(scratch, z, fan, pitch)
                    for x in range(min(_SIDE, nx - x0)):
                        _add(batch, count, scratch, x, (z * _SIDE + x) * pitch, width)
            for z in range(min(_SIDE, nz - z0)):
                for x in range(min(_SIDE, nx - x0)):
                    at, target = (z * _SIDE + x) * pitch, ((z0 + z) * nx + x0 + x) * ny + y0
                    if y0 + pitch <= ny:
                        store(volume, target, load(volume, target, width) + load(sums, at, width))
                    else:
                        for y in range(ny - y0):
                            volume[z0 + z, x0 + x, y0 + y] += sums[at + y]
                    store(sums, at, zeros(width))


@inlined
def _about(
    shadows: Shadows, view: int, x: int, z: int, columns: int, terms: np.ndarray, n: int
) -> None:
    """A view's terms, counted from the voxel (x, z) and its column so that float32 will do."""
    c, d = shadows.columns[view], shadows.depths[view]
    u, depth = c[0] * x + c[1] * z + c[2], d[0] * x + d[1] * z + d[2]
    base = int(min(max(u / depth if depth > 0 else 0, -1), columns - 3))
    for i in range(2):
        terms[_COLUMN + i], terms[_DEPTH + i] = c[i] - base * d[i], d[i]
    terms[_COLUMN + 2], terms[_DEPTH + 2] = u - base * depth, depth
    terms[_LEFTMOST], terms[_RIGHTMOST] = -1 - base, columns - 3 - base
    terms[_OFFSET] = n * columns + base + 1
    terms[_GAIN], terms[_SHARPNESS] = shadows.gain[view], shadows.sharpness[view]


@inlined
def _weigh(scratch: _Scratch, z: int, fan: bool, pitch: int) -> None:
    """Find the offsets and weights of one row of the tile."""
    terms, offsets, weights, _ = scratch
    for x in range(_SIDE):
        u, gain = _linear(terms, _COLUMN, x, z), _term(terms, _GAIN)
        if fan:
            depth = _linear(terms, _DEPTH, x, z)
            scale = maximum(depth, 0) / maximum(depth * depth, 1e-30)
            u, gain = u * scale, gain * scale * scale
        u = minimum(maximum(u, _term(terms, _LEFTMOST)), _term(terms, _RIGHTMOST))
        column, fall = floor(u), gain * _term(terms, _SHARPNESS)
        store(offsets, x * _VIEWS, to_index((column + _term(terms, _OFFSET)) * f32(pitch)))
        store(weights, 2 * x * _VIEWS, maximum(gain - (u - column) * fall, 0))
        store(weights, (2 * x + 1) * _VIEWS, maximum(gain - fall + (u - column) * fall, 0))


@inlined
def _add(batch: np.ndarray, count: int, scratch: _Scratch, x: int, at: int, width: Lanes) -> None:
    _, offsets, weights, sums = scratch
    left, right = load(sums, at, width), zeros(width)
    for n in range(count):
        offset, own = offsets[np.uint64(x * _VIEWS + n)], 2 * x * _VIEWS + n
        left += load(batch, offset, width) * weights[np.uint64(own)]
        right += load(batch, offset + len(width), width) * weights[np.uint64(own + _VIEWS)]
    store(sums, at, left + right)


@inlined
def _term(terms: np.ndarray, row: int) -> Any:
    return load(terms, row * _VIEWS, _BATCH)


@inlined
def _linear(terms: np.ndarray, row: int, x: int, z: int) -> Any:
    return _term(terms, row) * x + (_term(terms, row + 1) * z + _term(terms, row + 2))
