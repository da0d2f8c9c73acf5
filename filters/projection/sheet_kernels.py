"""The rays of a family of `sheets`, traced through a block of planes with vectors across the rays.

A block holds `cells`, and has a rim that rays may stray into. Forwards, each line of voxels is
interleaved with the next, so cells overlap. Backwards they do not, or each load would have to wait
for a part of the last store. `values` has an entry for each ray, and a spare vector for each sheet.
"""

from typing import NamedTuple

import numpy as np

from fewview.pipeline.runtime.simd import (
    aligned_zeros,
    flat_index,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_float,
    to_index,
)
from fewview.pipeline.runtime.threads import inlined, lean_kernel

from .blocks import padded
from .cells import EIGHT, POINTS, add_to_cells, bilinear, read_cells, shares, take_cells
from .sheets import Family

f32 = np.float32
DEPTH = 4  # planes in a block: empirical, as more of them fall out of the cache
_HALF = (DEPTH - 1) / 2  # the planes from a block's middle to its ends
_RIM = DEPTH + 2  # No ray that meets the volume within a block gets further from it.


class Scratch(NamedTuple):
    block: np.ndarray  # [plane, float]
    pitch: int  # cells in a line
    rows: np.ndarray  # three, as long as a sheet or a line
    places: np.ndarray

    @classmethod
    def of(cls, family: Family, floats_per_cell: int) -> "Scratch":
        _, lines, length = family.shape
        pitch = padded(length + 2 * _RIM)
        block = aligned_zeros(DEPTH * (lines + 2 * _RIM) * pitch * floats_per_cell)
        longest = padded(max(family.sheets["rays"].max(), 2 * pitch))
        rows = aligned_zeros(4 * longest).reshape(4, -1)
        return cls(block.reshape(DEPTH, -1), pitch, rows[:3], rows[3].view(np.int32))


@lean_kernel
def project(volume: np.ndarray, family: Family, scratch: Scratch, values: np.ndarray) -> None:
    (planes, lines, length), strides, (block, pitch, _, _) = family.shape, family.strides, scratch
    for k0 in range(0, planes, DEPTH):
        for line in range(lines):
            for k in range(min(DEPTH, planes - k0)):
                source = volume[(k0 + k) * strides[0] + line * strides[1] :]
                at = 2 * ((line + _RIM) * pitch + _RIM)
                own, before = block[k, at:], block[k, at - 2 * pitch + 1 :]
                for i in range(length):
                    own[2 * i] = before[2 * i] = source[np.uint64(i * strides[2])]
        _trace(family, k0, scratch, values, False)


@lean_kernel
def back_project(
    values: np.ndarray, family: Family, scratch: Scratch, volume: np.ndarray, start: int, stop: int
) -> None:
    """Add to the blocks from `start` to `stop`. Cells in the rim are never read."""
    (planes, lines, length), strides, (block, pitch, rows, _) = (
        family.shape,
        family.strides,
        scratch,
    )
    left, right, carried = rows[0], rows[1], rows[2]
    for k0 in range(start * DEPTH, stop * DEPTH, DEPTH):
        _trace(family, k0, scratch, values, True)
        for k in range(min(DEPTH, planes - k0)):
            for line in range(-1, lines):
                at = 4 * ((line + _RIM) * pitch + _RIM - 1)
                for i in range(0, length + 1, POINTS):
                    c00, c10, c01, c11 = take_cells(block[k], at + 4 * i)
                    store(left, i, c00 + load(carried, i, EIGHT))
                    store(right, i, c01 + load(carried, pitch + i, EIGHT))
                    store(carried, i, c10)
                    store(carried, pitch + i, c11)
                if line >= 0:
                    target = volume[(k0 + k) * strides[0] + line * strides[1] :]
                    for i in range(length):
                        target[np.uint64(i * strides[2])] += left[i + 1] + right[i]


@inlined
def _trace(family: Family, k0: int, scratch: Scratch, values: np.ndarray, backwards: bool) -> None:
    (_, lines, length), _, _, sheets, courses = family
    block, pitch, rows, places = scratch
    ts, a_fractions, b_fractions, offset = rows[0], rows[1], rows[2], 0
    for n in range(len(sheets)):
        sheet, across, along = sheets[n], courses[n, 0], courses[n, 1]
        half, bend = (sheet.rays - 1) / 2, sheet.bend
        ends = -half / (1 - bend * half), half / (1 + bend * half)
        low, high = _inside(along, k0, length, _inside(across, k0, lines, ends))
        at, offset = offset, offset + sheet.rays + POINTS
        if low > high:
            continue
        begin, centre = max(int(half + low / (1 - bend * low)), 0), (low + high) / 2
        count = min(int(half + high / (1 - bend * high)) + 2, sheet.rays) - begin
        for ray in range(0, count, POINTS):  # A ray that misses the volume is kept on the rim.
            d = minimum(ramp(EIGHT) + f32(begin + ray - half), f32(half))
            t = d / (d * f32(bend) + f32(1)) - f32(centre)
            store(ts, ray, minimum(maximum(t, f32(low - centre)), f32(high - centre)))
        for k in range(max(sheet.first, k0), min(sheet.stop, k0 + DEPTH)):
            (a0, a_fan), (b0, b_fan) = _in_plane(across, k, centre), _in_plane(along, k, centre)
            for ray in range(0, count, POINTS):
                t = load(ts, ray, EIGHT)
                a, b = t * f32(a_fan) + f32(a0 + _RIM), t * f32(b_fan) + f32(b0 + _RIM)
                cell = flat_index(to_index(a), pitch, to_index(b))
                store(places, ray, flat_index(cell, 1, cell) if backwards else cell)
                store(a_fractions, ray, a - to_float(to_index(a)))
                store(b_fractions, ray, b - to_float(to_index(b)))
            plane = block[np.uint64(k - k0)]
            for ray in range(0, count, POINTS):
                a, b = load(a_fractions, ray, EIGHT), load(b_fractions, ray, EIGHT)
                value = load(values, at + begin + ray, EIGHT)
                if backwards:
                    add_to_cells(places, ray, plane, shares(value, a, b))
                else:
                    value += bilinear(read_cells(places, ray, plane), a, b)
                    store(values, at + begin + ray, value)


@inlined
def _in_plane(course: np.void, k: float, t: float) -> tuple[float, float]:
    """The place of ray t in plane k, and its derivative in t."""
    fan = course["fan"] + k * course["spread"]
    return course["start"] + k * course["slope"] + t * fan, fan


@inlined
def _inside(course: np.void, k0: int, count: int, ends: tuple[float, float]) -> tuple[float, float]:
    """The range of t between the `ends`, whose rays may meet the volume within the block."""
    place, fan = _in_plane(course, k0 + _HALF, 0.0)
    slope, spread = course["slope"], course["spread"]
    steepest = min(max(abs(slope + ends[0] * spread), abs(slope + ends[1] * spread)), 1)
    reach, per_fan = 1.01 + _HALF * steepest, 1 / (fan if abs(fan) > 1e-30 else 1e-30)
    one, other = (-reach - place) * per_fan, (count - 1 + reach - place) * per_fan
    return max(min(one, other), ends[0]), min(max(one, other), ends[1])
