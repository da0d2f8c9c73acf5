"""Choosing the method from the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fewview.geometry import Grid
from fewview.geometry.errors import warn
from fewview.pipeline import Image, Parameter, checks

from ..calibration.calibrator import Calibrator
from ..calibration.mu import RULES, weight_or_rule
from ..calibration.record import Calibration, calibration_of
from ..model.problem import Problem
from ..model.support import extract
from ..model.two_phase import Beam, reference_integral
from ..segmentation.phases import find_phases
from .field import FieldLevelSet, TwoPhaseReconstruction
from .tv import TVBoxADMM

# Views are too few for TV if it misses held-out ones, beyond the noise, by this fraction of their
# spread. It is empirical.
_POOR_PREDICTION = 0.15


class AutoReconstruction(TwoPhaseReconstruction):
    """`FieldLevelSet` where the data bear out two phases, and `TVBoxADMM` where they do not.

    Both are fitted to nine tenths of the views of a slab, and must predict the rest. Giving `mu`,
    `box`, or more than two `levels` chooses TVbox. After an update, `threshold` cuts out the
    densest phase, and `thresholds` part all that TVbox's volume shows.

    Parameters
    ----------
    mu : float or str, optional
        TVbox's weight of the data, per mm; or the name of one of the rules of `EstimateMu`.
    box : (float, float), optional
        TVbox's least and greatest attenuation, per mm.

    Returns
    -------
    Image
        The attenuation per mm, on `grid`.

    Examples
    --------
    >>> from fewview import filters
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> bone = filters.TrabecularPhantom(Grid((32, 1, 32)), pore_size=16)
    >>> geometry = ConeBeamGeometry.parallel(views=16)
    >>> sinogram = filters.ForwardProjector(bone, geometry, Grid((48, 1)))
    >>> auto = filters.AutoReconstruction(filters.GaussianNoise(sinogram, 0.5), geometry, bone.grid)
    >>> volume = auto.update()
    >>> auto.method, round(auto.calibration.levels[1], 1)
    ('field', 1.0)
    """

    mu: Parameter[float | str | None] = Parameter(default=None, check=weight_or_rule, kw_only=True)
    box: Parameter[tuple[float, float] | None] = Parameter(
        default=None, check=checks.interval, kw_only=True
    )

    _choice = (None, None)  # type: tuple[str | None, str | None]

    @property
    def method(self) -> str | None:
        """After an update, "field" or "tvbox"."""
        return self._choice[0]

    @property
    def reason(self) -> str | None:
        """Why that method was chosen, as a sentence."""
        return self._choice[1]

    def compute(self, projections: Image, truth: Image | None) -> Image:
        problem, self._probability = self.begin(projections), None
        source = self._choose(problem)
        if self.method == "field":
            field = self._field()
            volume, self._probability = field._solve(problem, source, truth), field.probability
            self._outcome = field._outcome
            return volume
        tvbox, _, found = self._tvbox(problem, source)
        tvbox.truth = truth if problem.grid == self.grid else None
        volume = extract(tvbox.update(), self.grid)
        self._adopt(tvbox, found)
        if not self._outcome.levels:
            self._outcome.phases = find_phases(volume)
        return volume

    def shared_settings(self, sample: Problem, whole: Grid) -> dict[str, Any]:
        source = self._choose(sample)
        if self.method == "field":
            field = self._field()
            self._outcome = field._outcome
            return field._settings(sample, source, whole)
        tvbox, corrected, found = self._tvbox(sample, source)
        tvbox.shared_settings(corrected, whole)
        self._adopt(tvbox, found)
        return {"calibrated": self.calibration.to_dict(), "mu": self.calibration.mu}

    def _memory(self, stack: Grid, grid: Grid) -> int:
        known = self._known()
        if not (known and known.mu and known.box):
            return super()._memory(stack, grid)
        tvbox = TVBoxADMM(self.projections, self.geometry, grid, known.mu, known.box)
        tvbox = tvbox(projector=self.projector, ray_weights=self.ray_weights)
        return tvbox._memory(stack, grid) + 4 * stack.count  # that of a corrected beam

    def _choose(self, problem: Problem) -> Calibration | Calibrator:
        """Set `method` and `reason`. Gives what is known of the scan, or what can estimate it."""
        source = self._known() or self._field_calibrator(problem)
        if self.mu or self.box or len(self.levels or ()) > 2:
            self._choice = "tvbox", "mu, a box or more than two levels were given."
        elif isinstance(source, Calibration):
            method = "tvbox" if source.mu or source.box else "field"
            self._choice = method, "A calibration of that method was given."
        elif not problem.measured.any():
            self._choice = "tvbox", "The projections are blank."
            return Calibration(box=(0.0, 1.0))
        elif through_faults := source._through_faults():
            fit, error = through_faults
            reason = (
                f"The data bear out two phases, with {', '.join(fit.faults)}: held-out views are "
                f"off by {error:.3g} with these and {min(source.errors):.3g} without."
            )
            self._choice = "field", reason
            return replace(calibration_of(fit.model, fit.mu, self.grid), **fit.sizes)
        else:
            free, two = source.errors
            evidence = (
                f"held-out views are off by {two:.3g} with two levels and {free:.3g} with any."
            )
            self._choice = "field", f"The data bear out two phases: {evidence}"
            if not source.is_two_phase:
                self._choice = "tvbox", f"The object is not of two phases: {evidence}"
                self._judge_views(source, free)
                return self._grey_levels(source)
        return source

    def _field(self) -> FieldLevelSet:
        settings = {n: v for n, v in self.parameters.items() if n in FieldLevelSet._fields}
        return self._followed(FieldLevelSet(self.projections, **settings))

    def _grey_levels(self, calibrator: Calibrator) -> Calibration | Calibrator:
        """The pilots give TVbox its box and mu, unless they lacked a correction or the levels."""
        if self.levels or self.beam_hardening:
            return calibrator
        return Calibration(box=calibrator.grey_range(), mu=calibrator.mu(), sigma=calibrator.noise)

    def _tvbox(
        self, problem: Problem, source: Calibration | Calibrator
    ) -> tuple[TVBoxADMM, Problem, dict[str, Any]]:
        """That candidate; the problem that it solves; and the values that it does not know of."""
        known = source if isinstance(source, Calibration) else self.calibration
        found = {"sigma": source.noise if isinstance(source, Calibrator) else known.sigma}
        if hardening := known.beam_hardening:
            reference = known.reference_integral or reference_integral(problem)
            problem = Beam(hardening, reference).corrected(problem)
            found |= {"beam_hardening": hardening, "reference_integral": reference}
        box = known.box or (known.levels and (known.levels[0], known.levels[-1]))
        tvbox = TVBoxADMM(problem.projections, self.geometry, problem.grid, known.mu or RULES[0])
        tvbox = tvbox(box=box, sigma=known.sigma or None, iterations=self.iterations)
        tvbox = tvbox(projector=self.projector, ray_weights=problem.weights)
        return self._followed(tvbox), problem, found | {"levels": known.levels}

    def _followed(self, candidate: Any) -> Any:
        candidate.observe(
            lambda e: self.notify(e.kind, e.progress, e.values), "progress", "iteration"
        )
        return candidate

    def _adopt(self, tvbox: TVBoxADMM, found: dict[str, Any]) -> None:
        levels = found.pop("levels") or tvbox._outcome.levels
        estimates = {"mu": tvbox.mu, "box": tvbox.box} | found | tvbox.estimates
        estimates |= {"levels": levels} if levels else {}
        self._outcome = replace(tvbox._outcome, estimates=estimates, levels=levels)

    def _judge_views(self, calibrator: Calibrator, error: float) -> None:
        signal = float(np.std(calibrator.slab.measured))
        if error**2 - calibrator.noise**2 > (_POOR_PREDICTION * signal) ** 2:
            warn(
                f"{len(self.geometry)} views are too few for this object: a view that is left out "
                f"is predicted only to {error / signal:.0%}. Use more views."
            )
