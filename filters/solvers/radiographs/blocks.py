"""The active voxels of one level of the multigrid, and their columns of exact lengths.

A voxel of a level is a block of `side`³ voxels of the finest grid, cut off at its border. All
lengths are worked out on that grid, so the parts of a block add up to the block.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import sparse

from fewview.pipeline.runtime.memory import require_memory
from fewview.pipeline.runtime.threads import in_threads, kernel

from ...projection.matrix import Matrix, at_pixel, shadow, speed

INACTIVE, OUTSIDE = -1, -2


class Blocks:
    """`places` are the (x, y, z) of each block, counted in blocks."""

    def __init__(self, rays: Matrix, side: int, places: np.ndarray) -> None:
        self.rays, self.side, self.places = rays, side, places
        self._counts = -(-np.array(rays.size) // side)
        self.extents = np.minimum(side, rays.size - places * side)  # in fine voxels

    @classmethod
    def complete(cls, rays: Matrix, side: int) -> Blocks:
        counts = -(-np.array(rays.size) // side)
        require_memory(200 * math.prod(counts), f"Updating {math.prod(counts):,} voxels one by one")
        return cls(rays, side, np.indices(counts).reshape(3, -1).T)

    def __len__(self) -> int:
        return len(self.places)

    def split(self, chosen: np.ndarray) -> tuple[Blocks, np.ndarray]:
        """The eighths of the chosen blocks, and the number of the block that each came from."""
        parents = np.repeat(np.flatnonzero(chosen), 8)
        eighths = np.tile(list(itertools.product((0, 1), repeat=3)), (len(parents) // 8, 1))
        places = 2 * self.places[parents] + eighths
        inside = (places * (self.side // 2) < self.rays.size).all(axis=1)
        return Blocks(self.rays, self.side // 2, places[inside]), parents[inside]

    def neighbours(self) -> np.ndarray:
        """[block, 2 * axis + (0 before, 1 after)]: a block's number, INACTIVE or OUTSIDE."""
        keys = np.ravel_multi_index(self.places.T, self._counts)
        order, table = np.argsort(keys), np.empty((len(self), 6), np.int32)
        for face, (axis, way) in enumerate(itertools.product(range(3), (-1, 1))):
            wanted = keys + way * math.prod(self._counts[axis + 1 :])
            found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
            beyond = self.places[:, axis] == (0 if way < 0 else self._counts[axis] - 1)
            table[:, face] = np.select([beyond, keys[found] == wanted], [OUTSIDE, found], INACTIVE)
        return table

    def columns(self) -> sparse.csc_array:
        """H: how far each ray, numbered as [view, u, v], runs within each block."""
        low = self.places * self.side - 0.5
        boxes, starts = (self.rays, low, low + self.extents), np.zeros(len(self) + 1, np.int64)
        nowhere = np.empty(0, np.int32), np.empty(0, np.float32)
        in_threads(lambda a, b: _cross(*boxes, starts, *nowhere, a, b), len(self))
        starts = np.cumsum(starts)
        require_memory(12 * int(starts[-1]), f"The rays through {len(self):,} active voxels")
        rays, lengths = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
        if len(rays):
            in_threads(lambda a, b: _cross(*boxes, starts, rays, lengths, a, b), len(self))
        shape = len(self.rays.rays) * math.prod(self.rays.pixels), len(self)
        return sparse.csc_array((lengths, rays, starts), shape)


@kernel
def _cross(
    m: Matrix,
    low: np.ndarray,
    high: np.ndarray,
    starts: np.ndarray,
    rays: np.ndarray,
    lengths: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Fill in the columns; or, given no room, count column i into starts[i + 1]."""
    table = m.rays
    for i in range(first, stop):
        lo, hi, count = (low[i, 0], low[i, 1], low[i, 2]), (high[i, 0], high[i, 1], high[i, 2]), 0
        centre = (lo[0] + hi[0]) / 2, (lo[1] + hi[1]) / 2, (lo[2] + hi[2]) / 2
        for view in range(len(table)):
            u0, u1, v0, v1 = shadow(
                m, view, centre, max(hi[0] - lo[0], hi[1] - lo[1], hi[2] - lo[2]) / 2
            )
            for u in range(u0, u1):
                for v in range(v0, v1):
                    point, way = at_pixel(table, view, 0, u, v), at_pixel(table, view, 1, u, v)
                    enter, leave = 0.0 if m.from_source else -math.inf, math.inf
                    for axis in range(3):
                        if abs(way[axis]) > 1e-12 * speed(way, (1.0, 1.0, 1.0)):
                            a, b = lo[axis] - point[axis], hi[axis] - point[axis]
                            enter = max(enter, min(a / way[axis], b / way[axis]))
                            leave = min(leave, max(a / way[axis], b / way[axis]))
                        elif not lo[axis] <= point[axis] + 1e-7 < hi[axis]:  # A face has one owner.
                            leave = -math.inf
                    if leave > enter:
                        if len(rays):
                            rays[starts[i] + count] = (view * m.pixels[0] + u) * m.pixels[1] + v
                            lengths[starts[i] + count] = (leave - enter) * speed(way, m.spacing)
                        count += 1
        if not len(rays):
            starts[i + 1] = count
