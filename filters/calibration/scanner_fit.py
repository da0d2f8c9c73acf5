"""Fitting a dense phase, the soft matter around it and the scanner's faults, all together.

    f = background + contrast × fraction

The fraction is sampled. Every few steps the scanner and the contrast take a step towards the latest
sample, and after each round the background is solved for by TV.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from fewview.pipeline import Image

from ..model.problem import Problem, with_data
from ..model.scanner import Scanner, spectra, views_of
from ..model.two_phase import TwoPhaseModel
from ..priors.level_set_field import local_mean
from ..solvers.field.sampler import DAMPED, THINNING, FieldSampler, upper_phase
from ..solvers.field.scanned import ScannedPosterior
from ..solvers.tv.pilot import Pilots
from . import scanner_steps as steps
from .levels import first_levels
from .likelihood import NARROWEST
from .mu import first_guess
from .two_phase import first_widths

_ROUND = 48  # steps; in the first third of them, the chain answers the last change
_TOLERANCE = 2e-2  # of the TV volumes
_SOFT = 0.4  # Soft matter stays under this fraction of the contrast, so that it hides no bone.
_FLATTER = 0.15  # Its mu is this fraction of the pilot's, so that it takes up no streaks.
# Pilots are smoother than bone. A field that is as smooth leaves misfits, which pass for faults.
_NARROWER = 0.5
_LEAST_TRANSFER = 0.05  # Deblurring for a pilot gives up where K is below this.


class ScannerFit(FieldSampler):
    """With a `known` model and scanner, the contrast, widths, blur and fringes are kept."""

    def __init__(
        self,
        problem: Problem,
        mu: float,
        seed: int,
        known: tuple[TwoPhaseModel, Scanner] | None = None,
    ) -> None:
        self.problem, self.mu, self._seed, self._is_known = problem, mu, seed, bool(known)
        self.scanner = known[1] if known else Scanner.perfect(problem.projections.shape)
        self._projected = self._drifted = np.zeros_like(problem.measured)
        self.background: Image | None = None
        pilot = Pilots((0, math.inf), _TOLERANCE)(self._corrected(0), mu).array
        low, high = first_levels(pilot)
        low = low or float(np.median(pilot.clip(max=_SOFT * high)))
        self.model = known[0] if known else TwoPhaseModel(low, max(high, 2 * low), 1.0, ())
        self._soft = Pilots((0, _SOFT * self.model.contrast), _TOLERANCE)
        self._start(pilot > self.model.low + self.model.contrast / 2)
        paths = spectra(problem.forward(self.fraction))
        self._solve_background(paths)
        left = self._predicted(paths) - self.scanner.aligned(problem.measured)
        self.noise, self.drift = steps.noise_and_drift(self.scanner, np.mean(left**2, axis=0) / 2)

    def posterior(self) -> ScannedPosterior:
        variances, prior = self.noise + self.drift, self.prior()
        posterior = ScannedPosterior(self.problem, prior, self.scanner, self._projected, variances)
        self._fit_step(posterior)
        return posterior

    def volume(self, fraction: np.ndarray) -> np.ndarray:
        assert self.background
        return self.background.array + self.model.contrast * fraction

    def improve(self, rounds: int, callback: Callable[[], None]) -> None:
        for _ in range(rounds if np.ptp(self.fraction) else 0):  # Air gives a chain no hold.
            self._round(DAMPED // 3 if self._is_fresh else DAMPED)
            callback()

    def refine(self, callback: Callable[[], None]) -> None:
        """Start again from TV of the corrected data: a chain seldom makes a trabecula anew."""
        contrast = self.model.contrast
        pilot = Pilots((0, contrast), _TOLERANCE / 2)(self._corrected(self._projected), self.mu)
        self._start(upper_phase(pilot.array, 0, contrast))
        self.improve(3, callback)

    @property
    def faults(self) -> list[str]:
        """In words, those that are large enough to misplace a boundary.

        Edges that are sharper than voxels can show pass for fringes of up to a third of a pixel.
        """
        sizes, sigma, contrast = self.sizes, self.model.sigma, self.model.contrast
        found = (
            (sizes["blur"], 0.4, "a blur of {:.1f} pixels"),
            (sizes["fringes"], 0.45, "fringes of {:.1f} pixels"),
            (sizes["wobble"], 0.12, "views that move by {:.1f} pixels"),
            (sizes["rings"] / sigma, 0.35, "rings of {:.1f} times the noise"),
            (sizes["drift"] / sigma, 0.35, "a beam that drifts by {:.1f} times the noise"),
            (self.model.low / contrast, 0.05, "soft matter at {:.0%} of the contrast"),
        )
        return [words.format(size) for size, least, words in found if size > least]

    @property
    def sizes(self) -> dict[str, Any]:
        """As `Calibration` holds them."""
        scanner = self.scanner
        return {
            "blur": scanner.blur,
            "fringes": scanner.fringes,
            "wobble": math.sqrt(scanner.shifts.var(axis=0).sum()),
            "rings": float(scanner.rings.std()),
            "drift": math.sqrt(self.drift.mean()),
        }

    def against_tv(self, held_out: Problem) -> tuple[float, float, float]:
        """The validation errors of TV and of two phases, and TV's top over the upper level."""
        free = Pilots((0, math.inf), _TOLERANCE)(self._corrected(0), self.mu).array
        top = float(ndimage.gaussian_filter(free, 1).max()) / self.model.high
        return self._error(held_out, free), self._error(held_out, self.volume(self.fraction)), top

    def _error(self, held_out: Problem, volume: np.ndarray) -> float:
        """The RMS by which other views are missed, once their own shifts and drift are fitted."""
        scanner, variances = self.scanner.for_views(len(held_out.geometry)), self.noise + self.drift
        predicted = scanner.transfer * spectra(held_out.forward(volume))
        for _ in range(6):
            residual = predicted - scanner.aligned(held_out.measured)
            scanner = steps.with_better_shifts(scanner, predicted, residual, 1 / variances)
        return math.sqrt(np.mean(np.square(residual * self.noise / variances, dtype=float)))

    def _start(self, phases: np.ndarray) -> None:
        if not self._is_known:
            widths = np.maximum(_NARROWER * np.array(first_widths(phases)), NARROWEST)
            self.model = replace(self.model, widths=tuple(widths.tolist()))
        self._start_at(phases, self._seed)
        self._is_fresh = True

    def _round(self, memory: int) -> None:
        posterior = self.posterior()
        kept: list[Any] = [0] * 4
        for count, state in enumerate(self.chain.run(posterior, _ROUND, memory)):
            if count % THINNING == THINNING - 1 and count >= _ROUND // 3:
                sums = state.values, state.paths, state.residual, np.mean(state.residual**2, axis=0)
                kept = [a + b for a, b in zip(kept, sums, strict=True)]
            if count % THINNING == THINNING - 1 and (count >= _ROUND // 3 or not self._is_fresh):
                self._follow(posterior, state.paths, state.residual)
        samples = (_ROUND - _ROUND // 3) // THINNING
        self.fraction, paths, residual, power = (total / samples for total in kept)
        self.noise, self.drift = steps.noise_and_drift(self.scanner, power)
        self._drifted = residual * (self.drift / (self.noise + self.drift))
        self.mean, self._is_fresh = local_mean(self.fraction, self.field.widths), False
        self.model = replace(self.model, sigma=math.sqrt(self.noise.mean()))
        if not self._is_known:  # Blur hides the noise, except at low frequencies.
            self.mu = 2 * first_guess(self.problem, math.sqrt(self.noise[0, 0]))
        self._solve_background(paths)

    def _follow(self, posterior: ScannedPosterior, paths: np.ndarray, residual: np.ndarray) -> None:
        """Move the scanner and the contrast towards one sample."""
        scanner, model, precision = self.scanner, self.model, posterior.precision
        predicted = self._predicted(paths)
        if not self._is_known:
            own = scanner.transfer * (model.contrast * paths)
            scanner, factor = steps.with_better_transfer(
                scanner, own, predicted, residual, precision
            )
            self.model = replace(model, high=model.low + factor * model.contrast)
            posterior.prior = self.prior()
        scanner = steps.with_better_rings(scanner, residual)
        scanner = steps.with_better_shifts(scanner, predicted, residual, precision)
        self.scanner = steps.pinned(scanner, self.problem.geometry.angles)
        posterior.look_through(self.scanner)

    def _solve_background(self, paths: np.ndarray) -> None:
        problem, model = self._corrected(self.model.contrast * paths), self.model
        self.background = self._soft(problem, _FLATTER * self.mu, self.background)
        self._projected = spectra(self.problem.forward(self.background))
        if not self._is_known and self.fraction.any():  # The lower level is that around the bone.
            low = float(np.average(self.background.array, weights=self.fraction))
            self.model = replace(model, low=low, high=low + model.contrast)

    def _predicted(self, paths: np.ndarray) -> np.ndarray:
        return self.scanner.transfer * (self.model.contrast * paths + self._projected)

    def _corrected(self, explained: np.ndarray | float) -> Problem:
        """The problem for what a perfect scanner would have seen beside the `explained` spectra."""
        K, aligned = self.scanner.transfer, self.scanner.aligned(self.problem.measured)
        left = (aligned + self._drifted - K * explained) * (K / (K * K + _LEAST_TRANSFER**2))
        return with_data(self.problem, views_of(left * (1 + _LEAST_TRANSFER**2)))
