"""Joseph's projector for a cone beam on an upright detector.

In each plane, a column's rays meet one line along y, blended from two of the volume's. Reading
that line at the rows' heights is a permute within registers; so is its transpose. With a distant
source, rays barely rise from plane to plane, and a run of planes shares one such reading.
"""

import math

import numpy as np

from fewview.pipeline.permutes import pairs_needed, pick
from fewview.pipeline.simd import (
    aligned_zeros,
    load,
    magnitude,
    maximum,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
    zeros,
)
from fewview.pipeline.threads import in_threads, inlined, kernel

from .blocks import fraction, pack, unpack
from .columns import ONE, Planes, Sweep, shares

_WIDTH = (False,) * 16
_DEPTH = 8  # planes in a block
_CACHED = 2**18  # floats; a larger block is read faster in halves
_BEFORE, _AFTER = 32, 96  # zeros around a line, which `pick` may read
# How far, in voxels, a ray may stray from its mean height in a run: float32's error at y = 1000.
_DRIFT = 6e-5


def suits(sweeps: list[Sweep], rows: int) -> bool:
    """Whether no ray is steeper than 45° in voxels, and a voxel spans few enough rows."""
    for _, columns, heights in sweeps:
        planes = columns["first"], columns["stop"] - 1
        closest = min((heights["y_per_row"] + k * heights["rise_per_row"]).min() for k in planes)
        if closest < 2 / (_BEFORE - 1):
            return False
    return _steepest(sweeps, rows) <= 1


def run_length(sweeps: list[Sweep], rows: int) -> int:
    """The number of planes that may share one height."""
    steepest = _steepest(sweeps, rows)
    return max(run for run in (1, 2, 4, _DEPTH) if steepest * (run - 1) / 2 <= _DRIFT)


def _steepest(sweeps: list[Sweep], rows: int) -> float:
    rises = (
        s.heights["rise"] + v * s.heights["rise_per_row"] for s in sweeps for v in (0, rows - 1)
    )
    return max((float(abs(rise).max()) for rise in rises), default=0.0)


def project(
    volume: np.ndarray, sweeps: list[Sweep], run: int, dy: float, lines: np.ndarray
) -> None:
    """Fill lines[column, row], which must be zero."""

    def work(start: int, stop: int) -> None:
        for planes, columns, heights in shares(sweeps, start, stop):
            blends = aligned_zeros(_DEPTH * (_BEFORE + _padded(planes.slices) + _AFTER))
            sums = aligned_zeros(len(columns) * _padded(lines.shape[1]))
            _project(volume, planes, columns, heights, run, _new_block(planes), blends, sums)
            _hand_out(sums, columns, heights, np.float32(dy), lines)

    count = sum(len(sweep.columns) for sweep in sweeps)
    in_threads(work, count, 4 * count * len(volume) ** 0.5)


def back_project(
    lines: np.ndarray, sweeps: list[Sweep], run: int, dy: float, volume: np.ndarray
) -> None:
    """Add the transpose of `project` to the volume."""
    for sweep in sweeps:
        _back_project_sweep(lines, sweep, run, np.float32(dy), volume)


