"""How the detector's columns cross the volume, when the detector is upright.

All rays of one column then cross the x-z plane alike, so Joseph's weights are found once a column.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import rays

# Positions are in fixed point, so a projector and its transpose find the very same weights.
ONE = 2**32

COLUMN = np.dtype(
    [
        ("start", "i8"),  # the line that the column meets in plane 0, with one line of padding
        ("step", "i8"),  # from plane to plane
        ("first", "i4"),  # the planes in which it is inside the volume
        ("stop", "i4"),
        ("index", "i4"),  # view * columns + column
        ("length", "f4"),  # of one step, seen from above, in mm
    ]
)
# In plane k, row v meets the slice y + v * y_per_row + k * (rise + v * rise_per_row).
HEIGHT = np.dtype([("y", "f4"), ("y_per_row", "f4"), ("rise", "f4"), ("rise_per_row", "f4")])


class Planes(NamedTuple):
    """The volume's memory as planes across z or x, made of lines along y."""

    number: int
    lines: int
    slices: int
    plane_stride: int
    line_stride: int


class Sweep(NamedTuple):
    """The columns that step along one axis, and the planes across it."""

    planes: Planes
    columns: np.ndarray
    heights: np.ndarray


def sweeps(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> list[Sweep]:
    u = detector.coordinates(0)
    point, direction = rays(geometry, np.column_stack([u, np.full(len(u), detector.origin[1])]))
    point = ((point - grid.origin) / grid.spacing).reshape(-1, 3)
    direction = (direction / grid.spacing).reshape(-1, 3)
    along_z = abs(direction[:, 2]) > abs(direction[:, 0])
    nx, ny, nz = grid.size
    found = []
    for main, across, chosen, planes in (
        (2, 0, along_z, Planes(nz, nx, ny, nx * ny, ny)),
        (0, 2, ~along_z, Planes(nx, nz, ny, ny, nx * ny)),
    ):
        index = np.flatnonzero(chosen)
        source, forward = point[index].T, direction[index, main]
        slope = direction[index].T / forward
        start = source - source[main] * slope
        first, stop = _planes_inside(start[across], slope[across], planes)
        if not geometry.is_parallel:  # Rays begin at the source.
            first = np.where(forward > 0, np.maximum(first, np.floor(source[main]) + 1), first)
            stop = np.where(forward < 0, np.minimum(stop, np.ceil(source[main])), stop)
        length = np.hypot(grid.spacing[main], slope[across] * grid.spacing[across])
        fan = detector.spacing[1] / grid.spacing[1] / forward
        hit = first < stop
        position = np.rint((start[across, hit] + 1) * ONE), np.rint(slope[across, hit] * ONE)
        columns = _table(COLUMN, *position, first[hit], stop[hit], index[hit], length[hit])
        heights = np.array([start[1], -source[main] * fan, slope[1], fan])[:, hit]
        if hit.any():
            found.append(Sweep(planes, columns, _table(HEIGHT, *heights)))
    return found


def columns_between(sweeps: list[Sweep], start: int, stop: int) -> Iterator[Sweep]:
    """The columns `start` to `stop`, counted through all sweeps."""
    for planes, columns, heights in sweeps:
        part = slice(max(start, 0), max(stop, 0))
        if len(columns[part]):
            yield Sweep(planes, columns[part], heights[part])
        start, stop = start - len(columns), stop - len(columns)


def _planes_inside(
    start: np.ndarray, slope: np.ndarray, planes: Planes
) -> tuple[np.ndarray, np.ndarray]:
    # The margin is wider than the rounding of fixed point, which so cannot leave the padding.
    margin = (planes.number + 2) / ONE
    slope = np.where(abs(slope) < 1e-30, 1e-30, slope)
    ends = (margin - 1 - start) / slope, (planes.lines - margin - start) / slope
    first, stop = np.ceil(np.minimum(*ends)), np.floor(np.maximum(*ends)) + 1
    return first.clip(0, planes.number), stop.clip(0, planes.number)


def _table(dtype: np.dtype, *fields: np.ndarray) -> np.ndarray:
    table = np.empty(len(fields[0]), dtype)
    for name, values in zip(dtype.names or (), fields, strict=True):
        table[name] = values
    return table
