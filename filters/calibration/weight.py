"""Three rules for mu, the weight of the data against total variation or another prior."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fewview.geometry.errors import warn
from fewview.pipeline import Image

from ..methods.tv import TVADMM, TVBoxADMM
from ..model.problem import Problem
from ..operators.differences import Gradient
from ..operators.proximal import total_variation
from ..solvers.conjugate_gradient import ConjugateGradient
from .noise import usable_noise

_LIMIT = 12  # Searches keep within this many doublings of the first guess.

# A volume from a problem, the weight of its data, and perhaps a volume to start from.
Solver = Callable[[Problem, float, Image | None], Image]


class Valley(NamedTuple):
    step: float
    error: float  # the mean square
    reach: float  # how far the step can move before the error rises by its standard error

    @property
    def smoothest(self) -> float:
        """The least step of those that foretell alike (Breiman et al. 1984)."""
        return self.step - self.reach


class Trials:
    """Reconstructions at mu = guess * 2^step, each started from the nearest one before."""

    def __init__(self, problem: Problem, guess: float, solve: Solver) -> None:
        self.problem, self.guess, self._solve = problem, guess, solve
        self._volumes: dict[float, Image] = {}

    def __call__(self, step: float) -> Image:
        if step not in self._volumes:
            nearest = min(self._volumes, key=lambda other: abs(other - step), default=None)
            initial = None if nearest is None else self._volumes[nearest]
            self._volumes[step] = self._solve(self.problem, self.mu(step), initial)
        return self._volumes[step]

    def mu(self, step: float) -> float:
        return self.guess * 2.0**step


def first_guess(problem: Problem, sigma: float) -> float:
    """The mu at which back-projected noise pulls on a voxel about as hard as its TV does."""
    stack, voxel = problem.projections, min(problem.grid.spacing[::2])
    noise = usable_noise(stack.array, sigma)
    pixels_across = voxel * problem.geometry.magnification / stack.spacing[0]
    rays = len(problem.geometry) * pixels_across ** min(stack.size[1], 2)
    return 2 / (noise * voxel * math.sqrt(rays))


def rough_tv(
    problem: Problem,
    mu: float,
    box: tuple[float, float] | None,
    tolerance: float,
    initial: Image | None = None,
) -> Image:
    given = problem.projections, problem.geometry, problem.grid, mu
    solver = TVBoxADMM(*given, box) if box else TVADMM(*given)
    if box and tolerance > 1e-3:  # The box keeps ADMM stable under so rough a linear step.
        solver.solver = ConjugateGradient(Gradient(), iterations=5, tolerance=0.2)
    return solver(initial=initial, tolerance=tolerance, iterations=round(0.1 / tolerance)).update()


def by_held_out_views(folds: Sequence[tuple[Trials, Problem]]) -> Valley:
    """The step whose volumes best foretell the views that each fold leaves out."""

    @cache
    def error(step: float) -> float:
        return float(np.mean([np.mean(held.residual(trials(step)) ** 2) for trials, held in folds]))

    best = 0.0
    error(best)
    for direction in (-1, 1):
        # Gains too small to see do not justify more noise, or a slower run.
        gain = 0.998 if direction > 0 else 1
        while abs(best) < _LIMIT and error(best + direction) < gain * error(best):
            best += direction
    below, at, above = error(best - 1), error(best), error(best + 1)
    if (curvature := below - 2 * at + above) <= 0:
        return Valley(best, at, 0.0)
    standard_error = at * math.sqrt(2 / sum(held.projections.grid.count for _, held in folds))
    return Valley(
        best + float(np.clip((below - above) / (2 * curvature), -0.5, 0.5)),
        at,
        min(math.sqrt(2 * standard_error / curvature), 0.5),
    )


def held_out_weight(problem: Problem, guess: float, solve: Solver) -> float:
    """The weight of the data at which any method best foretells held-out views of a slab."""
    folds = [(Trials(used, guess, solve), held) for used, held in problem.slab().folds()]
    return guess * 2 ** by_held_out_views(folds).smoothest


def by_morozov(trials: Trials, sigma: float) -> float:
    """The step at which |Rf - p| is sigma * sqrt(rays), to within 1% (Morozov 1984)."""
    low, high, step = -math.inf, math.inf, 0.0
    for _ in range(2 * _LIMIT):
        misfit = math.sqrt(np.mean(trials.problem.residual(trials(step)) ** 2))
        if abs(misfit - sigma) <= 0.005 * sigma:
            return step
        low, high = (step, high) if misfit > sigma else (low, step)
        if abs(step) >= _LIMIT:
            break
        further = step + (2 if misfit > sigma else -2)
        step = (low + high) / 2 if math.isfinite(low + high) else further
    warn(
        f"No mu gives a misfit of sigma = {sigma:.3g}; the nearest is {misfit:.3g}. Check --sigma."
    )
    return step


def by_l_curve(trials: Trials) -> float:
    """The step at which log TV against log misfit bends most (Hansen 1992)."""
    steps = np.arange(-3.0, 6.0)
    volumes = [trials(step) for step in steps]
    x = np.log([1e-30 + np.linalg.norm(trials.problem.residual(f)) for f in volumes])
    y = np.log([1e-30 + total_variation(Gradient(f).update(), True) for f in volumes])
    dx, dy = np.gradient(x), np.gradient(y)
    bend = (dy * np.gradient(dx) - dx * np.gradient(dy)) / (np.hypot(dx, dy) ** 3 + 1e-30)
    return float(steps[1 + np.argmax(bend[1:-1])])
