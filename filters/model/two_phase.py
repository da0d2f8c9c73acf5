"""An object of two levels, measured by a beam that hardens."""

from dataclasses import dataclass

import numpy as np

from .problem import Problem, above, with_data


@dataclass(frozen=True)
class Beam:
    """What turns measured line integrals into ones that are proportional to the paths."""

    hardening: float = 0.0  # the a of p + a p²
    # The correction leaves this p as it is, so that levels stay those of the hardened beam.
    reference: float = 0.0
    air: float = 0.0  # what a ray through nothing measures

    def corrected(self, problem: Problem) -> Problem:
        if not (self.hardening or self.air):
            return problem
        return with_data(problem, self.linear(problem.projections.array))

    def linear(self, measured: np.ndarray) -> np.ndarray:
        p = measured - np.float32(self.air)
        return (p + np.float32(self.hardening) * p * p) * self._scale

    def slope(self, problem: Problem) -> np.ndarray:
        """How many times the correction magnifies an error in each line integral."""
        return self._scale * (1 + 2 * self.hardening * np.maximum(problem.projections.array, 0))

    @property
    def _scale(self) -> np.float32:
        return np.float32(1 / (1 + self.hardening * self.reference))


@dataclass(frozen=True)
class TwoPhaseModel:
    """f = low + (high - low) × the volume fraction of the upper phase in each voxel."""

    low: float
    high: float
    sigma: float
    widths: tuple[float, ...]  # of the random field, in voxels along (z, y, x)
    beam: Beam = Beam()
    core: float = 0.0  # by what fraction of the contrast the level rises below the surface

    @property
    def contrast(self) -> float:
        return self.high - self.low

    def volume(self, fraction: np.ndarray) -> np.ndarray:
        return self.low + self.contrast * fraction

    def excess(self, problem: Problem) -> Problem:
        """The problem for f - low."""
        return above(self.beam.corrected(problem), self.low)


def reference_integral(problem: Problem) -> float:
    """A typical line integral through the object: their mean, weighted by themselves."""
    p = np.maximum(problem.projections.array, 0, dtype=float)
    return float(np.sum(p**2) / (p.sum() or 1))
