"""Joseph's projector for any pose: each ray steps along the axis that it follows most closely."""

import math

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline.simd import load, ramp, store, total, zeros
from fewview.pipeline.threads import in_threads, kernel

from .blocks import fraction
from .columns import ONE
from .matrix import ray_table

_PAIR = (False,) * 2
_DEPTH = 32
# For planes across x, y and z: that axis, then the two within a plane in the order of memory.
_AXES = ((0, 2, 1), (1, 2, 0), (2, 0, 1))


class FreeRays:
    def __init__(self, geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> None:
        table = ray_table(geometry, grid, detector)
        self._from_source = not geometry.is_parallel
        self._sweeps = []
        for axes in _AXES:
            ordered = np.ascontiguousarray(table[..., axes])
            views = _views_along(ordered, axes, *detector.size)
            if len(views):
                self._sweeps.append((axes, ordered, views, tuple(grid.spacing[a] for a in axes)))

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        """Add the projections of volume[x, y, z] to stack[view, u, v]."""

        def work(start: int, stop: int) -> None:
            for axes, *sweep in self._sweeps:
                planes, block = volume.transpose(axes), _new_block(volume, axes)
                for k0 in range(0, len(planes), _DEPTH):
                    part = planes[k0 : k0 + _DEPTH]
                    block[: len(part), 1:-1, 1:-1] = part
                    self._trace(block[: len(part)], k0, axes, sweep, stack, start, stop, False)

        in_threads(work, stack.shape[1], stack.size * len(volume))

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        """Add the transpose of `project` to volume[x, y, z]."""
        stack = np.array(stack)  # The kernel that serves both directions wants to write to it.
        for axes, *sweep in self._sweeps:

            def work(start: int, stop: int, axes: tuple = axes, sweep: list = sweep) -> None:
                planes, block = volume.transpose(axes), _new_block(volume, axes)
                for k0 in range(start, stop, _DEPTH):
                    part = planes[k0 : min(k0 + _DEPTH, stop)]
                    block.fill(0)
                    self._trace(block[: len(part)], k0, axes, sweep, stack, 0, stack.shape[1], True)
                    part += block[: len(part), 1:-1, 1:-1]

            in_threads(work, volume.shape[axes[0]], stack.size * len(volume))

    def _trace(self, block: np.ndarray, k0: int, axes: tuple, sweep: list, *rest: object) -> None:
        _trace(block, k0, axes, self._from_source, *sweep, *rest)


def _new_block(volume: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    count, lines, length = (volume.shape[axis] for axis in axes)
    return np.zeros((min(count, _DEPTH), lines + 2, length + 2), np.float32)


@kernel
def _at_pixel(
    table: np.ndarray, view: int, part: int, u: int, v: int
) -> tuple[float, float, float]:
    return (
        table[view, part, 0, 0] + u * table[view, part, 1, 0] + v * table[view, part, 2, 0],
        table[view, part, 0, 1] + u * table[view, part, 1, 1] + v * table[view, part, 2, 1],
        table[view, part, 0, 2] + u * table[view, part, 1, 2] + v * table[view, part, 2, 2],
    )


@kernel
def _leads(direction: tuple[float, float, float], axes: tuple[int, int, int]) -> bool:
    """Whether the first component is the largest. Components are rounded, so that all three sweeps
    agree on a tie, which goes to the lowest axis."""
    main, a, b = (
        abs(np.float32(direction[0])),
        abs(np.float32(direction[1])),
        abs(np.float32(direction[2])),
    )
    return bool(
        (main > a or (main == a and axes[0] < axes[1]))
        and (main > b or (main == b and axes[0] < axes[2]))
    )


@kernel
def _views_along(
    table: np.ndarray, axes: tuple[int, int, int], columns: int, rows: int
) -> np.ndarray:
    used = np.zeros(len(table), np.bool_)
    for view in range(len(table)):
        for u in range(columns):
            for v in range(rows):
                used[view] |= _leads(_at_pixel(table, view, 1, u, v), axes)
            if used[view]:
                break
    return np.flatnonzero(used)


@kernel
def _trace(
    block: np.ndarray,
    k0: int,
    axes: tuple[int, int, int],
    from_source: bool,
    table: np.ndarray,
    views: np.ndarray,
    spacing: tuple[float, float, float],
    stack: np.ndarray,
    first_column: int,
    stop_column: int,
    backwards: bool,
) -> None:
    depth, lines, pitch = block.shape
    a_limit, b_limit = np.uint64((lines - 1) * ONE), np.uint64((pitch - 1) * ONE)
    keep, swap = 1 - ramp(_PAIR), 2 * ramp(_PAIR) - 1  # keep + w * swap is (1 - w, w)
    for view in views:
        for u in range(first_column, stop_column):
            for v in range(stack.shape[2]):
                direction = _at_pixel(table, view, 1, u, v)
                if not _leads(direction, axes):
                    continue
                point = _at_pixel(table, view, 0, u, v)
                da, db = direction[1] / direction[0], direction[2] / direction[0]
                first, stop = k0, k0 + depth
                if from_source and direction[0] > 0:
                    first = max(first, math.floor(point[0]) + 1)
                elif from_source:
                    stop = min(stop, math.ceil(point[0]))
                a0, b0 = point[1] - point[0] * da + 1, point[2] - point[0] * db + 1
                if max(abs(a0 + k0 * da) - lines, abs(b0 + k0 * db) - pitch) > depth:
                    continue
                length = math.sqrt(
                    spacing[0] ** 2 + (da * spacing[1]) ** 2 + (db * spacing[2]) ** 2
                )
                a_step, b_step = int(da * ONE), int(db * ONE)
                a, b = int(a0 * ONE) + first * a_step, int(b0 * ONE) + first * b_step
                value, sums = np.float32(stack[view, u, v] * length), zeros(_PAIR)
                for k in range(first - k0, stop - k0):
                    if np.uint64(a) < a_limit and np.uint64(b) < b_limit:
                        at = (k * lines + (a >> 32)) * pitch + (b >> 32)
                        low, high = load(block, at, _PAIR), load(block, at + pitch, _PAIR)
                        weights = keep + swap * fraction(b)
                        if backwards:
                            further = weights * value * fraction(a)
                            store(block, at, low + (weights * value - further))
                            store(block, at + pitch, high + further)
                        else:
                            sums += (low + (high - low) * fraction(a)) * weights
                    a, b = a + a_step, b + b_step
                if not backwards:
                    stack[view, u, v] += total(sums) * length
