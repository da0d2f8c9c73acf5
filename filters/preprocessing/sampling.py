"""Keeping less of a stack: a window, coarser pixels, fewer views."""

from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid, InputError, Region
from fewview.geometry.field_of_view import angular_gaps
from fewview.pipeline import Filter, Image, Input, Parameter, checks


class Crop(Filter):
    """Keep a part of an image. `update()` gives it, where it was in space.

    Parameters
    ----------
    image : Image or Filter
        A volume or a stack.
    window : tuple of slice
        The part in NumPy's order of axes, in voxels, such as `np.s_[:, 8:16]`.
    """

    image: Input = Input()
    window: Parameter[Any] = Parameter()
    skips_views = True

    def output_grid(self) -> Grid:
        return self.image.grid.crop(Region.of(self.image.grid.shape, self.window))

    def input_region(self, name: str, region: Region) -> Region:
        views, rows, columns = Region.of(self.image.grid.shape, self.window).axes
        box = Region((views, rows[region.slices[1]], columns[region.slices[2]]))
        return box.with_axis(0, (views[n] for n in region.axes[0]))

    def compute(self, image: Image, region: Region) -> Image:
        return image


class Placed(Filter):
    """The same pixels on another `grid` of the same size."""

    image: Input = Input()
    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)
    halo = 0

    def compute(self, image: Image) -> Image:
        return image


class Bin(Filter):
    """Bin the pixels of each view. `update()` gives their means, on a coarser grid.

    What is left over at the ends is dropped. A detector with too few rows becomes one row.

    Parameters
    ----------
    projections : Image or Filter
        The stack [view, v, u].
    factor : int
        How many pixels are averaged along each side.
    """

    projections: Input = Input(stack=True)
    factor: Parameter[int] = Parameter(default=2, check=checks.at_least(1))
    skips_views = True

    def validate(self) -> None:
        if self.factor > (columns := self.projections.grid.size[0]):
            raise InputError(f"{columns} columns cannot be binned by {self.factor}.")

    def output_grid(self) -> Grid:
        grid, factors = self.projections.grid, np.array([*self._factors[::-1], 1])
        origin = grid.origin + (factors - 1) / 2 * grid.spacing
        return Grid(grid.size // factors, grid.spacing * factors, origin)

    def input_region(self, name: str, region: Region) -> Region:
        spans = zip(region.slices[1:], self._factors, strict=True)
        return Region((region.axes[0], *(range(s.start * n, s.stop * n) for s, n in spans)))

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        stack, (down, across) = projections.array, self._factors
        total = np.zeros_like(stack[:, ::down, ::across], np.float32)
        for row, column in np.ndindex(down, across):
            total += stack[:, row::down, column::across]
        return total / np.float32(down * across)

    @property
    def _factors(self) -> tuple[int, int]:
        return min(self.factor, self.projections.grid.size[1]), self.factor


def _indices(value: Any) -> tuple[int, ...]:
    indices = np.asarray(value)
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu" or indices.min() < 0:
        raise ValueError("a list of view numbers from 0")
    return tuple(indices.tolist())


class SelectViews(Filter):
    """Keep some views. `update()` gives the stack that goes with `geometry[views]`.

    No other view is read or computed.

    Parameters
    ----------
    projections : Image or Filter
        The stack [view, v, u].
    views : sequence of int
        The views to keep, counted from 0, in their new order.
    """

    projections: Input = Input(stack=True)
    views: Parameter[tuple[int, ...]] = Parameter(check=_indices)
    skips_views = True

    def validate(self) -> None:
        if max(self.views) >= (count := self.projections.grid.size[2]):
            raise InputError(f"There is no view {max(self.views)} among {count}.")

    def output_grid(self) -> Grid:
        return self.projections.grid.stack(len(self.views))

    def input_region(self, name: str, region: Region) -> Region:
        return region.with_axis(0, (self.views[n] for n in region.axes[0]))

    def compute(self, projections: Image, region: Region) -> Image | np.ndarray:
        wanted = [self.views[n] for n in region.axes[0]]
        held = sorted(set(wanted))
        return projections if wanted == held else projections.array[np.searchsorted(held, wanted)]


def spread_views(geometry: ConeBeamGeometry, count: int, *, displaced: bool = False) -> list[int]:
    """Choose views that are spread evenly over the distinct directions.

    Parameters
    ----------
    geometry : ConeBeamGeometry
        All views of the scan.
    count : int
        How many to choose.
    displaced : bool
        Whether the detector is displaced from the axis, as in half acquisition. If it is not,
        opposite views of a parallel beam are one direction.

    Returns
    -------
    list of int
        The numbers of the views, rising, for `SelectViews`.

    Examples
    --------
    >>> from fewview.filters import spread_views
    >>> from fewview.geometry import ConeBeamGeometry
    >>> spread_views(ConeBeamGeometry.parallel(views=180), 4)
    [0, 45, 90, 135]
    """
    if not 1 <= count <= len(geometry):
        raise InputError(f"`views` must be from 1 to the scan's {len(geometry)}, not {count}.")
    for period in (180, 360) if geometry.is_parallel and not displaced else (360,):
        distinct, gaps = angular_gaps(geometry.angles, period)
        if count <= len(distinct):
            return _spread(geometry.angles, period, distinct, gaps, count)
    return [n * len(geometry) // count for n in range(count)]


def _spread(
    angles: np.ndarray, period: int, distinct: np.ndarray, gaps: np.ndarray, count: int
) -> list[int]:
    start, targets = angles[0], np.arange(count) * period / count
    # A gap that is nearer to two steps than to one ends an arc, of which both ends are kept.
    if gaps.max() > max(period / count, 1.5 * np.median(gaps)):
        start, span = distinct[(gaps.argmax() + 1) % len(gaps)], period - gaps.max()
        targets = np.linspace(0, span, count)
    places, views = np.unique(np.round((angles - start) % period, 3) % period, return_index=True)
    count = min(count, len(places))
    nearest = np.rint(np.interp(targets[:count], places, np.arange(len(places)))).astype(int)
    # Where two targets share their nearest view, the later one moves on.
    steps = np.arange(count)
    ranks = np.minimum(np.maximum.accumulate(nearest - steps), len(places) - count) + steps
    return sorted(views[ranks].tolist())
