"""Joseph's projector for any pose: each ray steps along the axis that it follows most closely."""

import math
from typing import NamedTuple

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline.runtime.simd import flat_index, lanes, total, zeros
from fewview.pipeline.runtime.threads import in_threads, inlined, kernel

from .columns import ONE
from .matrix import at_pixel, leading_axis, ray_table
from .squares import corner_bits, corner_weights, load_square, store_square

_SQUARE = lanes(4)
# For planes across x, y and z: that axis, then the two within a plane in the order of memory.
_AXES = ((0, 2, 1), (1, 2, 0), (2, 0, 1))


class Sweep(NamedTuple):
    """The rays that step along one axis. Vectors are in the order of `axes`."""

    axes: tuple[int, int, int]
    table: np.ndarray  # see `ray_table`
    spacing: tuple[float, ...]
    from_source: bool
    rows: np.ndarray  # [view, column, (first, stop)]: which rows hold such rays
    leads: np.ndarray  # [view, column, row]: the axis of each ray


class FreeRays:
    def __init__(self, geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> None:
        table, self._sweeps = ray_table(geometry, grid, detector), []
        leads = np.empty((len(table), *detector.size), np.uint8)
        _fill_leads(table, leads)
        for axes in _AXES:
            if (chosen := leads == axes[0]).any():
                stop = (detector.size[1] - chosen[..., ::-1].argmax(axis=2)) * chosen.any(axis=2)
                rows = np.stack([chosen.argmax(axis=2), stop], axis=2)
                spacing = tuple(grid.spacing[axis] for axis in axes)
                ordered = np.ascontiguousarray(table[..., axes])
                self._sweeps.append(
                    Sweep(axes, ordered, spacing, not geometry.is_parallel, rows, leads)
                )

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        volume = volume.transpose(1, 2, 0)  # as [x, y, z]

        def work(start: int, stop: int) -> None:
            for sweep in self._sweeps:
                planes = volume.transpose(sweep.axes)
                block = _new_block(planes)
                for k0 in range(0, len(planes), len(block)):
                    part = planes[k0 : k0 + len(block)]
                    block[: len(part), 1:-1, 1:-1] = part
                    _project(block[: len(part)], k0, sweep, stack, start, stop)

        in_threads(work, stack.shape[1], stack.size * len(volume))

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        volume = volume.transpose(1, 2, 0)
        stack = np.array(stack)  # The loop that serves both directions wants to write to it.
        for sweep in self._sweeps:

            def work(start: int, stop: int, sweep: Sweep = sweep) -> None:
                planes = volume.transpose(sweep.axes)
                block = _new_block(planes)
                # Blocks begin at the same planes as in `project`, so that rounding is the same.
                for k0 in range(start * len(block), stop * len(block), len(block)):
                    part = planes[k0 : k0 + len(block)]
                    block.fill(0)
                    _back_project(block[: len(part)], k0, sweep, stack)
                    part += block[: len(part), 1:-1, 1:-1]

            count = volume.shape[sweep.axes[0]]
            in_threads(work, -(-count // _depth(count)), stack.size * len(volume))


def _depth(planes: int) -> int:
    """Each ray is set up anew for each block, but threads need blocks to share."""
    return min(-(-planes // 2), 64)


def _new_block(planes: np.ndarray) -> np.ndarray:
    count, lines, length = planes.shape
    return np.zeros((_depth(count), lines + 2, length + 2), np.float32)


@kernel
def _fill_leads(table: np.ndarray, leads: np.ndarray) -> None:
    for view, u, v in np.ndindex(leads.shape):
        leads[view, u, v] = leading_axis(at_pixel(table, view, 1, u, v))


@kernel
def _project(
    block: np.ndarray, k0: int, sweep: Sweep, stack: np.ndarray, start: int, stop: int
) -> None:
    _trace(block, k0, sweep, stack, start, stop, False)


@kernel
def _back_project(block: np.ndarray, k0: int, sweep: Sweep, stack: np.ndarray) -> None:
    _trace(block, k0, sweep, stack, 0, stack.shape[1], True)


@inlined
def _trace(
    block: np.ndarray,
    k0: int,
    sweep: Sweep,
    stack: np.ndarray,
    first_column: int,
    stop_column: int,
    backwards: bool,
) -> None:
    depth, lines, pitch = block.shape
    axes, table, spacing, from_source, rows, leads = sweep
    a_limit, b_limit = np.uint64((lines - 1) * ONE), np.uint64((pitch - 1) * ONE)
    zero = corner_bits(0, 0)
    for view in range(len(table)):
        for u in range(first_column, stop_column):
            for v in range(rows[view, u, 0], rows[view, u, 1]):
                if leads[view, u, v] != axes[0]:
                    continue
                point, direction = at_pixel(table, view, 0, u, v), at_pixel(table, view, 1, u, v)
                inverse = 1 / direction[0]
                da, db = direction[1] * inverse, direction[2] * inverse
                a0, b0 = point[1] + (k0 - point[0]) * da + 1, point[2] + (k0 - point[0]) * db + 1
                a1, b1 = a0 + depth * da, b0 + depth * db
                if max(a0, a1) < 0 or max(b0, b1) < 0 or min(a0, a1) > lines or min(b0, b1) > pitch:
                    continue
                first, stop = 0, depth
                if from_source and inverse > 0:
                    first = min(max(first, int(np.floor(point[0])) + 1 - k0), depth)
                elif from_source:
                    stop = max(min(stop, int(np.ceil(point[0])) - k0), 0)
                squares = spacing[0] ** 2 + (da * spacing[1]) ** 2 + (db * spacing[2]) ** 2
                length = math.sqrt(np.float32(squares))
                a_step, b_step = int(da * ONE), int(db * ONE)
                a, b = int(a0 * ONE) + first * a_step, int(b0 * ONE) + first * b_step
                value, sums = stack[view, u, v] * length, zeros(_SQUARE)
                bits, turn = corner_bits(a, b), flat_index(zero, -1, corner_bits(a_step, b_step))
                for plane in range(first * lines * pitch, stop * lines * pitch, lines * pitch):
                    if np.uint64(a) < a_limit and np.uint64(b) < b_limit:
                        at, weights = plane + (a >> 32) * pitch + (b >> 32), corner_weights(bits)
                        square = load_square(block, at, pitch)
                        if backwards:
                            store_square(block, at, pitch, square + weights * value)
                        else:
                            sums += square * weights
                    a, b, bits = a + a_step, b + b_step, flat_index(turn, 1, bits)
                if not backwards:
                    stack[view, u, v] += total(sums) * length
