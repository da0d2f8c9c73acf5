"""Blocks of planes, copied out of the volume so that they stay in cache across views.

A block's lines are `pitch` floats long and aligned, and each plane has a line of zeros on either
side. A thread that back-projects owns its block, so results do not depend on the thread count.
"""

import numpy as np
from numba.extending import register_jitable

from fewview.pipeline.runtime.simd import Lanes, lanes, load, store
from fewview.pipeline.runtime.threads import kernel

from .columns import ONE, Planes

_SIXTEEN = (False,) * 16


def width_for(slices: int) -> Lanes:
    """The vector that covers the slices with the least work."""
    if slices <= 4:
        return lanes(1 if slices == 1 else 4)
    return lanes(16 if slices <= 16 or 32 < slices <= 48 else 32)


@register_jitable
def padded(count: int) -> int:
    """The count, rounded up to whole vectors."""
    return (count + 15) & -16


@kernel
def fraction(position: int) -> np.float32:
    return np.float32(position & (ONE - 1)) * np.float32(1 / ONE)


@kernel
def pack(
    volume: np.ndarray, planes: Planes, k0: int, k1: int, y0: int, block: np.ndarray, pitch: int
) -> None:
    """Copy planes k0 to k1, from slice y0 on, into the block."""
    count = min(pitch, planes.slices - y0)
    outer, inner, outer_step, inner_step, outer_to, inner_to = _walk(planes, k1 - k0, pitch)
    for a in range(outer):
        source, target = k0 * planes.plane_stride + y0 + a * outer_step, pitch + a * outer_to
        for _ in range(inner):
            for y in range(0, count - 15, 16):
                store(block, target + y, load(volume, source + y, _SIXTEEN))
            for y in range(count & -16, count):
                block[np.uint64(target + y)] = volume[np.uint64(source + y)]
            source, target = source + inner_step, target + inner_to


@kernel
def unpack(
    block: np.ndarray, pitch: int, volume: np.ndarray, planes: Planes, k0: int, k1: int, y0: int
) -> None:
    """Add the block to planes k0 to k1, from slice y0 on, and clear it."""
    count = min(pitch, planes.slices - y0)
    outer, inner, outer_step, inner_step, outer_from, inner_from = _walk(planes, k1 - k0, pitch)
    for a in range(outer):
        target, source = k0 * planes.plane_stride + y0 + a * outer_step, pitch + a * outer_from
        for _ in range(inner):
            for y in range(0, count - 15, 16):
                added = load(volume, target + y, _SIXTEEN) + load(block, source + y, _SIXTEEN)
                store(volume, target + y, added)
            for y in range(count & -16, count):
                volume[np.uint64(target + y)] += block[np.uint64(source + y)]
            target, source = target + inner_step, source + inner_from
    block[:] = 0


@kernel
def _walk(planes: Planes, depth: int, pitch: int) -> tuple[int, int, int, int, int, int]:
    """Counts, steps in the volume and steps in the block, for two loops in the volume's order."""
    plane = (planes.lines + 2) * pitch
    if planes.line_stride <= planes.plane_stride:
        return depth, planes.lines, planes.plane_stride, planes.line_stride, plane, pitch
    return planes.lines, depth, planes.line_stride, planes.plane_stride, pitch, plane
