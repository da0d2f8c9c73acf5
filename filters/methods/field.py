"""The random-field level set."""

from __future__ import annotations

import itertools
from dataclasses import astuple, replace
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from fewview.geometry import Grid
from fewview.geometry.errors import InputError, warn
from fewview.geometry.field_of_view import angular_gaps
from fewview.pipeline import Image, Parameter, checks

from ..calibration.calibrator import Survey
from ..calibration.weight import rough_tv
from ..field.fitting import Fit
from ..field.posterior import Model, Rays, State
from ..model.problem import Problem
from ..model.support import extract
from ..projection.arrays import as_image
from .base import ModelBasedReconstruction, require_two_levels

_RECORD_EVERY = 10
# A result is doubtful when its expected errors reach this share of the smaller phase.
_DOUBTFUL = 0.25
_NARROW_ARC = 60


class FieldLevelSet(ModelBasedReconstruction):
    """A two-phase object, as a cut through a smooth Gaussian random field.

    The output is the mean of the volumes that could have given the projections, which are sampled
    for `iterations` steps. After an update, `probability` is each voxel's of being the upper phase.

    What is not given is learnt from the data: the two `levels`, the noise `sigma`, the field's
    `width` in mm (along each axis), and the `beam_hardening` of `EstimateBeamHardening`.
    """

    levels: Parameter[tuple[float, ...] | None] = Parameter(
        default=None, check=checks.levels, kw_only=True
    )
    sigma: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    width: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    beam_hardening: Parameter[float | None] = Parameter(
        default=None, check=checks.non_negative, kw_only=True
    )
    iterations: Parameter[int | None] = Parameter(
        default=None, check=checks.at_least(1), kw_only=True
    )
    seed: Parameter[int] = Parameter(default=0, check=checks.at_least(0), kw_only=True)

    # Set by `shared_settings`: the mu of the rough start, then the fields of the model.
    learnt: Parameter[tuple[Any, ...] | None] = Parameter(default=None, kw_only=True)

    overlap = 6
    _two_levels_only: ClassVar[bool] = True
    _probability = None  # type: Image | None

    @property
    def probability(self) -> Image | None:
        return self._probability

    def validate(self) -> None:
        super().validate()
        if self._two_levels_only:
            require_two_levels(self, self.levels)

    def compute(self, projections: Image, truth: Image | None) -> Image:
        problem = self.begin(projections)
        if self.learnt:
            return self._sample(problem, self._started(problem, self.learnt), truth)
        return self._by_field(self._survey(problem), truth)

    def shared_settings(self, sample: Problem, whole: Grid) -> dict[str, Any]:
        super().shared_settings(sample, whole)
        return self._field_settings(self._survey(sample), whole)

    def _field_settings(self, survey: Survey, whole: Grid) -> dict[str, Any]:
        steps = self._steps(replace(survey.problem, grid=whole))
        return {"learnt": self._learn(survey), "iterations": steps}

    def _survey(self, problem: Problem) -> Survey:
        self._probability = None
        # Views within a narrow arc foretell each other well, so no other check would notice.
        arc = 180 - angular_gaps(self.geometry.angles, 180)[1].max()
        if arc < _NARROW_ARC and not self.geometry.is_tilted:
            warn(
                f"The views span only {arc:.0f}°, so boundaries that face other ways are guessed. "
                "Do not rely on the result; scan a wider arc."
            )
        return Survey(
            problem,
            levels=(self.levels[0], self.levels[-1]) if self.levels else None,
            sigma=self.sigma,
            width=self.width,
            beam_hardening=self.beam_hardening,
            seed=self.seed,
            heard=lambda: self.notify("progress"),
        )

    def _learn(self, survey: Survey) -> tuple[Any, ...]:
        if not survey.problem.projections.array.any():
            raise InputError("The projections are blank, so they show no two phases.")
        model = survey.fit.model
        widths = np.array(model.widths)[[1, 2, 0]] * self.grid.spacing
        self._outcome.levels = model.low, model.high
        self._outcome.estimates |= {
            "levels": (model.low, model.high),
            "sigma": model.sigma,
            "width": tuple(widths.tolist()),
            "beam_hardening": model.hardening,
            "air_offset": model.air,
        }
        # Samples that are stuck on a wrong object agree with each other, but not with new views.
        if survey.errors[1] > 2 * max(model.sigma, survey.noise):
            warn(
                f"{len(self.geometry)} views are too few for this object: a view that is left out "
                f"is missed by {survey.errors[1]:.3g}, against a noise of {model.sigma:.3g}. "
                "The probabilities are too sure; use more views."
            )
        return survey.rough_mu, *astuple(model)

    def _by_field(self, survey: Survey, truth: Image | None) -> Image:
        problem, learnt = survey.problem, self._learn(survey)
        if survey.slab is not problem:
            return self._sample(problem, self._started(problem, learnt), truth)
        survey.fit.rays = Rays(**vars(problem))
        return self._sample(problem, survey.fit, truth)

    def _started(self, problem: Problem, learnt: tuple[Any, ...]) -> Fit:
        model, rays = Model(*learnt[1:]), Rays(**vars(problem))
        rough = rough_tv(problem, learnt[0], (model.low, model.high), 1.5e-2)
        with threadpool_limits(1, "blas"):
            return Fit(rays, model, rough.array.swapaxes(1, 2), self.seed)

    def _steps(self, problem: Problem) -> int:
        """The mean improves slowly but without end, so the length follows what a step costs."""
        return self.iterations or int(np.clip(1.7e10 / problem.work, 120, 1000))

    def _sample(self, problem: Problem, fit: Fit, truth: Image | None) -> Image:
        model, steps, counter = fit.model, self._steps(problem), itertools.count(1)
        settling = int(np.clip(steps // 6, 64, 160))

        def on_grid(values: np.ndarray) -> Image:
            return extract(as_image(values, problem.grid), self.grid)

        def volume(share: np.ndarray) -> Image:
            return on_grid(model.low + (model.high - model.low) * share)

        def watch(state: State) -> None:
            if (step := next(counter)) % _RECORD_EVERY == 0:
                record = {"iteration": step, "residual": float(np.linalg.norm(state.residual))}
                record |= self.scores(volume(state.share), truth) if truth else {}
                self._outcome.history.append(record)
                self.notify("iteration", step / (settling + steps), record)

        if not np.ptp(fit.share):  # With no boundary, as in air, nothing limits the chain's step.
            self._probability, self._outcome.converged = on_grid(fit.share), True
            self._outcome.estimates["expected_mr"] = 0.0
            return volume(fit.share)
        with threadpool_limits(1, "blas"):
            fit.settle(settling, watch)
            # Two chains explore more than one twice as fast; large volumes share out each step.
            probability = fit.average(steps, 2 if problem.grid.count < 4e6 else 1, watch)
        self._probability = on_grid(probability)
        self._conclude(self._probability.array)
        return volume(fit.share)

    def _conclude(self, probability: np.ndarray) -> None:
        outcome, fraction = self._outcome, float(probability.mean(dtype=float))
        wrong = float(np.minimum(probability, 1 - probability).mean(dtype=float))
        outcome.estimates["expected_mr"] = 100 * wrong
        # A chain at rest no longer improves its fit.
        residuals = [record["residual"] for record in outcome.history[len(outcome.history) // 2 :]]
        earlier, later = map(np.mean, np.array_split(residuals, 2))
        outcome.converged = bool(later > 0.95 * earlier or later == 0)
        if wrong > max(_DOUBTFUL * min(fraction, 1 - fraction), 1e-3 * bool(self.learnt)):
            warn(
                f"{len(self.geometry)} views are too few for this object and noise: about "
                f"{wrong:.1%} of the voxels are expected to be wrong, and it fills {fraction:.1%}. "
                "Do not rely on fine structure; use more views."
            )
