"""Joseph's projector between two grids, on arrays. It picks the kernels that suit the geometry."""

from functools import lru_cache

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import in_frame_of
from fewview.pipeline import layout

from . import cone_back, cone_forward, level_rays
from .columns import sweeps
from .cone_rays import Cone
from .free_rays import FreeRays
from .rows import interpolation, resample
from .slice_rays import SliceRays

_LEVEL = ("level", "slice")


def row_heights(geometry: ConeBeamGeometry, detector: Grid) -> np.ndarray | None:
    """The y of each row's rays, if they are level and the same in all views."""
    offsets, v = geometry.vectors.detector[:, 1], detector.coordinates(1)
    tolerance = 1e-7 * detector.spacing[1]
    if geometry.is_tilted or np.ptp(offsets) > tolerance:
        return None
    rise = offsets[0] + v[:, None] - geometry.vectors.source[:, 1]
    return offsets[0] + v if geometry.is_parallel or abs(rise).max() < tolerance else None


class Joseph:
    def __init__(self, geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> None:
        grid, geometry = in_frame_of(grid, geometry)
        self._grid, self._shape = grid, detector.stack(len(geometry)).shape
        self._sweeps = [] if geometry.is_tilted else sweeps(geometry, grid, detector)
        self._cone = Cone.of(self._sweeps, detector.size[1])
        if (heights := row_heights(geometry, detector)) is not None:
            self.path = "level"
            self._rows = interpolation((heights - grid.origin[1]) / grid.spacing[1], grid.size[1])
            if geometry.is_parallel and grid.size[1] <= 2:
                self._slice = SliceRays(geometry, grid, detector)
                self.path = "slice" if self._slice.suits else "level"
        elif geometry.is_tilted or geometry.is_parallel or not self._cone.suits:
            self.path = "free"
            self._free = FreeRays(geometry, grid, detector)
        else:
            self.path = "cone"

    def forward(self, volume: np.ndarray) -> np.ndarray:
        (views, rows, columns), (nz, ny, nx) = self._shape, self._grid.shape
        values = layout.floats(volume)
        lines = np.zeros((views * columns, ny if self.path in _LEVEL else rows), np.float32)
        if self.path == "slice":
            for y in range(ny):
                self._slice.project(
                    values.reshape(nz, nx, ny)[..., y], lines[:, y].reshape(views, -1)
                )
            lines = resample(lines, self._rows)
        elif self.path == "level":
            level_rays.project(values, self._sweeps, lines)
            lines = resample(lines, self._rows)
        elif self.path == "cone":
            cone_forward.project(values, self._sweeps, self._cone, self._grid.spacing[1], lines)
        else:
            xyz = values.reshape(nz, nx, ny).transpose(1, 2, 0)
            self._free.project(xyz, lines.reshape(views, columns, rows))
        return lines.reshape(views, columns, rows).swapaxes(1, 2)

    def back(self, projections: np.ndarray) -> np.ndarray:
        (views, rows, columns), (nz, ny, nx) = self._shape, self._grid.shape
        lines = layout.floats(projections).reshape(-1, rows)
        volume = np.zeros((nz, nx, ny), np.float32)
        if self.path in _LEVEL:
            lines = resample(lines, None if self._rows is None else self._rows.T)
        if self.path == "slice":
            for y in range(ny):
                self._slice.back_project(lines[:, y].reshape(views, -1), volume[..., y])
        elif self.path == "level":
            level_rays.back_project(lines, self._sweeps, volume.reshape(-1))
        elif self.path == "cone":
            cone_back.back_project(
                lines, self._sweeps, self._cone, self._grid.spacing[1], volume.reshape(-1)
            )
        else:
            self._free.back_project(lines.reshape(views, columns, rows), volume.transpose(1, 2, 0))
        return volume.swapaxes(1, 2)


# Solvers make new projector filters in every iteration; the tables outlive them here.
joseph = lru_cache(maxsize=4)(Joseph)
