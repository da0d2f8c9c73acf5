"""The levels of the phases, from a pilot reconstruction."""

from itertools import islice

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline.runtime.layout import flat

from ..model.problem import Problem, mean_square, uniform
from ..segmentation.threshold import class_means, labels_at, midpoints, two_means
from ..solvers.algebraic import sirt
from .noise import noise_of

_AIR = 0.2  # A lowest level under this fraction of the next is taken for air that blur has raised.


def first_levels(pilot: np.ndarray) -> tuple[float, float]:
    """Blur lowers all but the top tenth of the upper phase."""
    upper = pilot > two_means(pilot)
    if not upper.any():
        return 0.0, float(pilot.max()) or 1.0
    low, high = float(np.median(pilot[~upper])), float(np.quantile(pilot[upper], 0.9))
    return low if low > _AIR * high else 0.0, high


def fitted_levels(problem: Problem, pilot: np.ndarray, count: int) -> tuple[float, ...]:
    """Part the pilot into classes, and fit their projections to the measured ones.

    Class means alone would lie too close together, as TV lowers contrast and edges are blurred.
    """
    means = np.array(class_means(pilot, count))
    if len(means) < count:
        raise InputError(f"The projections show no {count} phases. Give their `levels`.")
    labels, first = labels_at(pilot, midpoints(means.tolist())), int(means[0] < _AIR * means[1])
    paths = [flat(problem.forward((labels == k).astype("f4"))) for k in range(first, count)]
    fit, *_ = np.linalg.lstsq(np.column_stack(paths).astype(float), flat(problem.measured))
    levels = np.r_[[0.0] * first, fit]
    return tuple((levels if (np.diff(levels) > 0).all() else means).tolist())


def top_level(problem: Problem) -> float:
    """About the highest attenuation, from 30 steps of SIRT or as many as reach the noise."""
    noise = noise_of(problem)
    for f in islice(sirt(problem, uniform(problem.grid, 0), 1.0, 0.0), 30):
        if mean_square(problem, problem.residual(f)) <= noise**2:
            break
    return float(np.quantile(f, 0.999)) or float(f.max()) or 1.0