def _back_project_sweep(
    lines: np.ndarray, sweep: Sweep, run: int, dy: np.float32, volume: np.ndarray
) -> None:
    planes, columns, heights = sweep
    rows = lines.shape[1]
    # One gap of zeros serves the columns on both its sides.
    weighted = aligned_zeros(len(columns) * (_BEFORE + _padded(rows)) + _BEFORE + _AFTER)
    in_threads(
        lambda a, b: _take_in(lines, columns, heights, dy, weighted, a, b),
        len(columns),
        len(weighted),
    )

    def work(start: int, stop: int) -> None:
        scratch = _new_block(planes), aligned_zeros(_padded(planes.slices))
        _back_project(weighted, rows, columns, heights, run, *scratch, volume, planes, start, stop)

    in_threads(work, -(-planes.number // _DEPTH), 16 * len(columns) * planes.number)


def _new_block(planes: Planes) -> np.ndarray:
    return aligned_zeros(_DEPTH * (planes.lines + 2) * _padded(planes.slices))


@kernel
def _padded(count: int) -> int:
    return (count + 15) & -16


@kernel
def _project(
    volume: np.ndarray,
    planes: Planes,
    columns: np.ndarray,
    heights: np.ndarray,
    run: int,
    block: np.ndarray,
    blends: np.ndarray,
    sums: np.ndarray,
) -> None:
    pitch, rows = _padded(planes.slices), len(sums) // len(columns)
    plane, stride = (planes.lines + 2) * ONE, _BEFORE + pitch + _AFTER
    middles = np.empty(_DEPTH, np.float32)
    depth = max(run, _DEPTH // 2) if len(block) > _CACHED else _DEPTH
    for k0 in range(0, planes.number, depth):
        k1 = min(k0 + depth, planes.number)
        pack(volume, planes, k0, k1, 0, block, pitch)
        for n in range(len(columns)):
            column, height = columns[n], heights[n]
            k, stop, runs = max(column.first, k0), min(column.stop, k1), 0
            while k < stop:
                count = min((k + run) & -run, stop) - k
                position = column.start + k * column.step + (k - k0) * plane
                line = (blends, runs * stride + _BEFORE)
                if count == 1:
                    _blend(block, pitch, position, 0, 1, line)
                else:
                    _blend(block, pitch, position, column.step + plane, count, line)
                middles[runs] = k + (count - 1) / 2
                k, runs = k + count, runs + 1
            if runs:
                spread = max(
                    middles[0] * height.rise_per_row, middles[runs - 1] * height.rise_per_row
                )
                pairs = pairs_needed(height.y_per_row + spread, 1)
                lines, out = (blends, stride, planes.slices, middles, runs), (sums, n * rows, rows)
                if pairs == 1:  # With a constant, the usual case compiles without branches.
                    _read_at_rows(lines, height, out, 1)
                else:
                    _read_at_rows(lines, height, out, pairs)


@inlined
def _blend(block: np.ndarray, pitch: int, start: int, step: int, count: int, line: tuple) -> None:
    """Sum the lines that a column meets in `count` planes."""
    blends, offset = line
    for y in range(0, pitch, 16):
        position, total = start, zeros(_WIDTH)
        for _ in range(count):
            at = (position >> 32) * pitch + y
            low, high = load(block, at, _WIDTH), load(block, at + pitch, _WIDTH)
            total += low + (high - low) * fraction(position)
            position += step
        store(blends, offset + y, total)


@inlined
def _read_at_rows(lines: tuple, height: np.void, out: tuple, pairs: int) -> None:
    blends, stride, slices, middles, runs = lines
    sums, offset, rows = out
    for v in range(0, rows, 16):
        row = ramp(_WIDTH) + v
        y = row * height["y_per_row"] + (height["y"] + np.float32(1))
        rise = row * height["rise_per_row"] + height["rise"]
        total = load(sums, offset + v, _WIDTH)
        for i in range(runs):
            inside = minimum(maximum(y + rise * middles[i], 0), slices + 1)
            index, line = to_index(inside), i * stride + _BEFORE - 1
            low, high = pick(blends, line, index, 0, pairs), pick(blends, line, index, 1, pairs)
            total += low + (high - low) * (inside - to_float(index))
        store(sums, offset + v, total)


@kernel
def _back_project(
    weighted: np.ndarray,
    rows: int,
    columns: np.ndarray,
    heights: np.ndarray,
    run: int,
    block: np.ndarray,
    smeared: np.ndarray,
    volume: np.ndarray,
    planes: Planes,
    first_block: int,
    stop_block: int,
) -> None:
    pitch, plane = _padded(planes.slices), (planes.lines + 2) * ONE
    for k0 in range(first_block * _DEPTH, stop_block * _DEPTH, _DEPTH):
        k1 = min(k0 + _DEPTH, planes.number)
        for n in range(len(columns)):
            column, height = columns[n], heights[n]
            k, stop = max(column.first, k0), min(column.stop, k1)
            while k < stop:
                count = min((k + run) & -run, stop) - k
                middle = np.float32(k + (count - 1) / 2)
                y0 = height.y + middle * height.rise
                y_per_row = height.y_per_row + middle * height.rise_per_row
                rows_per_y = np.float32(1) / y_per_row
                bottom, top = max(int(y0), 0) & -16, min(int(y0 + rows * y_per_row) + 2, pitch)
                line = (weighted, n * (_BEFORE + _padded(rows)), rows, y0, y_per_row, rows_per_y)
                taps, out = int(rows_per_y + rows_per_y) + 1, (smeared, bottom, top)
                pairs = pairs_needed(rows_per_y, taps - 1)
                # With constants, the usual cases compile to loops without branches.
                if pairs == 1 and taps <= 2:
                    _smear(line, out, 2, 1)
                elif pairs == 1 and taps == 3:
                    _smear(line, out, 3, 1)
                elif pairs == 1 and taps == 4:
                    _smear(line, out, 4, 1)
                elif pairs == 2:
                    _smear(line, out, taps, 2)
                else:
                    _smear(line, out, taps, pairs)
                position = column.start + k * column.step + (k - k0) * plane
                for _ in range(count):
                    at, weight = (position >> 32) * pitch, fraction(position)
                    for y in range(bottom, top, 16):
                        value = load(smeared, y, _WIDTH)
                        low, high = load(block, at + y, _WIDTH), load(block, at + pitch + y, _WIDTH)
                        store(block, at + y, low + value * (np.float32(1) - weight))
                        store(block, at + pitch + y, high + value * weight)
                    position += column.step + plane
                k += count
        unpack(block, pitch, volume, planes, k0, k1, 0)


@inlined
def _smear(line: tuple, out: tuple, taps: int, pairs: int) -> None:
    """Share out the rows, at the heights y0 + v * y_per_row, among the slices within 1 of them."""
    weighted, offset, rows, y0, y_per_row, rows_per_y = line
    smeared, bottom, top = out
    for y in range(bottom, top, 16):
        above = ramp(_WIDTH) + (np.float32(y) - y0)
        lowest = above * rows_per_y + (np.float32(_BEFORE + 1) - rows_per_y)
        index = to_index(minimum(maximum(lowest, 0), _BEFORE + rows))
        distance, value = (to_float(index) - _BEFORE) * y_per_row - above, zeros(_WIDTH)
        for tap in range(taps):
            value += pick(weighted, offset, index, tap, pairs) * maximum(1 - magnitude(distance), 0)
            distance += y_per_row
        store(smeared, y, value)


@inlined
def _step_length(column: np.void, height: np.void, dy: np.float32, row: int) -> np.float32:
    rise = (height["rise"] + np.float32(row) * height["rise_per_row"]) * dy
    return np.float32(math.sqrt(column["length"] * column["length"] + rise * rise))


@kernel
def _hand_out(
    sums: np.ndarray, columns: np.ndarray, heights: np.ndarray, dy: np.float32, lines: np.ndarray
) -> None:
    for n in range(len(columns)):
        source, target = sums[n * _padded(lines.shape[1]) :], lines[columns[n].index]
        for v in range(len(target)):
            target[v] = source[v] * _step_length(columns[n], heights[n], dy, v)


@kernel
def _take_in(
    lines: np.ndarray,
    columns: np.ndarray,
    heights: np.ndarray,
    dy: np.float32,
    weighted: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for n in range(start, stop):
        source = lines[columns[n].index]
        target = weighted[n * (_BEFORE + _padded(len(source))) + _BEFORE :]
        for v in range(len(source)):
            target[v] = source[v] * _step_length(columns[n], heights[n], dy, v)
