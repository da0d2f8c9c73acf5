"""How the detector's columns cross the volume, in any pose.

The rays of a column lie in one plane. Those that step along the same axis make up a sheet. The ray
that is d rows from a sheet's middle has t = d / (1 + bend d), and both its place in a plane of the
volume and its slope are linear in t.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline.runtime.threads import in_threads, kernel

from .matrix import at_pixel, leading_axis, ray_table

# Along one axis of the planes: in plane k, a ray is at start + t * fan + k * (slope + t * spread).
COURSE = np.dtype([("start", "f8"), ("slope", "f8"), ("fan", "f8"), ("spread", "f8")])
SHEET = np.dtype(
    [
        ("pixel", "i8"),  # of the first ray, in the stack's memory
        ("rays", "i8"),
        ("first", "i4"),  # the planes that are in front of the source
        ("stop", "i4"),
        ("bend", "f8"),
    ]
)
# For planes across x, y and z: that axis, then the two within a plane in the order of memory.
_AXES = ((0, 2, 1), (1, 2, 0), (2, 0, 1))


class Family(NamedTuple):
    """The sheets that step along one axis. Each triple begins with that axis."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in the volume's memory
    spacing: tuple[float, ...]
    sheets: np.ndarray
    courses: np.ndarray  # [sheet, axis within the planes]


def families(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> list[Family]:
    table, (nx, ny, _) = ray_table(geometry, grid, detector), grid.size
    headings = np.empty((len(table), *detector.size), np.uint8)
    in_threads(lambda a, b: _fill_headings(table[a:b], headings[a:b]), len(table), headings.size)
    begins = np.ones(headings.shape, bool)
    begins[..., 1:] = headings[..., 1:] != headings[..., :-1]
    pixels = np.flatnonzero(begins)
    counts, leads = np.diff(pixels, append=headings.size), headings.flat[pixels] // 2
    found, steps = [], (ny, 1, nx * ny)
    for axes in _AXES:
        if (chosen := leads == axes[0]).any():
            shape, strides, spacing = map(itemgetter(*axes), (grid.size, steps, grid.spacing))
            sheets = np.zeros(chosen.sum(), SHEET)
            sheets["pixel"], sheets["rays"] = pixels[chosen], counts[chosen]
            sheets["stop"] = shape[0]
            courses = _follow(sheets, table[..., axes], headings.shape, not geometry.is_parallel)
            found.append(Family(shape, strides, spacing, sheets, courses))
    return found


def _follow(sheets: np.ndarray, table: np.ndarray, pixels: tuple, from_source: bool) -> np.ndarray:
    """Complete the sheets, and give their courses."""
    view, u, v = np.unravel_index(sheets["pixel"], pixels)
    middle, per_row = v + (sheets["rays"] - 1) / 2, table[view, :, 2].T
    ray = table[view, :, 0].T + u * table[view, :, 1].T + middle * per_row
    (point, direction), (shift, turn) = ray.swapaxes(0, 1), per_row.swapaxes(0, 1)
    sheets["bend"] = turn[0] / direction[0]
    if from_source:
        planes, forward = sheets["stop"], direction[0] > 0
        sheets["first"] = np.where(forward, np.floor(point[0]) + 1, 0).clip(0, planes)
        sheets["stop"] = np.where(forward, planes, np.ceil(point[0])).clip(0, planes)
    courses, slope = np.empty((len(sheets), 2), COURSE), direction[1:] / direction[0]
    spread = (turn[1:] - slope * turn[0]) / direction[0]
    courses["start"], courses["slope"] = (point[1:] - point[0] * slope).T, slope.T
    courses["fan"] = (shift[1:] - slope * shift[0] - point[0] * spread).T
    courses["spread"] = spread.T
    return courses


@kernel
def _fill_headings(table: np.ndarray, headings: np.ndarray) -> None:
    """Twice each ray's leading axis, plus 1 if it runs forwards along it."""
    for view, u, v in np.ndindex(headings.shape):
        direction = at_pixel(table, view, 1, u, v)
        axis = leading_axis(direction)
        headings[view, u, v] = 2 * axis + (direction[axis] > 0)
