"""Single rows and columns of Joseph's matrix, for methods that take one ray or voxel at a time.

Rays and voxels are numbered in the order of memory, [view, u, v] and [z, x, y].
"""

import math
from typing import NamedTuple

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import rays
from fewview.pipeline.runtime.threads import inlined, kernel

Triple = tuple[float, float, float]


class Matrix(NamedTuple):
    rays: np.ndarray  # see `ray_table`
    to_pixels: np.ndarray  # [view, 3, 4]; see `pixel_matrices`
    size: tuple[int, ...]
    spacing: tuple[float, ...]
    pixels: tuple[int, ...]
    from_source: bool


def matrix(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> Matrix:
    table, to_pixels = ray_table(geometry, grid, detector), pixel_matrices(geometry, grid, detector)
    return Matrix(
        table, to_pixels, grid.size, grid.spacing, detector.size, not geometry.is_parallel
    )


def pixel_matrices(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> np.ndarray:
    """From voxel indices to (column, row, 1) times the depth in front of the source."""
    facing = np.where(geometry.sdd > 0, -1, 1)[:, None, None]
    return facing * np.linalg.inv(detector.affine) @ geometry.matrices @ grid.affine


def ray_table(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> np.ndarray:
    """In voxels: [view, point or direction, at pixel (0, 0) or per column or per row, xyz]."""
    pixels = np.array(detector.origin) + np.array([[0, 0], [1, 0], [0, 1]]) * detector.spacing
    point, direction = rays(geometry, pixels)
    table = np.stack([point - grid.origin, direction], axis=1) @ grid.axes / grid.spacing
    table[:, :, 1:] -= table[:, :, :1]
    return table


@inlined
def at_pixel(table: np.ndarray, view: int, part: int, u: int, v: int) -> Triple:
    return (
        table[view, part, 0, 0] + u * table[view, part, 1, 0] + v * table[view, part, 2, 0],
        table[view, part, 0, 1] + u * table[view, part, 1, 1] + v * table[view, part, 2, 1],
        table[view, part, 0, 2] + u * table[view, part, 1, 2] + v * table[view, part, 2, 2],
    )


@inlined
def leading_axis(direction: Triple) -> int:
    """The largest component. They are rounded, so that a tie always goes to the lowest axis."""
    x, y, z = np.float32(direction[0]), np.float32(direction[1]), np.float32(direction[2])
    return 0 if abs(x) >= max(abs(y), abs(z)) else 1 if abs(y) >= abs(z) else 2


@inlined
def speed(direction: Triple, spacing: tuple[float, ...]) -> float:
    """The length of a direction in mm."""
    x, y, z = direction[0] * spacing[0], direction[1] * spacing[1], direction[2] * spacing[2]
    return math.sqrt(x * x + y * y + z * z)


@inlined
def shadow(m: Matrix, view: int, centre: Triple, reach: float) -> tuple[int, int, int, int]:
    """The first and stop column, then row, of the rays through the box `centre` ± `reach`."""
    t, u0, u1, v0, v1 = m.to_pixels, math.inf, -math.inf, math.inf, -math.inf
    for corner in range(8):
        x = centre[0] + (reach if corner & 1 else -reach)
        y = centre[1] + (reach if corner & 2 else -reach)
        z = centre[2] + (reach if corner & 4 else -reach)
        w = t[view, 2, 0] * x + t[view, 2, 1] * y + t[view, 2, 2] * z + t[view, 2, 3]
        if w <= 0:  # The box reaches behind the source.
            return 0, m.pixels[0], 0, m.pixels[1]
        u = (t[view, 0, 0] * x + t[view, 0, 1] * y + t[view, 0, 2] * z + t[view, 0, 3]) / w
        v = (t[view, 1, 0] * x + t[view, 1, 1] * y + t[view, 1, 2] * z + t[view, 1, 3]) / w
        u0, u1, v0, v1 = min(u0, u), max(u1, u), min(v0, v), max(v1, v)
    return (
        math.ceil(max(u0 - 1e-6, 0)),
        math.floor(min(u1 + 1e-6, m.pixels[0] - 1)) + 1,
        math.ceil(max(v0 - 1e-6, 0)),
        math.floor(min(v1 + 1e-6, m.pixels[1] - 1)) + 1,
    )


@kernel
def row(m: Matrix, view: int, u: int, v: int, voxels: np.ndarray, weights: np.ndarray) -> int:
    """Fill in the entries of one ray, at most 4 * max(size), and return how many there are."""
    point, direction = at_pixel(m.rays, view, 0, u, v), at_pixel(m.rays, view, 1, u, v)
    main, count = leading_axis(direction), 0
    a, b = (main + 1) % 3, (main + 2) % 3
    strides = m.size[1], 1, m.size[0] * m.size[1]
    length = speed(direction, m.spacing) / abs(direction[main])
    for k in range(m.size[main]):
        t = (k - point[main]) / direction[main]
        if m.from_source and t <= 0:
            continue
        at_a, at_b = point[a] + t * direction[a], point[b] + t * direction[b]
        for i in range(max(math.floor(at_a), 0), min(math.floor(at_a) + 2, m.size[a])):
            for j in range(max(math.floor(at_b), 0), min(math.floor(at_b) + 2, m.size[b])):
                voxels[count] = k * strides[main] + i * strides[a] + j * strides[b]
                weights[count] = length * (1 - abs(at_a - i)) * (1 - abs(at_b - j))
                count += weights[count] > 1e-9 * length
    return count


@kernel
def column(m: Matrix, voxel: int, lines: np.ndarray, weights: np.ndarray) -> int:
    """Fill in the entries of one voxel, and return how many there are."""
    nx, ny, _ = m.size
    centre, count = (float(voxel // ny % nx), float(voxel % ny), float(voxel // (nx * ny))), 0
    for view in range(len(m.rays)):
        u0, u1, v0, v1 = shadow(m, view, centre, 1 - 2e-5)
        for u in range(u0, u1):
            for v in range(v0, v1):
                point, direction = at_pixel(m.rays, view, 0, u, v), at_pixel(m.rays, view, 1, u, v)
                main = leading_axis(direction)
                t, weight = (centre[main] - point[main]) / direction[main], 1.0
                for axis in range(3):
                    weight *= max(1 - abs(point[axis] + t * direction[axis] - centre[axis]), 0)
                if weight > 0 and (t > 0 or not m.from_source):
                    lines[count] = (view * m.pixels[0] + u) * m.pixels[1] + v
                    weights[count] = weight * speed(direction, m.spacing) / abs(direction[main])
                    count += 1
    return count
