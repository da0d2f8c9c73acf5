"""What the methods for a few known levels share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.pipeline import Image, Parameter, checks

from ..calibration.calibrator import Survey
from ..calibration.noise import usable_noise
from ..calibration.weight import rough_tv
from ..methods.base import require_two_levels
from ..methods.iterative import IterativeReconstruction, Step, relative_change
from ..methods.tv import RULES, weight_or_rule
from ..model.problem import Problem
from .unit import UnitProblem

Iterate = tuple[np.ndarray, dict[str, float]]


class DiscreteReconstruction(IterativeReconstruction):
    """The `levels` of the phases and the noise `sigma` are estimated unless they are given."""

    levels: Parameter[tuple[float, ...] | None] = Parameter(
        default=None, check=checks.levels, kw_only=True
    )
    sigma: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)

    footprint = (20, 6)
    _two_levels_only: ClassVar[bool] = True

    @abstractmethod
    def steps(self, unit: UnitProblem, start: np.ndarray | None) -> Iterator[Iterate]:
        """Yield each u with its record."""

    def weights(self, survey: Survey, levels: tuple[float, ...], sigma: float) -> dict[str, Any]:
        """Override to estimate the method's own parameters. The survey is within the levels."""
        return {}

    def _phase_count(self) -> int | None:
        return 2

    def validate(self) -> None:
        super().validate()
        if self._two_levels_only:
            require_two_levels(self, self.levels)

    def completed(self, problem: Problem) -> DiscreteReconstruction:
        if not self.levels and not problem.projections.array.any():
            raise InputError("The projections are blank, so they show no levels.")
        survey = Survey(problem, sigma=self.sigma, heard=lambda: self.notify("progress"))
        levels = self._outcome.levels = self.levels or survey.phases(self._phase_count())
        sigma = self.sigma or usable_noise(problem.projections.array, survey.noise)
        found = {"levels": levels, "sigma": sigma}
        found |= self.weights(survey.within((levels[0], levels[-1])), levels, sigma)
        self._outcome.estimates |= {n: v for n, v in found.items() if getattr(self, n) != v}
        return self(**found)

    def iterate(self, projections: Image, grid: Grid, initial: Image | None) -> Iterator[Step]:
        assert self.levels and self.sigma
        unit = UnitProblem(self.problem(projections, grid), self.levels, self.sigma)
        before = np.zeros(unit.shape, np.float32)
        for u, record in self.steps(unit, None if initial is None else unit.share(initial)):
            misfit = unit.misfit(u) * self.sigma
            change = relative_change(u - before, u)
            fit = {"residual": misfit * math.sqrt(unit.q.size), "misfit": misfit, "change": change}
            yield unit.volume(before := u), fit | record


class FromTV(DiscreteReconstruction):
    """A method that starts from TVbox at `mu`, unless it is given an `initial` volume."""

    mu: Parameter[float | str] = Parameter(default=RULES[0], check=weight_or_rule, kw_only=True)

    def weights(self, survey: Survey, levels: tuple[float, ...], sigma: float) -> dict[str, Any]:
        return {"mu": survey.mu(self.mu) if isinstance(self.mu, str) else self.mu}

    def _tv_start(self, unit: UnitProblem, given: np.ndarray | None) -> np.ndarray:
        if given is not None:
            return given
        box = unit.low, unit.low + unit.contrast
        return unit.share(rough_tv(unit.problem, float(self.mu), box, 1e-3))
