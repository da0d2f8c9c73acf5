"""What can be learnt of a scan from a slab of it. Each part is worked out once, if asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from fewview.pipeline import Image

from ..field.fitting import Fit
from ..field.posterior import Model
from ..field.start import rough_levels, rough_phases, rough_widths
from ..model.problem import Problem
from . import weight
from .levels import fitted_levels
from .noise import EstimateNoise
from .two_phase import Calibration

POSITIVE = (0.0, math.inf)


@dataclass
class Survey:
    """What is given is kept, and the rest is estimated. `heard` is called now and then."""

    problem: Problem
    box: tuple[float, float] | None = POSITIVE
    levels: tuple[float, float] | None = None
    sigma: float | None = None
    width: float | None = None  # in mm
    beam_hardening: float | None = None
    seed: int = 0
    heard: Callable[[], None] = lambda: None

    @cached_property
    def slab(self) -> Problem:
        return self.problem.slab()

    @cached_property
    def noise(self) -> float:
        return self.sigma or EstimateNoise(self.problem.projections).update()

    def within(self, box: tuple[float, float]) -> Survey:
        """A survey of the same scan, for TV within another box."""
        return replace(self, box=box, sigma=self.noise)

    def mu(self, rule: str = "held-out") -> float:
        if rule.startswith("held-out"):
            folds = [(self._trials, self._parts[1])]
            folds += [(self._trials_on(used), held) for used, held in self.slab.folds()[1:]]
            valley = weight.by_held_out_views(folds)
            return self._mu_at(valley.smoothest if rule == "held-out" else valley.step)
        trials = self._trials_on(self.slab, 2e-4)
        return trials.mu(
            weight.by_morozov(trials, self.noise)
            if rule == "morozov"
            else weight.by_l_curve(trials)
        )

    @property
    def rough_mu(self) -> float:
        return self._mu_at(self._held_out.step)

    @cached_property
    def rough_volume(self) -> Image:
        """TV on the slab, from the views that are not held out."""
        return self._trials(round(self._held_out.step))

    @property
    def fit(self) -> Fit:
        """The two-phase model, learnt from the views that are not held out."""
        return self._calibrated[0]

    @property
    def errors(self) -> tuple[float, float]:
        """How far the held-out views are from those foretold by TV and by two phases, as RMS."""
        return math.sqrt(self._held_out.error), self._calibrated[1]

    @property
    def is_two_phase(self) -> bool:
        """Whether two phases foretell the held-out views about as well as TV's free grey levels."""
        free, two_phases = self.errors
        return two_phases <= 1.15 * free

    def grey_range(self) -> tuple[float, float]:
        """The two levels; or, if there are more, from air to a little over the densest matter."""
        if self.is_two_phase:
            return self.fit.model.low, self.fit.model.high
        return 0.0, 1.1 * float(self.rough_volume.array.max()) or 1.0

    def phases(self, count: int | None) -> tuple[float, ...]:
        """The levels of so many phases; or of two if the data bear that out, and else of three."""
        if count == 2 or (count is None and self.is_two_phase):
            return self.fit.model.low, self.fit.model.high
        return fitted_levels(self.slab, self.rough_volume, count or 3)

    def _widths_in_voxels(self) -> tuple[float, ...] | None:
        dx, dy, dz = self.problem.grid.spacing
        return None if self.width is None else (self.width / dz, self.width / dx, self.width / dy)

    def _first_model(self, volume: np.ndarray) -> Model:
        low, high = self.levels or rough_levels(volume)
        widths = self._widths_in_voxels() or rough_widths(rough_phases(volume, low, high))
        misfit = math.sqrt(np.mean(self._parts[0].residual(self.rough_volume) ** 2))
        sigma = self.sigma or max(
            self.noise, misfit, 0.3 * (high - low) * min(self.slab.grid.spacing)
        )
        p = np.maximum(self.slab.projections.array, 0, dtype=float)
        typical = float(np.sum(p**2) / (p.sum() or 1))
        return Model(low, high, sigma, tuple(widths), self.beam_hardening or 0.0, typical)

    @cached_property
    def _parts(self) -> tuple[Problem, Problem]:
        return self.slab.split()

    @cached_property
    def _trials(self) -> weight.Trials:
        return self._trials_on(self._parts[0])

    def _trials_on(self, views: Problem, tolerance: float = 2e-3) -> weight.Trials:
        def solve(problem: Problem, mu: float, initial: Image | None) -> Image:
            self.heard()
            return weight.rough_tv(problem, mu, self.box, tolerance, initial)

        return weight.Trials(views, weight.first_guess(views, self.noise), solve)

    def _mu_at(self, step: float) -> float:
        """The best multiple of the first guess carries over to another number of views."""
        return weight.first_guess(self.slab, self.noise) * 2**step

    @cached_property
    def _held_out(self) -> weight.Valley:
        return weight.by_held_out_views([(self._trials, self._parts[1])])

    @cached_property
    def _calibrated(self) -> tuple[Fit, float]:
        names = "levels", "sigma", "width", "beam_hardening"
        fixed = [name for name in names if getattr(self, name) is not None]
        volume = self.rough_volume.array.swapaxes(1, 2)
        calibration = Calibration(*self._parts, fixed, self.seed, self.heard)
        with threadpool_limits(1, "blas"):
            return calibration.run(self._first_model(volume), volume)
