"""A part of a scan that is small enough to try settings on, and views to test them against."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid, Region
from fewview.geometry.field_of_view import layers, slices_seen
from fewview.pipeline import Image

from ..projection.projectors import ForwardProjector
from ..solvers.iterative import Part

_VOXELS, _VIEWS = 800_000, 90


@dataclass(frozen=True)
class Problem:
    projections: Image
    geometry: ConeBeamGeometry
    grid: Grid
    projector: Part = ForwardProjector

    @property
    def work(self) -> float:
        """About the time of a projection and its transpose, in that of one voxel and view."""
        nx, ny, nz = self.grid.size
        # Vectors along y cost the same when they are not full.
        slices = 6 if ny == 1 else 10 if ny <= 4 else max(ny, 16)
        slowness = 1 if self.geometry.is_parallel or ny == 1 else 4
        slowness = 25 if self.geometry.is_tilted else slowness
        return nx * nz * (slices * len(self.geometry) * slowness + 25 * ny)

    def slab(self) -> Problem:
        """The whole if it is small; else rows with much to see, and the slices that they cross."""
        stack, contrasts = self.projections, contrast_of_rows(self.projections.array)
        band, grid = telling_rows(stack.grid, self.geometry, self.grid, contrasts)
        if band == slice(None):
            return self
        return Problem(stack.update(np.s_[:, band]), self.geometry, grid)

    def split(self, phase: float = 0.5) -> tuple[Problem, Problem]:
        """Most of the views, but no more than `_VIEWS`, and a tenth that is held out.

        Whole views are held out, since a single ray is foretold by its neighbours. `phase`,
        from 0 to 1, moves them round.
        """
        count = len(self.geometry)
        if count < 3:
            return self, self
        tenth = min(max(round(count / 10), 1), _VIEWS // 4)
        order = np.argsort(self.geometry.angles % (180 if self.geometry.is_parallel else 360))
        held = order[((np.arange(tenth) + phase) * count / tenth).astype(int)]
        rest = order[~np.isin(order, held)]
        used = rest[np.arange(min(len(rest), _VIEWS)) * len(rest) // min(len(rest), _VIEWS)]
        return self.views(np.sort(used)), self.views(held)

    def folds(self) -> list[tuple[Problem, Problem]]:
        """One split; or three, if one holds out too few views to be typical."""
        first = self.split()
        several = len(first[1].geometry) < 3 <= len(self.geometry)
        return [first, *map(self.split, (1 / 6, 5 / 6) if several else ())]

    def residual(self, volume: Image) -> np.ndarray:
        predicted = ForwardProjector(volume, self.geometry, self.projections.grid).update()
        return predicted.array.astype(float) - self.projections.array

    def views(self, views: np.ndarray | list[int]) -> Problem:
        grid = self.projections.grid.stack(len(views))
        some = Image(self.projections.array[views], grid=grid)
        return replace(self, projections=some, geometry=self.geometry[views])


def contrast_of_rows(stack: np.ndarray) -> np.ndarray:
    return stack[:: max(len(stack) // 8, 1)].std(axis=2).mean(axis=0)


def telling_rows(
    stack: Grid, geometry: ConeBeamGeometry, grid: Grid, contrasts: np.ndarray
) -> tuple[slice, Grid]:
    """The rows and the grid of `Problem.slab`."""
    nx, ny, nz = grid.size
    slices = 16 if 16 * nx * nz <= 2 * _VOXELS else 4
    rows = max(round(slices * grid.spacing[1] * geometry.magnification / stack.spacing[1]), 1)
    if grid.count <= _VOXELS or ny <= 4 or rows >= stack.size[1]:
        return slice(None), grid
    sums = np.convolve(contrasts, np.ones(rows), "valid")
    rich = np.flatnonzero(sums >= 0.7 * sums.max())
    firsts = rich[np.argsort(abs(rich - rich.mean()))][:: max(len(rich) // 16, 1)]

    def crossed(band: slice) -> range:
        return slices_seen(geometry, stack.crop(Region.of(stack.shape, np.s_[:, band])), grid)

    band = min((slice(n, n + rows) for n in firsts.tolist()), key=lambda band: len(crossed(band)))
    return band, layers(grid, crossed(band))
