"""The `posterior` of a field in soft matter, seen through a `Scanner`."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...model.problem import Problem
from ...model.scanner import Scanner, spectra, views_of
from ...priors.base import Prior
from .posterior import Posterior, State


class ScannedPosterior(Posterior):
    """Paths, residuals, the noise's `variances` and the projected `background` are spectra."""

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        scanner: Scanner,
        background: np.ndarray,
        variances: np.ndarray,
    ) -> None:
        self.problem, self.prior, self.background = problem, prior, background
        self._variances, self.precision = variances, 1 / variances
        self.look_through(scanner)

    def look_through(self, scanner: Scanner) -> None:
        self.transfer, self.aligned = scanner.transfer, scanner.aligned(self.problem.measured)

    def at(self, z: np.ndarray) -> State:
        f = self.prior._synthesis(z)
        paths = spectra(self.problem.forward(f.values))
        residual = self.transfer * (f.scale * paths + self.background) - self.aligned
        weighted = residual * self.precision
        gradient = f.transpose(self.problem.back(views_of(self.transfer * weighted)))
        return State(f.values, paths, residual, weighted, gradient)

    def weigh(self, residual: np.ndarray) -> np.ndarray:
        return views_of(spectra(residual) * (self.transfer**2 * self.precision))

    def _power(self, values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(np.mean(spectra(values) ** 2, axis=0, dtype=float), (1, 2))

    def _add_variance(self, variance: np.ndarray) -> None:
        self.precision = (1 / (self._variances + self.transfer**2 * variance)).astype(np.float32)
