"""The back projection of a cone beam on an upright detector; see `cone_rays`.

A slice takes from the rows within one voxel of it, its taps. In units of rows, a tap at distance d
has the weight gap * (reach - d), where reach = 1 / gap.
"""

from typing import Any, NamedTuple

import numpy as np

from fewview.pipeline import layout
from fewview.pipeline.permutes import NATIVE, look_up, registers_for
from fewview.pipeline.simd import (
    Lanes,
    aligned_zeros,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
    zeros,
)
from fewview.pipeline.threads import in_threads, inlined, kernel, lean_kernel

from .blocks import unpack
from .columns import Planes, Sweep
from .cone_rays import (
    BLOCK,
    DEPTH,
    WIDTH,
    Cone,
    Rows,
    f32,
    find_lines,
    fixed,
    new_block,
    padded,
    rows_in_block,
    slices_met,
    step_length,
)

# The parts of the table, each with a number for every plane of the block.
_LOW, _HIGH, _SPARE, _LAG = range(0, 4 * DEPTH, DEPTH)


class _Columns(NamedTuple):
    """The detector's values times their step lengths, with zeros before and after each column."""

    values: np.ndarray
    rows: int
    margin: int


class _Scratch(NamedTuple):
    block: np.ndarray
    lines: np.ndarray  # see `find_lines`
    table: np.ndarray


def back_project(
    lines: np.ndarray, sweeps: list[Sweep], cone: Cone, dy: float, volume: np.ndarray
) -> None:
    """Add the transpose of `cone_forward.project` to the volume."""
    for sweep in sweeps:
        _back_project_sweep(_weighted(lines, sweep, cone, f32(dy)), sweep, cone.run, volume)


def _weighted(lines: np.ndarray, sweep: Sweep, cone: Cone, dy: f32) -> _Columns:
    count, rows = len(sweep.columns), lines.shape[1]
    margin = padded(int((WIDTH + DEPTH + 4) / cone.closest) + 4)
    values = aligned_zeros(count * (margin + padded(rows)) + margin + 4 * WIDTH)
    in_threads(lambda a, b: _take_in(lines, sweep, dy, values, margin, a, b), count, len(values))
    return _Columns(layout.read_only(values), rows, margin)


def _back_project_sweep(weighted: _Columns, sweep: Sweep, run: Lanes, volume: np.ndarray) -> None:
    planes = sweep.planes

    def work(start: int, stop: int) -> None:
        lines, table = aligned_zeros(DEPTH).view(np.int32), aligned_zeros(4 * DEPTH)
        scratch = _Scratch(new_block(planes), lines, table)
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
    pitch = padded(planes.slices)
    for k0 in range(start, stop, DEPTH):
        k1 = min(k0 + DEPTH, planes.number)
        for n in range(len(columns)):
            if columns[n].first >= k1 or columns[n].stop <= k0:
                continue
            rays = rows_in_block(heights[n], k0, len(run), weighted.rows)
            reaches = f32(1) / rays.gap, f32(1) / rays.last_gap
            taps = max(int(f32(2) * max(reaches)) + 1, 2)
            first = _fill_table(scratch, columns[n], k0, planes, rays, len(run), taps)
            offset = n * (weighted.margin + padded(weighted.rows)) + weighted.margin
            slices = slices_met(rays, weighted.rows, planes.slices)
            task = weighted.values, offset, rays, reaches, len(run), scratch, first, pitch, slices
            span = (f32(WIDTH - 1) + rays.drift) * max(reaches) + f32(1.01)
            registers = registers_for(span, taps)
            # The usual cases compile to loops that hold the rows in registers.
            if 0 < registers <= 2 and taps <= 4 and abs(reaches[0] - reaches[1]) < f32(0.5):
                if taps == 2:
                    _smear(task, 2, 2)
                elif taps == 3:
                    _smear(task, 3, 2)
                else:
                    _smear(task, 4, 2)
            elif registers:
                _smear(task, taps, 4)
            else:
                _smear(task, taps, 0)
        unpack(scratch.block, pitch, volume, planes, k0, k1, 0)


@inlined
def _fill_table(
    scratch: _Scratch, column: np.void, k0: int, planes: Planes, rays: Rows, run: int, taps: int
) -> int:
    first, further = find_lines(column, k0, planes, scratch.lines)
    runs = to_float(to_index(ramp(BLOCK) / run))
    gaps = runs * rays.spread + rays.gap
    store(scratch.table, _LOW, gaps - gaps * further)
    store(scratch.table, _HIGH, gaps * further)
    store(scratch.table, _SPARE, 1 / gaps - f32(taps) / f32(2))
    store(scratch.table, _LAG, runs * (1 / gaps))
    return first


@inlined
def _smear(task: tuple, taps: int, registers: int) -> None:
    """Add a column's rows to the two lines that it passes between, in each plane of the block."""
    values, offset, rays, (reach, last_reach), run, (block, lines, table), first, pitch, slices = (
        task
    )
    lead = f32(1) - f32(taps) / f32(2)  # from a slice's own row to its first tap, before rounding
    row, last_row = fixed(lead - rays.y * reach), fixed(lead - rays.last_y * last_reach)
    step, last_step = fixed(reach), fixed(last_reach)
    heights = ramp(NATIVE) + (f32(slices[0]) - rays.y)
    for y in range(slices[0], slices[1], WIDTH):
        base = min(row + y * step, last_row + y * last_step) >> 32
        places = heights * reach + (lead - f32(base))
        rises, value = heights * (reach * rays.spread) + rays.rise, zeros(NATIVE)
        for i in range(DEPTH):
            if i % run == 0:
                here = places - rises * table[_LAG + i]
                value = _weigh(values, offset + base, here, table[_SPARE + i], taps, registers)
            low = first + y + lines[i]
            to_low, to_high = table[_LOW + i], table[_HIGH + i]
            store(block, low, load(block, low, NATIVE) + value * to_low)
            store(block, low + pitch, load(block, low + pitch, NATIVE) + value * to_high)
        heights += WIDTH


@inlined
def _weigh(values: np.ndarray, at: int, places: Any, spare: f32, taps: int, registers: int) -> Any:
    """The taps from floor(places) on, weighted from both ends inwards. spare = reach - taps / 2."""
    index = to_index(places)
    past = places - to_float(index)
    below, above = (1 - past) + spare, past + spare
    lows = look_up(values, at, index, 0, registers) * maximum(below, 0)
    highs = look_up(values, at, index, taps - 1, registers) * maximum(above, 0)
    for tap in range(1, taps // 2):
        below, above = below + 1, above + 1
        lows += look_up(values, at, index, tap, registers) * _inner(below, registers)
        highs += look_up(values, at, index, taps - 1 - tap, registers) * _inner(above, registers)
    if taps % 2:
        weight = _inner(minimum(below, above) + 1, registers)
        lows += look_up(values, at, index, taps // 2, registers) * weight
    return lows + highs


@inlined
def _inner(weight: Any, registers: int) -> Any:
    """With two registers, the reach is so steady that only the outer taps can lie beyond it."""
    return weight if registers == 2 else maximum(weight, 0)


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
