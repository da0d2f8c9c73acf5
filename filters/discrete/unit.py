"""A problem without units, so that a method behaves alike at any physical scale."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fewview.pipeline import Image
from fewview.pipeline.runtime.pixelwise import squared

from ..model.problem import Problem
from ..operators.differences import Neighbours
from ..projection.arrays import ScanArrays, as_image, in_memory_order

# |grad u| is rounded off below this, so that it has a derivative.
_ROUNDING = 0.03


class UnitProblem(Neighbours):
    """Find u, from 0 at the lowest level to 1 at the highest, so that Au - q is noise of size 1.

    Arrays are [z, x, y] and [view, u, v].
    """

    def __init__(self, problem: Problem, levels: Sequence[float], sigma: float) -> None:
        super().__init__(problem.grid.spacing)
        self.problem, self.sigma, self.grid = problem, sigma, problem.grid
        self.low, self.contrast = levels[0], levels[-1] - levels[0]
        self.levels = (np.array(levels, np.float32) - self.low) / self.contrast
        self._scan = ScanArrays(**vars(problem))
        self.shape, self.gain = self._scan.voxels, self.contrast / sigma
        self.q = (self._scan.measured - self.low * self._scan.lengths) / sigma

    def forward(self, u: np.ndarray) -> np.ndarray:
        return self.gain * self._scan.forward(u)

    def back(self, lines: np.ndarray) -> np.ndarray:
        return self._scan.back(self.gain * lines)

    def residual(self, u: np.ndarray) -> np.ndarray:
        return self.forward(u) - self.q

    def misfit(self, u: np.ndarray) -> float:
        """The RMS of the residual, which is 1 at the level of the noise."""
        return math.sqrt(squared(self.residual(u)) / self.q.size)

    @cached_property
    def curvature(self) -> float:
        """A bound on the eigenvalues of AᵀA, whose entries are positive: its largest row sum."""
        return float(self.back(self.forward(np.ones(self.shape, np.float32))).max())

    def tv_weight(self, mu: float) -> float:
        """What TV(u) counts for against |Au - q|² / 2, if TV(f) counts for 1 against mu."""
        return self.contrast / (mu * self.sigma**2)

    def steepness(self, u: np.ndarray) -> np.ndarray:
        """|grad u|, rounded off. Its sum is TV(u)."""
        slopes = self.gradient(u)
        return np.sqrt(np.einsum("i...,i...", slopes, slopes) + _ROUNDING**2)

    def tv_gradient(self, u: np.ndarray, steepness: np.ndarray) -> np.ndarray:
        return -self.divergence(self.gradient(u) / steepness)

    def volume(self, u: np.ndarray) -> Image:
        return as_image(self.low + self.contrast * np.clip(u, 0, 1, dtype=np.float32), self.grid)

    def share(self, volume: Image) -> np.ndarray:
        """The reverse of `volume`."""
        return (in_memory_order(volume) - self.low) / self.contrast
