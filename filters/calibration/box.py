"""Two levels and a box for TVbox, from a pilot reconstruction and the views that it did not see."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fewview.pipeline import Image
from fewview.pipeline.runtime.layout import flat
from fewview.pipeline.runtime.pixelwise import dot

from ..model.problem import Pixels, Problem, corrected, mean_square
from ..solvers.tv.data_step import filter_rows, ramp
from .levels import first_levels

Interval = tuple[float, float]

# TV blurs an edge over about so many voxels. The innermost fifth of a phase is clear of that, and
# still large enough to average the noise out.
_BLUR, _CORE = 1.5, 0.2
# A cut turns a voxel in doubt into a right or a wrong one, which at most doubles the part of the
# validation error that is not noise. A third phase costs many times that.
_CUT_MARGIN = 1.5
_ROOM = 1.2  # A top that is so much higher is clear of the level's own error.
_HEADROOM = 1.1  # TV lowers the contrast of small parts, so a box reaches above the pilot's top.
_CHANCE = 1.01  # Two boxes that both hold the object predict alike to about this ratio.


def two_levels(slab: Problem, held_out: Problem, pilot: np.ndarray) -> Interval | None:
    """The levels, if the pilot still predicts the held-out views when it is cut into two phases."""
    slab, held_out = corrected(slab), corrected(held_out)
    low, high = first_levels(pilot)
    upper = pilot > (low + high) / 2
    if not upper.any() or _cut_error(held_out, upper, low) > _CUT_MARGIN * _error(held_out, pilot):
        return None
    level = _core_level(slab, pilot, upper)
    return (low, level) if level > low else None


def holds_object(
    box: Interval, held_out: Problem, pilot: Image, solve: Callable[[Interval], Image]
) -> bool:
    """Whether the held-out views show no matter outside the box. `solve` gives the pilot in a box.

    What a box gains on the bulk could hide what it loses on a denser part. So the pilot's peaks
    are tested on their own, and the box must also match one that has more room.
    """
    free, top = _error(held_out, pilot), _ROOM * box[1]
    if _error(held_out, np.minimum(pilot.array, _ROOM * top)) > _CHANCE**0.5 * free:
        return False
    tight, roomy = (_error(held_out, solve(bounds)) for bounds in (box, (0.0, top)))
    return tight <= _CHANCE * min(roomy, free)


def wide_box(pilot: Image) -> Interval:
    return 0.0, _HEADROOM * float(pilot.array.max()) or 1.0


def _error(views: Problem, volume: Pixels) -> float:
    return mean_square(views, views.residual(volume))


def _cut_error(views: Problem, upper: np.ndarray, low: float) -> float:
    """That of the best parabola in the paths through the upper phase, as a beam may harden."""
    paths = flat(replace(views, weights=None).forward(upper.astype(np.float32))).astype(float)
    terms = [paths, paths**2, *([flat(views.lengths)] if low else [])]
    basis, measured = np.column_stack(terms) * flat(views.root_weights)[:, None], views.measured
    fit, *_ = np.linalg.lstsq(basis, flat(measured))
    return mean_square(views, basis @ fit - flat(measured))


def _core_level(problem: Problem, pilot: np.ndarray, upper: np.ndarray) -> float:
    """The one value for the inside of thick parts that fits best, with the pilot around it.

    The pilot's own values there lack the contrast that TV takes. The ramp keeps the fit local:
    without it the core would also take up the mass that is missing elsewhere.
    """
    depth = ndimage.gaussian_filter(np.float32(upper), _BLUR)
    core = depth >= np.quantile(depth[upper], 1 - _CORE)
    paths = problem.forward(core.astype(np.float32))
    filtered = filter_rows(paths, ramp(problem))
    return -dot(filtered, problem.residual(pilot * ~core)) / (dot(filtered, paths) or 1.0)
