"""Choosing the method from the data."""

from __future__ import annotations

import numpy as np

from fewview.geometry.errors import warn
from fewview.pipeline import Image, Parameter, checks

from ..estimation.survey import Survey
from .field import FieldLevelSet
from .support import extract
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
        survey = self._survey(self.begin(projections))
        if self.mu or self.box or len(self.levels or ()) > 2:
            self._choice = "tvbox", "mu, a box or more than two levels were given."
            return self._by_tvbox(survey, self.box or survey.levels, truth)
        if not projections.array.any():
            self._choice = "tvbox", "The projections are blank."
            return self._by_tvbox(survey, (0.0, 1.0), truth)
        free, two_phases = survey.errors
        evidence = (
            f"held-out views are off by {two_phases:.3g} with two levels and {free:.3g} with any."
        )
        if survey.is_two_phase:
            self._choice = "field", f"The data bear out two phases: {evidence}"
            return self._sample(survey, truth)
        self._choice = "tvbox", f"The object is not of two phases: {evidence}"
        self._judge_views(survey, free)
        return self._by_tvbox(survey, survey.levels or survey.grey_range(), truth)

    def _by_tvbox(
        self, survey: Survey, box: tuple[float, float] | None, truth: Image | None
    ) -> Image:
        problem, outcome = survey.problem, self._outcome
        mu = self.mu or ("held-out" if self.box or self.levels else survey.mu())
        solver = TVBoxADMM(
            problem.projections, problem.geometry, problem.grid, mu, box, sigma=self.sigma
        )
        solver.iterations = self.iterations or solver.iterations
        if truth and problem.grid == self.grid:
            solver.truth = truth
        solver.observe(lambda e: self.notify(e.kind, e.progress, e.values), "progress", "iteration")
        volume = solver.update()
        outcome.history, outcome.converged = list(solver.history), solver.converged
        outcome.estimates = {"mu": mu, "box": box, "sigma": survey.noise} | solver.estimates
        outcome.levels = self.levels
        return extract(volume, self.grid)

    def _judge_views(self, survey: Survey, error: float) -> None:
        signal = float(np.std(survey.slab.projections.array))
        if error**2 - survey.noise**2 > (0.15 * signal) ** 2:
            warn(
                f"{len(self.geometry)} views are too few for this object: a view that is left out "
                f"is foretold only to {error / signal:.0%}. Use more views."
            )
