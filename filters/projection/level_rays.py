"""Joseph's projector for rays that stay at one height: parallel beams, and the fan of one row.

Every slice is then projected alike, so a vector runs along y and takes two multiply-adds a plane.
"""

from dataclasses import dataclass

import numpy as np

from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.simd import Lanes, aligned_zeros, load, store, zeros
from fewview.pipeline.runtime.threads import in_threads, kernel

from . import level_voxels
from .blocks import fraction, pack, unpack, width_for
from .columns import ONE, Planes, Sweep, columns_between
from .level_voxels import Shadows
from .pairs import STEPS, add_along, sum_along

_CACHE_BYTES = 700_000  # for a block of planes: empirical, to stay within a second-level cache


@dataclass
class LevelRays:
    """The stack has a row for each slice."""

    sweeps: list[Sweep]
    shadows: Shadows | None  # where the transpose is quicker voxel by voxel

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        width, values, out = width_for(stack.shape[2]), volume.reshape(-1), stack.reshape(-1)

        def work(start: int, stop: int) -> None:
            for planes, columns, _ in columns_between(self.sweeps, start, stop):
                block, depth = _new_block(planes, len(width))
                sums = aligned_zeros(len(columns) * len(width))
                for y0 in range(0, planes.slices, len(width)):
                    _project(values, planes, y0, columns, block, depth, sums, width)
                    _hand_out(sums, columns, out, planes.slices, y0, width)

        count = sum(len(sweep.columns) for sweep in self.sweeps)
        in_threads(work, count, count * volume.size**0.5)

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        if self.shadows:
            return level_voxels.back_project(stack, self.shadows, volume)
        width, values = width_for(stack.shape[2]), layout.read_only(stack.reshape(-1))
        for planes, columns, _ in self.sweeps:
            _back_project_sweep(values, planes, columns, volume.reshape(-1), width)


def _back_project_sweep(
    values: np.ndarray, planes: Planes, columns: np.ndarray, volume: np.ndarray, width: Lanes
) -> None:
    weighted = aligned_zeros(len(columns) * len(width))
    for y0 in range(0, planes.slices, len(width)):

        def work(start: int, stop: int, y0: int = y0) -> None:
            block, depth = _new_block(planes, len(width))
            _back_project(weighted, columns, block, depth, volume, planes, y0, start, stop, width)

        _take_in(values, planes.slices, y0, columns, weighted, width)
        in_threads(work, planes.number, 4 * len(columns) * planes.number)


def _new_block(planes: Planes, pitch: int) -> tuple[np.ndarray, int]:
    """A block of zeros that fits the cache, and the number of planes that it holds."""
    plane = (planes.lines + 2) * pitch
    depth = min(max(_CACHE_BYTES // (4 * plane), 4), 32 if pitch > 1 else 96)  # empirical too
    return aligned_zeros(depth * plane), depth


@kernel
def _project(
    volume: np.ndarray,
    planes: Planes,
    y0: int,
    columns: np.ndarray,
    block: np.ndarray,
    depth: int,
    sums: np.ndarray,
    width: Lanes,
) -> None:
    pitch, plane = len(width), (planes.lines + 2) * ONE
    for k0 in range(0, planes.number, depth):
        k1 = min(k0 + depth, planes.number)
        pack(volume, planes, k0, k1, y0, block, pitch)
        for n in range(len(columns)):
            column = columns[n]
            first, stop = max(column.first, k0), min(column.stop, k1)
            if first >= stop:
                continue
            position = column.start + first * column.step + (first - k0) * plane
            nearer, further = zeros(width), zeros(width)
            if pitch == 1:
                taken = (stop - first) & -STEPS
                nearer += sum_along(block, position, column.step + plane, taken)
                first, position = first + taken, position + taken * (column.step + plane)
            for _ in range(first, stop):
                at, weight = (position >> 32) * pitch, fraction(position)
                nearer += load(block, at, width) * (np.float32(1) - weight)
                further += load(block, at + pitch, width) * weight
                position += column.step + plane
            store(sums, n * pitch, load(sums, n * pitch, width) + (nearer + further))


@kernel
def _back_project(
    weighted: np.ndarray,
    columns: np.ndarray,
    block: np.ndarray,
    depth: int,
    volume: np.ndarray,
    planes: Planes,
    y0: int,
    start: int,
    end: int,
    width: Lanes,
) -> None:
    pitch, plane = len(width), (planes.lines + 2) * ONE
    for k0 in range(start, end, depth):
        k1 = min(k0 + depth, end)
        for n in range(len(columns)):
            column = columns[n]
            first, stop = max(column.first, k0), min(column.stop, k1)
            position = column.start + first * column.step + (first - k0) * plane
            step, value = column.step + plane, load(weighted, n * pitch, width)
            if pitch == 1 and first < stop:
                taken = (stop - first) & -STEPS
                add_along(block, position, step, taken, weighted[n])
                first, position = first + taken, position + taken * step
            for _ in range(first, stop):
                at, weight = (position >> 32) * pitch, fraction(position)
                store(block, at, load(block, at, width) + value * (np.float32(1) - weight))
                store(block, at + pitch, load(block, at + pitch, width) + value * weight)
                position += step
        unpack(block, pitch, volume, planes, k0, k1, y0)


@kernel
def _hand_out(
    sums: np.ndarray, columns: np.ndarray, lines: np.ndarray, slices: int, y0: int, width: Lanes
) -> None:
    pitch = len(width)
    for n in range(len(columns)):
        at, length = columns[n].index * slices + y0, columns[n].length
        if y0 + pitch <= slices:
            store(lines, at, load(sums, n * pitch, width) * length)
        else:
            for y in range(slices - y0):
                lines[at + y] = sums[n * pitch + y] * length
        store(sums, n * pitch, zeros(width))


@kernel
def _take_in(
    lines: np.ndarray, slices: int, y0: int, columns: np.ndarray, weighted: np.ndarray, width: Lanes
) -> None:
    pitch = len(width)
    for n in range(len(columns)):
        at, length = columns[n].index * slices + y0, columns[n].length
        if y0 + pitch <= slices:
            store(weighted, n * pitch, load(lines, at, width) * length)
        else:
            for y in range(slices - y0):
                weighted[n * pitch + y] = lines[at + y] * length
