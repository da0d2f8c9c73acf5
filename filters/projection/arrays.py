"""A scan and its projector, for solvers that work on plain arrays."""

from functools import cached_property

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image, layout

from .joseph import joseph


class ScanArrays:
    """Arrays are in the order of memory: [z, x, y] and [view, u, v]."""

    def __init__(self, projections: Image, geometry: ConeBeamGeometry, grid: Grid) -> None:
        nx, ny, nz = grid.size
        self.voxels, self._joseph = (nz, nx, ny), joseph(geometry, grid, projections.grid.detector)
        self.measured = in_memory_order(projections)

    @cached_property
    def lengths(self) -> np.ndarray:
        """How far each ray runs through the grid."""
        return self.forward(np.ones(self.voxels, np.float32))

    def forward(self, volume: np.ndarray) -> np.ndarray:
        return self._joseph.forward(volume.swapaxes(1, 2)).swapaxes(1, 2)

    def back(self, lines: np.ndarray) -> np.ndarray:
        return self._joseph.back(lines.swapaxes(1, 2)).swapaxes(1, 2)


def in_memory_order(image: Image) -> np.ndarray:
    return layout.floats(image.array).reshape(image.array.swapaxes(1, 2).shape)


def as_image(array: np.ndarray, grid: Grid) -> Image:
    """The reverse of `in_memory_order`."""
    return Image(array.swapaxes(1, 2), grid=grid)


def reciprocal(sums: np.ndarray) -> np.ndarray:
    """1 / sums, and 0 for the rays or voxels that have next to nothing."""
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-6 * sums.max())
