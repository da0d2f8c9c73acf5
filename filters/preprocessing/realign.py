"""Undoing a tilt of the axis, and the stage's shifts, by resampling the views."""

import numpy as np

from fewview.geometry import Grid, Region
from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.threads import in_threads, kernel


class Realign(Filter):
    """Turn each view back by `tilt` degrees about the middle of the row `pivot`, and move it back
    by its `shifts` (u, v) in mm. Beyond the detector, its outer pixels continue.

    A geometry could hold both, but a few rows would then not see one slice whole, and the
    projectors are fastest for an upright axis.
    """

    projections: Input = Input(stack=True)
    tilt: Parameter[float] = Parameter(default=0.0, check=checks.finite)
    pivot: Parameter[float] = Parameter(default=0.0, check=checks.finite)
    shifts: Parameter[np.ndarray | None] = Parameter(default=None)
    skips_views = True

    def output_grid(self) -> Grid:
        return self.projections.grid

    def input_region(self, name: str, region: Region) -> Region:
        shape, (matrix, offsets) = self.projections.grid.shape, self._map()
        rows, columns = region.axes[1:]
        corners = np.array([(r, c) for r in (rows[0], rows[-1]) for c in (columns[0], columns[-1])])
        reached = (corners @ matrix.T)[:, None] + offsets
        low = np.clip(np.floor(reached.min(axis=(0, 1))) - 1, 0, np.subtract(shape[1:], 1))
        high = np.clip(np.floor(reached.max(axis=(0, 1))) + 3, 1, shape[1:])
        return Region((region.axes[0], *map(range, low.astype(int), high.astype(int))))

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        matrix, offsets = self._map()
        first, held = (
            [axis[0] for axis in part.axes[1:]] for part in (region, self.input_region("", region))
        )
        offsets = offsets[list(region.axes[0])] + matrix @ first - held
        result = layout.empty(region.shape)

        def work(start: int, stop: int) -> None:
            for n in range(start, stop):
                view = np.array(projections.array[n], np.float32, order="C")
                result[n] = _resampled(view, matrix, offsets[n], *region.shape[1:])

        in_threads(work, len(result), 30 * result.size)
        return result

    def _map(self) -> tuple[np.ndarray, np.ndarray]:
        """The (row, column) of the input is matrix @ that of the output + the view's offset."""
        (width, _, views), (du, dv) = self.projections.grid.size, self.projections.grid.spacing[:2]
        cos, sin = np.cos(np.radians(self.tilt)), np.sin(np.radians(self.tilt))
        matrix = np.array([[cos, -sin * du / dv], [sin * dv / du, cos]])
        pivot = np.array([self.pivot, (width - 1) / 2])
        shifts = np.zeros((views, 2)) if self.shifts is None else self.shifts[:, ::-1] / (dv, du)
        return matrix, pivot - matrix @ pivot + shifts


@kernel
def _resampled(
    view: np.ndarray, matrix: np.ndarray, offset: np.ndarray, rows: int, columns: int
) -> np.ndarray:
    """By cubic convolution (Keys 1981), which blurs little and reads only 4 × 4 pixels."""
    result, weights = np.empty((rows, columns), np.float32), np.empty((2, 4))
    first, (height, width) = np.empty(2, np.int64), view.shape
    for row in range(rows):
        for column in range(columns):
            for axis in range(2):
                place = matrix[axis, 0] * row + matrix[axis, 1] * column + offset[axis]
                t = place - np.floor(place)
                first[axis] = int(np.floor(place)) - 1
                weights[axis, 0] = -0.5 * t * (1 - t) * (1 - t)
                weights[axis, 1] = 1 + t * t * (1.5 * t - 2.5)
                weights[axis, 3] = -0.5 * t * t * (1 - t)
                weights[axis, 2] = 1 - weights[axis, 0] - weights[axis, 1] - weights[axis, 3]
            total = 0.0
            for i in range(4):
                line = view[min(max(first[0] + i, 0), height - 1)]
                for j in range(4):
                    value = line[min(max(first[1] + j, 0), width - 1)]
                    total += weights[0, i] * weights[1, j] * value
            result[row, column] = total
    return result
