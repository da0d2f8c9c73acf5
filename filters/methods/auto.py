"""Choosing the method from the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fewview.geometry import Grid
from fewview.pipeline import Image, Parameter, checks
from fewview.pipeline.runtime import work

from ..calibration import faults
from ..calibration.calibrator import TWO_PHASE_MARGIN
from ..calibration.fault_search import FieldCalibrator, calibration_from
from ..calibration.forecast import work_of
from ..calibration.mu import RULES, weight_or_rule
from ..calibration.record import Calibration
from ..calibration.scanner_tv import FOUND_WITH_TV
from ..model.problem import Problem
from ..model.two_phase import Beam, reference_integral
from ..progress.stages import CHOOSING, SOLVING, TRIALS
from ..segmentation.phases import find_phases
from .field import FieldLevelSet, TwoPhaseReconstruction
from .forecast import TO_CONVERGE
from .judging import judge_tv
from .tv import TVBoxADMM

_TV_OVER_SAMPLING = 0.2  # about the ratio of their work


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
        work.begin(TRIALS)
        work.expect({SOLVING: work_of(TO_CONVERGE, problem)})
        tvbox, _, found = self._tvbox(problem, source)
        tvbox.truth = truth if problem.grid == self.grid else None
        solved = tvbox.update()
        self._adopt(tvbox, found)
        volume = self._cropped(solved)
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
        tvbox.scanner = self._scanner_for_tv(known)
        tvbox = tvbox(projector=self.projector, ray_weights=self.ray_weights)
        return tvbox._memory(stack, grid) + 4 * stack.count  # that of a corrected beam

    def _choose(self, problem: Problem) -> Calibration | FieldCalibrator:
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
        else:
            return self._choose_by_validation(source)
        return source

    def _choose_by_validation(self, calibrator: FieldCalibrator) -> Calibration | FieldCalibrator:
        search = calibrator._faults
        fit = search.fit
        work.begin(CHOOSING)
        work.revise(SOLVING, _TV_OVER_SAMPLING if search.is_hopeless else 1)
        if fit and search.is_two_phase:
            found = calibration_from(fit)
            self._choice = "field", f"The data bear out two phases{_with(found, search.error)}"
            return calibrator
        if (found_by_tv := search.with_tv) and self._beats_two_phases(calibrator, found_by_tv):
            error = found_by_tv.validation_error or 0.0
            self._choice = "tvbox", f"The object is not of two phases{_with(found_by_tv, error)}"
            judge_tv(calibrator, found_by_tv)
            return replace(found_by_tv, sigma=None)
        search.fit = fit = None
        free, two = calibrator.errors
        evidence = f"held-out views are off by {two:.3g} with two levels and {free:.3g} with any."
        if calibrator.is_two_phase:
            self._choice = "field", f"The data bear out two phases: {evidence}"
            return calibrator
        self._choice = "tvbox", f"The object is not of two phases: {evidence}"
        judge_tv(calibrator)
        return self._grey_levels(calibrator)

    def _beats_two_phases(self, calibrator: FieldCalibrator, found_by_tv: Calibration) -> bool:
        """The plain field is not tried where the fit through the scanner has shown more phases."""
        error = found_by_tv.validation_error or 0.0
        return (
            bool(calibrator._faults.fit)
            or calibrator._faults.plain_error() > TWO_PHASE_MARGIN * error
        )

    def _field(self) -> FieldLevelSet:
        settings = {n: v for n, v in self.parameters.items() if n in FieldLevelSet._fields}
        return self._followed(FieldLevelSet(self.projections, **settings))

    def _grey_levels(self, calibrator: FieldCalibrator) -> Calibration | FieldCalibrator:
        """The pilots give TVbox its box and mu, unless they lacked a correction or the levels."""
        if self.levels or self.beam_hardening:
            return calibrator
        found = Calibration(sigma=calibrator.noise, validation_error=calibrator._tv_error)
        return replace(found, box=calibrator.grey_range(), mu=calibrator.mu())

    def _tvbox(
        self, problem: Problem, source: Calibration | FieldCalibrator
    ) -> tuple[TVBoxADMM, Problem, dict[str, Any]]:
        """That candidate; the problem that it solves; and the values that it does not know of."""
        known = source if isinstance(source, Calibration) else self.calibration
        found = {"sigma": source.noise if isinstance(source, FieldCalibrator) else known.sigma}
        if hardening := known.beam_hardening:
            reference = known.reference_integral or reference_integral(problem)
            problem = Beam(hardening, reference).corrected(problem)
            found |= {"beam_hardening": hardening, "reference_integral": reference}
        box = known.box or (known.levels and (known.levels[0], known.levels[-1]))
        tvbox = TVBoxADMM(problem.projections, self.geometry, problem.grid, known.mu or RULES[0])
        tvbox = tvbox(box=box, sigma=known.sigma or None, iterations=self.iterations)
        tvbox = tvbox(projector=self.projector, ray_weights=problem.weights)
        tvbox.scanner = self._scanner_for_tv(known)
        found |= {"validation_error": known.validation_error} if known.validation_error else {}
        return self._followed(tvbox), problem, found | {"levels": known.levels}

    def _scanner_for_tv(self, known: Calibration) -> Any:
        """Terms that the user has not named are estimated only if they were found to help."""
        if not known._has_faults:
            return self.scanner
        return replace(self._terms, free=self._terms.free & FOUND_WITH_TV).setting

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


def _with(found: Calibration, error: float) -> str:
    """The end of a reason that names a scanner's faults."""
    named = f", with {', '.join(words)}" if (words := faults.in_words(found)) else ""
    return f"{named}. Held-out views are off by {error:.3g}, against a noise of {found.sigma:.3g}."
