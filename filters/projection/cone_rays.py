"""Joseph's projector for a cone beam on an upright detector: what its two directions share.

In each plane, a column's rays meet one line along y, blended from two of the volume's. Reading
that line at the rows' heights is a permute within registers; so is its transpose. With a distant
source, rays barely rise from plane to plane, and a run of planes shares one such reading.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fewview.pipeline.runtime.permutes import WIDTH
from fewview.pipeline.runtime.simd import (
    Lanes,
    aligned_zeros,
    flat_index,
    lanes,
    maximum,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
)
from fewview.pipeline.runtime.threads import inlined

from .blocks import fraction, padded
from .columns import ONE, Planes, Sweep

DEPTH = 8  # planes in a block
BLOCK = lanes(DEPTH)
f32 = np.float32

# How far, in voxels, a ray may stray from its mean height in a run: float32's error at y = 1000.
_DRIFT = 6e-5
_MOST_ROWS_PER_SLICE = 16  # Empirical: the back projector's taps and margins grow with it.


class Cone(NamedTuple):
    """The extremes of a scan's rays, in voxels."""

    steepest: float  # rise from plane to plane
    closest: float  # gap between rows
    widest: float

    @classmethod
    def of(cls, sweeps: list[Sweep], rows: int) -> "Cone":
        rises, gaps = [np.zeros(1)], []
        for _, columns, heights in sweeps:
            rises += [heights["rise"] + v * heights["rise_per_row"] for v in (0, rows - 1)]
            # The kernels follow a column through the whole of each block that it touches.
            ends = columns["first"] & -DEPTH, (columns["stop"] - 1) | (DEPTH - 1)
            gaps += [heights["y_per_row"] + k * heights["rise_per_row"] for k in ends]
        gap = np.concatenate(gaps or [np.ones(1)])
        return cls(float(abs(np.concatenate(rises)).max()), float(gap.min()), float(gap.max()))

    @property
    def suits(self) -> bool:
        """Whether no ray is steeper than 45°, and a voxel spans few enough rows."""
        return self.steepest <= 1 and self.closest * _MOST_ROWS_PER_SLICE >= 1

    @property
    def run(self) -> Lanes:
        """The planes that may share one height, as a tuple so that kernels compile for it."""
        return lanes(max(n for n in (1, 2, 4, DEPTH) if self.steepest * (n - 1) / 2 <= _DRIFT))


class Rows(NamedTuple):
    """A column's rays in a block. In run i, row v is at y + v * gap + i * (rise + v * spread)."""

    y: f32
    gap: f32
    rise: f32
    spread: f32
    last_y: f32  # in the last run
    last_gap: f32
    drift: f32  # the most that a row rises or falls from the first run to the last


def new_block(planes: Planes) -> np.ndarray:
    return aligned_zeros((DEPTH * (planes.lines + 2) + 1) * padded(planes.slices))


@inlined
def rows_in_block(height: np.void, k0: int, run: int, rows: int) -> Rows:
    k, steps = f32(k0) + f32((run - 1) / 2), f32(DEPTH // run - 1)
    y, gap = height["y"] + k * height["rise"], height["y_per_row"] + k * height["rise_per_row"]
    rise, spread = f32(run) * height["rise"], f32(run) * height["rise_per_row"]
    if run == DEPTH:
        return Rows(y, gap, rise, spread, y, gap, f32(0))
    drift = steps * max(abs(rise), abs(rise + f32(rows - 1) * spread))
    return Rows(y, gap, rise, spread, y + steps * rise, gap + steps * spread, drift)


@inlined
def slices_met(rays: Rows, rows: int, slices: int) -> tuple[int, int]:
    """The start and stop of the slices that the rows meet in the block, the start on a vector."""
    lowest = min(rays.y, rays.last_y)
    highest = max(rays.y + f32(rows - 1) * rays.gap, rays.last_y + f32(rows - 1) * rays.last_gap)
    return max(int(lowest - f32(0.01)), 0) & -WIDTH, min(int(highest + f32(2.01)), slices)


@inlined
def find_lines(column: np.void, k0: int, planes: Planes, lines: np.ndarray) -> tuple[int, Any]:
    """In plane i of the block, the column passes from the line at `first + lines[i]` to the next.

    Returns `first`, and the weights of the next lines. Beside the volume, it meets the padding.
    """
    position = column["start"] + k0 * column["step"]
    lowest = (position >> 32) - DEPTH  # Counted from here, float32 is exact enough.
    places = ramp(BLOCK) * (f32(column["step"]) * f32(1 / ONE)) + (fraction(position) + f32(DEPTH))
    places = minimum(maximum(places, -lowest), planes.lines + 1 - lowest)
    line, pitch = to_index(places), padded(planes.slices)
    in_block = flat_index(to_index(ramp(BLOCK)), planes.lines + 2, line)
    store(lines, 0, flat_index(in_block, pitch - 1, in_block))
    return lowest * pitch, places - to_float(line)


@inlined
def fixed(value: float) -> int:
    return int(value * f32(ONE))


@inlined
def step_length(column: np.void, height: np.void, dy: f32, row: int) -> f32:
    rise = (height["rise"] + f32(row) * height["rise_per_row"]) * dy
    return f32(math.sqrt(column["length"] * column["length"] + rise * rise))
