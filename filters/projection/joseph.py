"""Joseph's projector between two grids, on arrays. It picks the kernels that suit the geometry."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import in_frame_of
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.work import worked

from . import cone_back, cone_forward
from .columns import Sweep, sweeps
from .cone_rays import Cone
from .cost import step_work
from .free_rays import FreeRays
from .level_rays import LevelRays
from .level_voxels import Shadows
from .matrix import pixel_matrices
from .rows import as_lines, interpolation, resample
from .sheets import families
from .slice_rays import SliceRays


def row_heights(geometry: ConeBeamGeometry, detector: Grid) -> np.ndarray | None:
    """The y of each row's rays, if they are level and the same in all views."""
    offsets, v = geometry.vectors.detector[:, 1], detector.coordinates(1)
    tolerance = 1e-7 * detector.spacing[1]
    if geometry.is_tilted or np.ptp(offsets) > tolerance:
        return None
    rise = offsets[0] + v[:, None] - geometry.vectors.source[:, 1]
    return offsets[0] + v if geometry.is_parallel or abs(rise).max() < tolerance else None


class Rays(Protocol):
    """Arrays are in the order of memory, volume[z, x, y] and stack[view, u, v]."""

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        """Fill the stack, which must be zero."""

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        """Add the transpose of `project` to the volume."""


@dataclass
class ConeRays:
    sweeps: list[Sweep]
    cone: Cone
    dy: float

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        cone_forward.project(volume.reshape(-1), self.sweeps, self.cone, self.dy, as_lines(stack))

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        cone_back.back_project(as_lines(stack), self.sweeps, self.cone, self.dy, volume.reshape(-1))


class Joseph:
    def __init__(self, geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> None:
        grid, geometry = in_frame_of(grid, geometry)
        (nx, ny, nz), (columns, rows) = grid.size, detector.size
        self._to_rows = None
        if (heights := row_heights(geometry, detector)) is None:
            self.rays = _rising_rays(geometry, grid, detector)
        else:  # Each slice is projected on its own, and the rows are read between the slices.
            self.rays, rows = _level_rays(geometry, grid, detector), ny
            self._to_rows = interpolation((heights - grid.origin[1]) / grid.spacing[1], ny)
        self._voxels, self._pixels = (nz, nx, ny), (len(geometry), columns, rows)
        self._work = step_work(geometry, grid) / 2

    def forward(self, volume: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`out` is a stack laid out as an image, whose memory may be used for the result."""
        if out is None or self._to_rows is not None:
            stack = np.zeros(self._pixels, np.float32)
        else:
            (stack := out.swapaxes(1, 2)).fill(0)
        self.rays.project(layout.floats(volume).reshape(self._voxels), stack)
        worked(self._work)
        return resample(stack, self._to_rows).swapaxes(1, 2)

    def back(self, projections: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """`onto` is a volume laid out as an image, to add the result to."""
        stack = layout.floats(projections).reshape(*self._pixels[:2], -1)
        stack = resample(stack, None if self._to_rows is None else self._to_rows.T)
        volume = np.zeros(self._voxels, np.float32) if onto is None else onto.swapaxes(1, 2)
        self.rays.back_project(stack, volume)
        worked(self._work)
        return volume.swapaxes(1, 2)


def _level_rays(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> Rays:
    thin = geometry.is_parallel and grid.size[1] <= 2
    if thin and (rays := SliceRays(geometry, grid, detector)).suits:
        return rays
    return LevelRays(sweeps(geometry, grid, detector), _shadows(geometry, grid, detector))


def _shadows(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> Shadows | None:
    """If a voxel meets at most two parallel rays of a view, and the slices fill vectors."""
    if not geometry.is_parallel or grid.size[1] <= 4:
        return None
    shadows = Shadows.of(pixel_matrices(geometry, grid, detector))
    gaps = 1 / abs(shadows.columns[:, :2]).max(axis=1)  # from ray to ray in a plane, in voxels
    if gaps.min() < 1 - 1e-7 or gaps.mean() > 1.5:  # Sparser rays are quicker one by one.
        return None
    lengths = gaps * grid.spacing[0] * grid.spacing[2] / detector.spacing[0]
    return shadows._replace(sharpness=gaps.clip(1), gain=lengths)


def _rising_rays(geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> Rays:
    if not (geometry.is_tilted or geometry.is_parallel):
        found = sweeps(geometry, grid, detector)
        if (cone := Cone.of(found, detector.size[1])).suits:
            return ConeRays(found, cone, grid.spacing[1])
    return FreeRays(families(geometry, grid, detector))


# Solvers make new projector filters in every iteration; the tables outlive them here.
joseph = lru_cache(maxsize=4)(Joseph)
