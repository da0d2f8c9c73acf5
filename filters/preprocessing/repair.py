"""Faults of the detector: bad pixels, zingers and the stripes that become rings."""

import numpy as np
from scipy import ndimage

from fewview.geometry import Region
from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.threads import in_threads, kernel

from .batches import InBatches, report_faults

ALL = 1 << 30  # a halo that takes in the whole axis
_ARCS = 16  # Means over so many arcs of the turn are less noisy than views, and few to sort.


class RepairPixels(Filter):
    """Fill in bad pixels, and warn with their count.

    Each is interpolated along its row, from the nearest good ones. A row with none becomes air.
    `update()` gives the repaired stack.

    Parameters
    ----------
    projections : Image or Filter
        The transmission [view, v, u], in which a good pixel is finite and above 0.
    logged : bool
        Whether the input is line integrals instead, of which any finite one is good.
    """

    projections: Input = Input(stack=True)
    logged: Parameter[bool] = Parameter(default=False, check=bool, kw_only=True)
    halo = (0, 0, ALL)

    def compute(self, projections: Image) -> Image | np.ndarray:
        stack, (least, air) = projections.array, (-np.inf, 0.0) if self.logged else (0.0, 1.0)
        healthy = np.empty(len(stack), bool)

        def inspect(start: int, stop: int) -> None:
            healthy[start:stop] = [v.min() > least and v.max() < np.inf for v in stack[start:stop]]

        in_threads(inspect, len(stack), stack.size)
        if healthy.all():
            return projections
        result = stack.astype(np.float32)
        count = sum(_fill_rows(result[n], least, air) for n in np.flatnonzero(~healthy))
        report_faults(
            count,
            "pixels were dead, saturated, not finite or at the dark level, and were filled in "
            "from their neighbours.",
        )
        return result


@kernel
def _fill_rows(view: np.ndarray, least: float, air: float) -> int:
    count, width = 0, view.shape[1]
    for row in view:
        last = -1  # the latest good column
        for n in range(width + 1):
            if n < width and not least < row[n] < np.inf:
                continue
            if n > last + 1:
                left = row[last] if last >= 0 else row[n] if n < width else air
                right = row[n] if n < width else left
                for bad in range(last + 1, n):
                    row[bad] = left + (right - left) * (bad - last) / (n - last)
                count += n - last - 1
            last = n
    return count


class RemoveZingers(Filter):
    """Remove zingers, the bright pixels that stray photons make, and warn with their count.

    `update()` gives the transmission with each replaced by the median of its 3 × 3 pixels.

    Parameters
    ----------
    transmission : Image or Filter
        The transmission [view, v, u], which is 1 in air.
    threshold : float
        By how much transmission a zinger exceeds that median.
    """

    transmission: Input = Input(stack=True)
    threshold: Parameter[float] = Parameter(default=0.2, check=checks.positive)
    halo = (0, 1, 1)

    def compute(self, transmission: Image) -> np.ndarray:
        result = transmission.array.astype(np.float32)
        counts = np.zeros(len(result), int)

        def work(start: int, stop: int) -> None:
            for n in range(start, stop):
                median = ndimage.median_filter(result[n], 3, mode="mirror")
                hit = result[n] - median > self.threshold
                result[n][hit], counts[n] = median[hit], np.count_nonzero(hit)

        in_threads(work, len(result), 50 * result.size)
        report_faults(counts.sum(), "zingers were replaced by the median of their neighbours.")
        return result


class RemoveRings(InBatches):
    """Remove the stripes of a sinogram, which would become rings in the slices.

    A pixel's stripe is the median, over the views, of its excess over the pixels around it in the
    row. `update()` gives the line integrals without it. All views are read, however few are
    asked for.

    Parameters
    ----------
    projections : Image or Filter
        Line integrals [view, v, u].
    width : int
        The number of pixels in the running median. Stripes up to half as wide are removed, and
        so is a real wire on the axis that is as thin.
    """

    width: Parameter[int] = Parameter(default=11, check=checks.at_least(3))

    def compute(self, region: Region) -> np.ndarray:
        shape, wanted = self.projections.grid.shape, np.array(region.axes[0])
        seen = region.padded((ALL, 0, self.width + 1), shape)
        columns, result = region.index_in(seen)[2], layout.empty(region.shape)
        arc_of = np.arange(shape[0]) * min(shape[0], _ARCS) // shape[0]
        arcs, sizes = layout.empty((arc_of[-1] + 1, *seen.shape[1:])), np.bincount(arc_of)
        arcs[:] = 0

        def gather(span: slice, views: np.ndarray) -> None:
            for arc, view in zip(arc_of[span], views, strict=True):
                arcs[arc] += view / np.float32(sizes[arc])
            kept = slice(*np.searchsorted(wanted, [span.start, span.stop]))
            result[kept] = views[wanted[kept] - span.start, :, columns]

        def subtract(start: int, stop: int) -> None:
            excess = _excess(arcs[:, start:stop], self.width | 1)
            result[:, start:stop] -= np.median(excess, axis=0)[:, columns]

        self.each_batch(seen, gather)
        in_threads(subtract, arcs.shape[1], 100 * arcs.size)
        return result


def _excess(rows: np.ndarray, width: int) -> np.ndarray:
    """Over the running median. The slope is taken out first, as it would hide a weak stripe."""
    steps = np.diff(rows, prepend=rows[..., :1])
    level = np.cumsum(steps - ndimage.median_filter(steps, (1, 1, width), mode="nearest"), axis=2)
    return level - ndimage.median_filter(level, (1, 1, width), mode="nearest")
