"""The back projection of a cone beam on an upright detector; see `cone_rays`.

A slice takes from the rows that pass within one voxel of it somewhere in a block: its taps. Each
tap is looked up once, and weighted for every plane.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from fewview.pipeline.runtime.permutes import NATIVE, WIDTH, look_up, registers_for
from fewview.pipeline.runtime.simd import (
    Lanes,
    aligned_zeros,
    at_most_one,
    load,
    magnitude,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
    zeros,
)
from fewview.pipeline.runtime.threads import in_threads, inlined, kernel, lean_kernel

from .blocks import padded, unpack
from .columns import Sweep
from .cone_rays import (
    DEPTH,
    Cone,
    Rows,
    f32,
    find_lines,
    fixed,
    new_block,
    rows_in_block,
    slices_met,
    step_length,
)


class _Columns(NamedTuple):
    """The detector's values times their step lengths, with zeros before and after each column."""

    values: np.ndarray
    rows: int
    margin: int


class _Scratch(NamedTuple):
    block: np.ndarray
    lines: np.ndarray  # see `find_lines`
    weights: np.ndarray  # of each plane's first line, then of its second


def back_project(
    lines: np.ndarray, sweeps: list[Sweep], cone: Cone, dy: float, volume: np.ndarray
) -> None:
    """Add the transpose of `cone_forward.project` to the volume."""
    for sweep in sweeps:
        _back_project_sweep(_weighted(lines, sweep, cone, f32(dy)), sweep, cone.run, volume)


def _weighted(lines: np.ndarray, sweep: Sweep, cone: Cone, dy: f32) -> _Columns:
    count, rows = len(sweep.columns), lines.shape[1]
    margin = padded(int(2 * (WIDTH + DEPTH) / cone.closest) + 4)
    values = aligned_zeros(count * (margin + padded(rows)) + margin + 4 * WIDTH)
    in_threads(lambda a, b: _take_in(lines, sweep, dy, values, margin, a, b), count, len(values))
    return _Columns(values, rows, margin)


def _back_project_sweep(weighted: _Columns, sweep: Sweep, run: Lanes, volume: np.ndarray) -> None:
    planes = sweep.planes

    def work(start: int, stop: int) -> None:
        lines, weights = aligned_zeros(DEPTH).view(np.int32), aligned_zeros(2 * DEPTH)
        scratch = _Scratch(new_block(planes), lines, weights)
        _back_project(weighted, sweep, run, scratch, volume, start * DEPTH, stop * DEPTH)

    in_threads(work, -(-planes.number // DEPTH), 16 * len(sweep.columns) * planes.number)


@lean_kernel
def _back_project(
    weighted: _Columns,
    sweep: Sweep,
    run: Lanes,
    scratch: _Scratch,
    volume: np.ndarray,
    start: int,
    stop: int,
) -> None:
    planes, columns, heights = sweep
    for k0 in range(start, stop, DEPTH):
        k1 = min(k0 + DEPTH, planes.number)
        for n in range(len(columns)):
            if columns[n].first >= k1 or columns[n].stop <= k0:
                continue
            rays = rows_in_block(heights[n], k0, len(run), weighted.rows)
            first, further = find_lines(columns[n], k0, planes, scratch.lines)
            store(scratch.weights, 0, 1 - further)
            store(scratch.weights, DEPTH, further)
            task = weighted, n, rays, len(run), scratch, first, planes.slices
            # Each constant compiles to a loop without branches.
            registers = registers_for(f32(WIDTH - 1) / min(rays.gap, rays.last_gap) + f32(1.01))
            if registers == 1:
                _smear(task, 1)
            elif registers == 2:
                _smear(task, 2)
            elif registers == 4:
                _smear(task, 4)
            else:
                _smear(task, 0)
        unpack(scratch.block, padded(planes.slices), volume, planes, k0, k1, 0)


@inlined
def _smear(task: tuple[_Columns, int, Rows, int, _Scratch, int, int], registers: int) -> None:
    """Add column n to the two lines that it passes between, in each plane of the block."""
    (values, rows, margin), n, rays, run, (block, lines, weights), first, slices = task
    offset, pitch = n * (margin + padded(rows)) + margin, padded(slices)
    # The taps of slice y begin at floor(row + y * step), in the first run and in the last.
    step, last_step = f32(1) / rays.gap, f32(1) / rays.last_gap
    row, last_row = f32(1) - (rays.y + f32(1)) * step, f32(1) - (rays.last_y + f32(1)) * last_step
    reach = fixed(f32(2) * max(step, last_step) + f32(WIDTH - 1) * abs(step - last_step))
    start, stop = slices_met(rays, rows, slices)
    heights = ramp(NATIVE) + f32(start)
    for y in range(start, stop, WIDTH):
        ends = fixed(row) + y * fixed(step), fixed(last_row) + y * fixed(last_step)
        base, taps = min(ends) >> 32, (abs(ends[0] - ends[1]) + reach >> 32) + 1
        index = to_index(minimum(heights * step + row, heights * last_step + last_row) - f32(base))
        v = to_float(index) + f32(base)
        above, rise = v * rays.gap + (rays.y - heights), v * rays.spread + rays.rise
        none = zeros(NATIVE)
        sums = none, none, none, none, none, none, none, none
        whole = none
        for at in range(offset + base, offset + base + taps):
            value = look_up(values, at, index, registers)
            sums, whole = _with_tap(sums, value, above, rise, DEPTH // run), whole + value
            above, rise = above + rays.gap, rise + rays.spread
        for i in range(DEPTH):
            value, low = whole - sums[i // run], first + y + lines[i]
            to_low, to_high = weights[i], weights[DEPTH + i]
            store(block, low, load(block, low, NATIVE) + value * to_low)
            store(block, low + pitch, load(block, low + pitch, NATIVE) + value * to_high)
        heights += WIDTH


@inlined
def _with_tap(sums: tuple, value: Any, above: Any, rise: Any, runs: int) -> tuple:
    """Add what each run misses of a row that starts `above` the slices and climbs by `rise`."""
    for i in range(runs):
        distance = magnitude(above + rise * f32(i) if i else above)
        sums = tuple_setitem(sums, i, sums[i] + value * at_most_one(distance))
    return sums


@kernel
def _take_in(
    lines: np.ndarray, sweep: Sweep, dy: f32, values: np.ndarray, margin: int, start: int, stop: int
) -> None:
    _, columns, heights = sweep
    for n in range(start, stop):
        source = lines[columns[n].index]
        target = values[n * (margin + padded(len(source))) + margin :]
        for v in range(len(source)):
            target[v] = source[v] * step_length(columns[n], heights[n], dy, v)
