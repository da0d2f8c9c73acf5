"""The levels of an object with more than two."""

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline import Image

from ..model.problem import Problem
from ..projection.arrays import ScanArrays, in_memory_order
from ..segmentation.threshold import class_means, labels_at, midpoints


def fitted_levels(problem: Problem, rough: Image, count: int) -> tuple[float, ...]:
    """Part a rough volume into classes, and fit their projections to the measured ones.

    Class means alone would lie too close together, as TV lowers contrast and edges are blurred.
    """
    scan = ScanArrays(problem.projections, problem.geometry, problem.grid)
    volume = in_memory_order(rough)
    means = np.array(class_means(volume, count))
    if len(means) < count:
        raise InputError(f"The projections show no {count} phases. Give their levels.")
    labels = labels_at(volume, midpoints(means.tolist()))
    first = int(means[0] < 0.2 * means[1])  # The lowest level is air, unless it is clearly more.
    paths = [scan.forward((labels == k).astype("f4")).ravel() for k in range(first, count)]
    fit, *_ = np.linalg.lstsq(np.column_stack(paths).astype(float), scan.measured.ravel())
    levels = np.r_[[0.0] * first, fit]
    return tuple((levels if (np.diff(levels) > 0).all() else means).tolist())
