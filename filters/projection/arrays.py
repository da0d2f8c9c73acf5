"""A scan and its projector, for solvers that work on plain arrays."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image
from fewview.pipeline.runtime import layout

from ..simulation.constant import Constant
from .joseph import joseph
from .projectors import ForwardProjector


class ScanArrays:
    """Arrays are in the order of memory: [z, x, y] and [view, u, v]."""

    _forward: Callable[..., np.ndarray]
    _back: Callable[..., np.ndarray]

    def __init__(
        self,
        projections: Image,
        geometry: ConeBeamGeometry,
        grid: Grid,
        projector: Callable[..., Any] = ForwardProjector,
    ) -> None:
        (nx, ny, nz), stack = grid.size, projections.grid
        self.voxels, self.measured = (nz, nx, ny), in_memory_order(projections)
        if projector is ForwardProjector:  # The same, without a pipeline's copies.
            pair = joseph(geometry, grid, stack.detector)
            self._forward, self._back = pair.forward, pair.back
        else:
            R = projector(Constant(grid), geometry=geometry, detector=stack)
            self._forward = lambda volume: R(Image(volume, grid=grid)).update().array.copy("K")
            self._back = lambda lines: R.T(Image(lines, grid=stack)).update().array.copy("K")

    @cached_property
    def lengths(self) -> np.ndarray:
        """How far each ray runs through the grid."""
        return self.forward(np.ones(self.voxels, np.float32))

    def forward(self, volume: np.ndarray) -> np.ndarray:
        return self._forward(volume.swapaxes(1, 2)).swapaxes(1, 2)

    def back(self, lines: np.ndarray) -> np.ndarray:
        return self._back(lines.swapaxes(1, 2)).swapaxes(1, 2)


def in_memory_order(image: Image) -> np.ndarray:
    return layout.floats(image.array).reshape(image.array.swapaxes(1, 2).shape)


def as_image(array: np.ndarray, grid: Grid) -> Image:
    """The reverse of `in_memory_order`."""
    return Image(array.swapaxes(1, 2), grid=grid)


def reciprocal(sums: np.ndarray) -> np.ndarray:
    """1 / sums, and 0 for the rays or voxels that have next to nothing."""
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-6 * sums.max())
