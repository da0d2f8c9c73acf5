"""Fitting the two-phase model to some views, and testing it on others."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ..field.fitting import Fit
from ..field.posterior import Model, Rays
from ..field.start import NARROWEST
from ..model.problem import Problem

# With fewer cosines than this, the gradient in the widths is mostly noise.
_FEW_COSINES = 2000


class Calibration:
    def __init__(
        self,
        used: Problem,
        held_out: Problem,
        fixed: Collection[str],
        seed: int,
        heard: Callable[[], None],
    ) -> None:
        self._rays = Rays(used.projections, used.geometry, used.grid)
        self._held_out = Rays(held_out.projections, held_out.geometry, held_out.grid)
        self._fixed, self._seed, self._heard = fixed, seed, heard
        affordable = 1.7e10 / used.work
        # In a shorter round, the chain is still answering the change made after the last.
        self._steps = int(np.clip(affordable / 10, 48, 90))
        self._rounds = int(np.clip(affordable / self._steps, 6, 10))
        self._tries_widths = affordable > 300

    def run(self, model: Model, volume: np.ndarray) -> tuple[Fit, float]:
        """The best fit from this start, and its RMS error on the held-out views."""
        fit, misfit = self._fitted(model, volume, self._rounds, self._fixed)
        if "width" not in self._fixed and self._tries_widths:
            widened = self._widened(fit, misfit)
            fit = self._narrowed(fit) if widened is fit else widened
        return fit, self._error(fit)

    def _widened(self, fit: Fit, misfit: float) -> Fit:
        """Of two simple models whose samples fit alike, the smoother is the likelier."""
        voxels = np.array(self._rays.voxels)
        while fit.cosines < _FEW_COSINES:
            width = 1.6 * math.exp(np.mean(np.log(fit.model.widths)[voxels > 1]))
            if width > 0.4 * voxels.max():
                break
            wider, its_misfit = self._refitted(fit, (width,) * 3)
            if its_misfit > misfit + 20 * fit.model.sigma**2:
                break
            fit = wider
        return fit

    def _narrowed(self, fit: Fit) -> Fit:
        """With little noise, the likelihood takes detail that the field lacks for more noise."""
        while min(fit.model.widths) > NARROWEST:
            widths = np.maximum(0.75 * np.array(fit.model.widths), NARROWEST)
            narrower, _ = self._refitted(fit, tuple(widths.tolist()))
            if self._error(narrower) > 0.98 * self._error(fit):
                break
            fit = narrower
        return fit

    def _refitted(self, fit: Fit, widths: tuple[float, ...]) -> tuple[Fit, float]:
        model = replace(fit.model, widths=widths)
        volume = model.low + (model.high - model.low) * fit.share
        return self._fitted(model, volume, 2, (*self._fixed, "width", "levels"))

    def _fitted(
        self, model: Model, volume: np.ndarray, rounds: int, fixed: Collection[str]
    ) -> tuple[Fit, float]:
        """The fit, and the mean sum of squares that its samples leave."""
        fit, squares = Fit(self._rays, model, volume, self._seed), []
        fit.settle(self._steps)
        for _ in range(rounds):
            fit.learn(self._steps, fixed)
            self._heard()
        fit.average(
            2 * self._steps, 1, lambda s: squares.append(np.sum(s.residual**2, dtype=float))
        )
        return fit, float(np.mean(squares))

    def _error(self, fit: Fit) -> float:
        rays, model = self._held_out, fit.model
        residual = (model.high - model.low) * rays.forward(fit.share) - rays.of_upper_phase(model)
        # In the units of the measurements again.
        residual /= rays.scale(model) * (1 + 2 * model.hardening * np.maximum(rays.measured, 0))
        return math.sqrt(np.mean(residual**2, dtype=float))
