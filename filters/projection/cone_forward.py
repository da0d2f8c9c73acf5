"""The forward projection of a cone beam on an upright detector; see `cone_rays`."""

from typing import NamedTuple

import numpy as np

from fewview.pipeline.runtime.permutes import NATIVE, WIDTH, look_up, registers_for
from fewview.pipeline.runtime.simd import (
    Lanes,
    aligned_zeros,
    load,
    ramp,
    store,
    to_float,
    to_index,
    zeros,
)
from fewview.pipeline.runtime.threads import in_threads, inlined, kernel, lean_kernel

from .blocks import pack, padded
from .columns import Planes, Sweep, columns_between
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


class _Scratch(NamedTuple):
    block: np.ndarray
    lines: np.ndarray  # see `find_lines`
    weights: np.ndarray
    blends: np.ndarray  # a line for each run, with zeros before and after it
    margin: int  # the number of those zeros


def project(
    volume: np.ndarray, sweeps: list[Sweep], cone: Cone, dy: float, lines: np.ndarray
) -> None:
    """Fill lines[column, row], which must be zero."""
    rows = lines.shape[1]

    def work(start: int, stop: int) -> None:
        for sweep in columns_between(sweeps, start, stop):
            sums = aligned_zeros(len(sweep.columns) * padded(rows))
            _project(volume, sweep, cone.run, _new_scratch(sweep.planes, cone), sums, rows)
            _hand_out(sums, sweep.columns, sweep.heights, f32(dy), lines)

    count = sum(len(sweep.columns) for sweep in sweeps)
    in_threads(work, count, 4 * count * len(volume) ** 0.5)


def _new_scratch(planes: Planes, cone: Cone) -> _Scratch:
    margin = padded(int(2 * WIDTH * cone.widest) + DEPTH + 4 * WIDTH)
    blends = aligned_zeros(DEPTH * (margin + padded(planes.slices)) + margin)
    lines, weights = aligned_zeros(DEPTH).view(np.int32), aligned_zeros(DEPTH)
    return _Scratch(new_block(planes), lines, weights, blends, margin)


@lean_kernel
def _project(
    volume: np.ndarray, sweep: Sweep, run: Lanes, scratch: _Scratch, sums: np.ndarray, rows: int
) -> None:
    planes, columns, heights = sweep
    pitch, runs = padded(planes.slices), DEPTH // len(run)
    for k0 in range(0, planes.number, DEPTH):
        k1 = min(k0 + DEPTH, planes.number)
        pack(volume, planes, k0, k1, 0, scratch.block, pitch)
        scratch.block[(k1 - k0) * (planes.lines + 2) * pitch :] = 0
        for n in range(len(columns)):
            if columns[n].first >= k1 or columns[n].stop <= k0:
                continue
            rays = rows_in_block(heights[n], k0, len(run), rows)
            _blend(scratch, columns[n], k0, planes, slices_met(rays, rows, planes.slices), len(run))
            span = f32(WIDTH - 1) * max(rays.gap, rays.last_gap) + rays.drift + f32(1.01)
            task = scratch, planes.slices, runs, rays, int(span), sums, n * padded(rows), rows
            # Each constant compiles to a loop without branches.
            registers = registers_for(span)
            if registers == 1:
                _read_at_rows(task, 1)
            elif registers == 2:
                _read_at_rows(task, 2)
            elif registers == 4:
                _read_at_rows(task, 4)
            else:
                _read_at_rows(task, 0)


@inlined
def _blend(
    scratch: _Scratch, column: np.void, k0: int, planes: Planes, slices: tuple, run: int
) -> None:
    """Sum the lines that a column meets in each run."""
    block, lines, weights, blends, margin = scratch
    first, further = find_lines(column, k0, planes, lines)
    store(weights, 0, further)
    pitch = padded(planes.slices)
    for y in range(slices[0], slices[1], WIDTH):
        total = zeros(NATIVE)
        for i in range(DEPTH):
            at = first + y + lines[i]
            low, high = load(block, at, NATIVE), load(block, at + pitch, NATIVE)
            value = low + (high - low) * weights[i]
            total = total + value if i % run else value
            if (i + 1) % run == 0:
                store(blends, margin + i // run * (margin + pitch) + y, total)


@inlined
def _read_at_rows(
    task: tuple[_Scratch, int, int, Rows, int, np.ndarray, int, int], registers: int
) -> None:
    """Add each run's line, interpolated at the rows' heights, to the column's sums."""
    scratch, slices, runs, rays, span, sums, offset, rows = task
    blends, stride = scratch.blends, scratch.margin + padded(slices)
    y, gap = fixed(rays.y), fixed(rays.gap)
    last_y, last_gap = fixed(rays.last_y), fixed(rays.last_gap)
    row = ramp(NATIVE) - WIDTH
    for v in range(0, rows, WIDTH):
        base, row = min(y + v * gap, last_y + v * last_gap) >> 32, row + WIDTH
        if not -span - 2 < base < slices:
            continue
        places, rises = row * rays.gap + (rays.y - f32(base)), row * rays.spread + rays.rise
        lows, highs, at = load(sums, offset + v, NATIVE), zeros(NATIVE), scratch.margin + base
        for _ in range(runs):
            index = to_index(places)
            past = places - to_float(index)
            lows += look_up(blends, at, index, registers) * (1 - past)
            highs += look_up(blends, at + 1, index, registers) * past
            places, at = places + rises, at + stride
        store(sums, offset + v, lows + highs)


@kernel
def _hand_out(
    sums: np.ndarray, columns: np.ndarray, heights: np.ndarray, dy: f32, lines: np.ndarray
) -> None:
    for n in range(len(columns)):
        source, target = sums[n * padded(lines.shape[1]) :], lines[columns[n].index]
        for v in range(len(target)):
            target[v] = source[v] * step_length(columns[n], heights[n], dy, v)
