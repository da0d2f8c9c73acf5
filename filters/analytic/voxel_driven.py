"""FDK's back projection: each voxel reads every view where it falls, weighted by 1 / depth²."""

from functools import partial

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import corners
from fewview.pipeline.runtime.simd import aligned_zeros
from fewview.pipeline.runtime.threads import in_threads
from fewview.pipeline.runtime.work import worked

from ..projection import level_voxels
from ..projection.cost import step_work
from ..projection.matrix import pixel_matrices
from ..projection.rows import interpolation, resample
from .line_kernels import tilted, upright

_BATCH = 16  # views whose footprints of a tile stay in cache


def back_project(
    filtered: np.ndarray, geometry: ConeBeamGeometry, detector: Grid, grid: Grid
) -> np.ndarray:
    """The volume, from views in memory [view, u, v].

    Rays that pass above or below the detector read its outer row, as objects tend to go on there.
    """
    (views, _, rows), (nx, ny, nz) = filtered.shape, grid.size
    matrices, volume = pixel_matrices(geometry, grid, detector), np.zeros((nz, nx, ny), np.float32)
    work = step_work(geometry, grid) / 2
    if (seen_at := _rows_of_slices(geometry, detector, grid)) is not None:
        lines = resample(filtered, interpolation(seen_at, rows))
        level_voxels.back_project(lines, level_voxels.Shadows.of(matrices), volume)
        worked(work)
    else:
        matrices[:, 0] += matrices[:, 2]  # for the column of zeros
        is_tilted, cost = geometry.is_tilted or grid.direction, volume.size * _BATCH / 8
        for first in range(0, views, _BATCH):
            chosen, smear = slice(first, first + _BATCH), tilted if is_tilted else upright
            lines = filtered[chosen]
            batch = _as_cells(lines) if is_tilted else _padded(lines, (rows + 16) & -16)
            in_threads(partial(smear, batch, rows, matrices[chosen], volume), nz, cost)
            worked(work * len(lines) / views)
    return volume.swapaxes(1, 2)


def _rows_of_slices(geometry: ConeBeamGeometry, detector: Grid, grid: Grid) -> np.ndarray | None:
    """The row on which each slice falls, if that is the same everywhere to a hundredth of a row."""
    if geometry.is_tilted or grid.direction:
        return None
    if detector.size[1] == 1:
        return np.zeros(grid.size[1])
    v = (geometry.locate(corners(grid))[..., 1] - detector.origin[1]) / detector.spacing[1]
    bottom, top = v[:, [0, 1, 4, 5]], v[:, [2, 3, 6, 7]]
    if not np.ptp(bottom) + np.ptp(top) < 0.02:
        return None
    return np.linspace(bottom.mean(), top.mean(), grid.size[1]).clip(0, detector.size[1] - 1)


def _padded(lines: np.ndarray, pitch: int) -> np.ndarray:
    """An aligned copy with zero columns on both sides."""
    views, columns, rows = lines.shape
    count = views * (columns + 3) * pitch
    padded = aligned_zeros(count).reshape(views, columns + 3, pitch)
    in_threads(lambda a, b: np.copyto(padded[a:b, 1:-2, :rows], lines[a:b]), views, count)
    return padded


def _as_cells(lines: np.ndarray) -> np.ndarray:
    """Each column interleaved with the next, with zero columns on both sides."""
    views, columns, rows = lines.shape
    cells = np.zeros((views, columns + 2, rows + 1, 2), np.float32)

    def work(start: int, stop: int) -> None:
        cells[start:stop, 1:-1, :-1, 0] = cells[start:stop, :-2, :-1, 1] = lines[start:stop]

    in_threads(work, views, cells.size)
    return cells
