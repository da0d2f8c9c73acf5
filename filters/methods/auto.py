"""Choosing the method from the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fewview.geometry import Grid
from fewview.geometry.errors import warn
from fewview.pipeline import Image, Parameter, checks

from ..calibration.calibrator import Survey
from ..model.problem import Problem
from ..model.support import extract
from .base import Outcome
from .field import FieldLevelSet
from .tv import TVBoxADMM, weight_or_rule


class AutoReconstruction(FieldLevelSet):
    """`FieldLevelSet` where the data bear out two phases, and `TVBoxADMM` where they do not.

    Both are fitted to nine tenths of the views of a slab, and must foretell the rest. After an
    update, `method` is "field" or "tvbox", and `reason` says why. Giving `mu`, a `box`, or more
    than two `levels` chooses TVbox.
    """

    mu: Parameter[float | str | None] = Parameter(default=None, check=weight_or_rule, kw_only=True)
    box: Parameter[tuple[float, float] | None] = Parameter(
        default=None, check=checks.interval, kw_only=True
    )

    _two_levels_only = False
    _choice = (None, None)  # type: tuple[str | None, str | None]

    @property
    def method(self) -> str | None:
        return self._choice[0]

    @property
    def reason(self) -> str | None:
        return self._choice[1]

    def compute(self, projections: Image, truth: Image | None) -> Image:
        if self.learnt:
            return super().compute(projections, truth)
        survey = self._survey(self.begin(projections))
        if not (solver := self._choose(survey)):
            return self._by_field(survey, truth)
        if truth and solver.grid == self.grid:
            solver.truth = truth
        solver.observe(lambda e: self.notify(e.kind, e.progress, e.values), "progress", "iteration")
        volume = solver.update()
        self._adopt(solver, survey)
        return extract(volume, self.grid)

    def shared_settings(self, sample: Problem, whole: Grid) -> dict[str, Any]:
        self._outcome, survey = Outcome(), self._survey(sample)
        if not (solver := self._choose(survey)):
            return self._field_settings(survey, whole)
        settings = {"mu": solver.mu, "box": solver.box} | solver.shared_settings(sample, whole)
        self._adopt(solver, survey)
        return settings

    def _choose(self, survey: Survey) -> TVBoxADMM | None:
        """The TVbox to run, or None for the field."""
        if self.mu or self.box or len(self.levels or ()) > 2:
            self._choice = "tvbox", "mu, a box or more than two levels were given."
            return self._tvbox(survey, self.box or survey.levels)
        if not survey.problem.projections.array.any():
            self._choice = "tvbox", "The projections are blank."
            return self._tvbox(survey, (0.0, 1.0))
        free, two_phases = survey.errors
        evidence = (
            f"held-out views are off by {two_phases:.3g} with two levels and {free:.3g} with any."
        )
        if survey.is_two_phase:
            self._choice = "field", f"The data bear out two phases: {evidence}"
            return None
        self._choice = "tvbox", f"The object is not of two phases: {evidence}"
        self._judge_views(survey, free)
        return self._tvbox(survey, survey.levels or survey.grey_range())

    def _tvbox(self, survey: Survey, box: tuple[float, float] | None) -> TVBoxADMM:
        problem = survey.problem
        mu = self.mu or ("held-out" if self.box or self.levels else survey.mu())
        solver = TVBoxADMM(
            problem.projections, problem.geometry, problem.grid, mu, box, sigma=self.sigma
        )
        return solver(iterations=self.iterations or solver.iterations, projector=self.projector)

    def _adopt(self, solver: TVBoxADMM, survey: Survey) -> None:
        used = {"mu": solver.mu, "box": solver.box, "sigma": survey.noise} | solver.estimates
        self._outcome = replace(solver._outcome, estimates=used)
        self._outcome.levels = self.levels or self._outcome.levels

    def _judge_views(self, survey: Survey, error: float) -> None:
        signal = float(np.std(survey.slab.projections.array))
        if error**2 - survey.noise**2 > (0.15 * signal) ** 2:
            warn(
                f"{len(self.geometry)} views are too few for this object: a view that is left out "
                f"is foretold only to {error / signal:.0%}. Use more views."
            )
