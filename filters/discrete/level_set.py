"""Level sets by Gauss-Newton, for two levels or more (Wang 2016, section 4.3.1 and chapter 7)."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from fewview.pipeline import Image, Parameter, checks

from ..calibration.calibrator import Survey
from ..calibration.weight import first_guess, held_out_weight
from ..model.problem import Problem
from .base import DiscreteReconstruction, Iterate
from .heaviside import LevelSetEnergy
from .unit import UnitProblem


class LevelSet(DiscreteReconstruction):
    """f is a smoothed step of a function θ, which starts at 0 and is held smooth.

    `h1_weight` and `tv_weight` are the thesis's β2 and β1, against |Rf - p|² / 2σ². Unless given,
    the first is the one that best foretells held-out views. `overshoot` is its ε.
    """

    h1_weight: Parameter[float | None] = Parameter(
        default=None, check=checks.positive, kw_only=True
    )
    tv_weight: Parameter[float] = Parameter(default=0.0, check=checks.non_negative, kw_only=True)
    overshoot: Parameter[float] = Parameter(default=0.03, check=checks.non_negative, kw_only=True)
    iterations: Parameter[int] = Parameter(default=100, check=checks.at_least(1), kw_only=True)
    tolerance: Parameter[float] = Parameter(default=2e-3, check=checks.non_negative, kw_only=True)

    def weights(self, survey: Survey, levels: tuple[float, ...], sigma: float) -> dict[str, Any]:
        def solve(problem: Problem, inverse: float, initial: Image | None) -> Image:
            unit, trial = UnitProblem(problem, levels, sigma), self(h1_weight=1 / inverse)
            steps = trial._descent(unit, None if initial is None else unit.share(initial))
            theta, _ = next(islice(steps, 4 if initial else 7, None))
            self.notify("progress")
            return unit.volume(trial._energy(unit).share(theta))

        guess = first_guess(survey.slab, sigma) * sigma**2 / (levels[-1] - levels[0])
        return {"h1_weight": self.h1_weight or 1 / held_out_weight(survey.problem, guess, solve)}

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        costs = [record["cost"] for record in history]
        stalled = len(costs) > 5 and costs[-1] > (1 - self.tolerance) * costs[-6]
        return stalled or super().is_finished(history)

    def steps(self, unit: UnitProblem, start: np.ndarray | None) -> Iterator[Iterate]:
        for theta, cost in self._descent(unit, start):
            yield self._energy(unit).share(theta), {"cost": cost}

    def _energy(self, unit: UnitProblem) -> LevelSetEnergy:
        assert self.h1_weight
        return LevelSetEnergy(unit, self.h1_weight, self.tv_weight, self.overshoot)

    def _descent(
        self, unit: UnitProblem, start: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, float]]:
        theta = np.zeros((len(unit.levels) - 1, *unit.shape), np.float32)
        if start is not None:
            levels = unit.levels.reshape(-1, 1, 1, 1)
            within = (start - levels[:-1]) / np.diff(levels, axis=0)
            theta += special.erfinv((2 * within.clip(0, 1) - 1) / (1.01 + 2 * self.overshoot))
        energy = self._energy(unit)
        while True:
            with threadpool_limits(1, "blas"):
                theta, cost = energy.improved(theta)
            yield theta, cost


class MultiLevelSet(LevelSet):
    """`LevelSet` for any number of `levels`, with one θ for each but the first.

    Unless the levels are given, those of so many `phases` are estimated: by default three, or two
    if the data bear that out. The H1 term alone lets a blur pass for a middle level, so unless
    given, `tv_weight` makes a boundary cost what it does in TVbox at its own mu. The thesis has 0.
    """

    tv_weight: Parameter[Any] = Parameter(default=None, check=checks.non_negative, kw_only=True)
    phases: Parameter[int | None] = Parameter(default=None, check=checks.at_least(2), kw_only=True)

    footprint = (40, 6)
    _two_levels_only = False

    def _phase_count(self) -> int | None:
        return self.phases

    def weights(self, survey: Survey, levels: tuple[float, ...], sigma: float) -> dict[str, Any]:
        if self.tv_weight is not None:
            return super().weights(survey, levels, sigma)
        found = {"tv_weight": float(np.diff(levels).mean()) / (survey.mu() * sigma**2)}
        return found | self(**found).weights(survey, levels, sigma)
