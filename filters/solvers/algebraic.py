"""The classical iterations (Wang 2016, 3.2.2 and 3.3.2). Each yields f after each pass of the rays.

Corrections are scaled by `relaxation`, and f is kept at `least` or above.
"""

import math
from collections.abc import Iterator

import numpy as np

from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.pixelwise import squared
from fewview.pipeline.runtime.threads import kernel

from ..model.problem import Problem
from ..projection.matrix import Matrix, matrix, row
from .iterative import reciprocal

Volumes = Iterator[np.ndarray]


def sirt(problem: Problem, f: np.ndarray, relaxation: float, least: float) -> Volumes:
    per_voxel, per_ray = reciprocal(problem.back(problem.root_weights)), reciprocal(problem.lengths)
    while True:
        correction = problem.back(problem.residual(f) * per_ray)
        yield (f := np.maximum(f - relaxation * per_voxel * correction, least))


def sart(problem: Problem, f: np.ndarray, relaxation: float, least: float) -> Volumes:
    views = [problem.views([view]) for view in spread_order(len(problem.geometry))]
    # SIRT's step knows only the weights within its view.
    gains = [float(view.root_weights.max() / problem.root_weights.max()) ** 2 for view in views]
    while True:
        for view, gain in zip(views, gains, strict=True):
            f = next(sirt(view, f, gain * relaxation, least))
        yield f


def art(problem: Problem, f: np.ndarray, relaxation: float, least: float) -> Volumes:
    R = matrix(problem.geometry, problem.grid, problem.projections.grid.detector)
    order, p = spread_order(len(problem.geometry)), problem.projections.array.astype("f4")
    weights = (problem.root_weights / problem.root_weights.max()) ** 2
    while True:
        f = layout.laid_out_copy(f, np.float32)
        kaczmarz(R, order, p, relaxation * weights.astype(float), least, layout.flat(f))
        yield f


def art_and_sirt(problem: Problem, f: np.ndarray, relaxation: float, least: float) -> Volumes:
    while True:
        yield (f := next(art(problem, f, relaxation, least)))
        yield (f := next(sirt(problem, f, 1.0, least)))


def cgls(problem: Problem, f: np.ndarray) -> Volumes:
    r, d, gamma = -problem.residual(f), np.zeros_like(f), math.inf
    while True:
        s = problem.back(r)
        gamma, previous = squared(s), gamma
        d = s + (gamma and gamma / previous) * d
        Ad = problem.forward(d)
        step = gamma and gamma / squared(Ad)
        f, r = f + step * d, r - step * Ad
        yield f


def mlem(problem: Problem, f: np.ndarray) -> Volumes:
    b = np.maximum(problem.measured, 0) * problem.root_weights
    per_voxel = reciprocal(problem.back(problem.root_weights))
    # A voxel at 0 would stay there.
    f = np.maximum(f, 1e-3 * f.max()) if f.max() > 0 else np.ones_like(f)
    while True:
        yield (f := f * per_voxel * problem.back(b * reciprocal(problem.forward(f))))


def spread_order(views: int) -> np.ndarray:
    """Steps by the golden ratio, so that each view adds much that the last did not."""
    return np.argsort(np.argsort(np.arange(views) * (5**0.5 - 1) / 2 % 1))


@kernel
def kaczmarz(
    R: Matrix, views: np.ndarray, p: np.ndarray, gains: np.ndarray, least: float, f: np.ndarray
) -> None:
    voxels, weights = np.empty(4 * max(R.size) + 1, np.int64), np.empty(4 * max(R.size) + 1)
    for view in views:
        for u in range(R.pixels[0]):
            for v in range(R.pixels[1]):
                count, along, squares = row(R, view, u, v, voxels, weights), 0.0, 0.0
                for n in range(count):
                    along += weights[n] * f[voxels[n]]
                    squares += weights[n] ** 2
                if squares > min(R.spacing) ** 2:
                    step = gains[view, v, u] * (p[view, v, u] - along) / squares
                    for n in range(count):
                        f[voxels[n]] = max(f[voxels[n]] + step * weights[n], least)
