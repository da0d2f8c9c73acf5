"""Which voxels of a volume the viewer holds: all of a small one, and two excerpts of a large."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fewview.geometry import Grid
from fewview.pipeline import Node
from fewview.pipeline.pictures import voxel_at

# With a block of a third of this, and a byte a voxel in three noisy layers, a page is below 25 MB.
_MOST_VOXELS = 4_800_000
_THIN = 32  # slices; a slab is not thinned out below so many


@dataclass(frozen=True)
class Excerpt:
    """Voxels are picked and never averaged, so that each value shown is one that the file holds."""

    axes: tuple[range, ...]  # the indices along z, y and x

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def grid_in(self, whole: Grid) -> Grid:
        first, steps = zip(*((axis.start, axis.step) for axis in self.axes[::-1]), strict=True)
        spacing = np.multiply(whole.spacing, steps)
        return Grid(self.shape[::-1], spacing, whole.points(np.array(first)), whole.direction)

    def read(self, image: Node, piece: int) -> np.ndarray:
        """Its voxels [z, y, x]. The image is asked for slices of `piece` voxels in all at once."""
        return np.concatenate(list(self._pieces(image, piece)), axis=1)

    def _pieces(self, image: Node, piece: int) -> Iterator[np.ndarray]:
        (z, y, x), (nx, _, nz) = self.axes, image.grid.size
        count = max(piece // (nx * nz * y.step), 1)
        for start in range(0, len(y), count):
            box = tuple(slice(axis[0], axis[-1] + 1) for axis in (z, y[start : start + count], x))
            yield image.update(box).array[:: z.step, :: y.step, :: x.step].copy()


def excerpts_of(labels: Node, piece: int, through: Sequence[float] | None = None) -> list[Excerpt]:
    """The whole, thinned out if need be; and then a block, around a point or where most is to see.

    `piece` is the number of voxels that may be held at once.
    """
    shape, most = labels.grid.shape, min(_MOST_VOXELS, piece // 2)
    overview = _overview(shape, most)
    if overview.shape == shape:
        return [overview]
    side = 1
    while math.prod(min(n, side + 1) for n in shape) <= most // 3:
        side += 1
    centre = voxel_at(labels.grid, through) if through else _busiest(labels, overview, side, piece)
    starts = [max(min(at - side // 2, n - side), 0) for at, n in zip(centre, shape, strict=True)]
    block = (range(n)[start : start + side] for start, n in zip(starts, shape, strict=True))
    return [overview, Excerpt(tuple(block))]


def _overview(shape: tuple[int, ...], most: int) -> Excerpt:
    for step in range(1, max(shape) + 1):
        steps = [min(step, max(n // _THIN, 1)) for n in shape]
        found = Excerpt(tuple(range(s // 2, n, s) for n, s in zip(shape, steps, strict=True)))
        if math.prod(found.shape) <= most:
            break
    return found


def _busiest(labels: Node, overview: Excerpt, side: int, piece: int) -> tuple[int, ...]:
    """Where the middle slice has the most boundaries. The very middle of a bone may be hollow."""
    z, _, x = overview.axes
    y = labels.grid.shape[1] // 2
    plane = Excerpt((z, range(y, y + 1), x)).read(labels, piece)[:, 0]
    edges = (ndimage.morphological_gradient(plane, 2) > 0).astype(np.float32)
    window = max(side // z.step, 1), max(side // x.step, 1)
    density = ndimage.uniform_filter(edges, window, mode="constant")
    row, column = np.unravel_index(density.argmax(), plane.shape)
    return (z[row], y, x[column]) if edges.any() else voxel_at(labels.grid)
