"""The piecewise constant level set (Wang 2016, section 4.3.2)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fewview.pipeline import Parameter, checks
from fewview.pipeline.runtime.pixelwise import dot, squared

from .base import FromTV, Iterate
from .descent import descend
from .unit import UnitProblem


@dataclass
class Lagrangian:
    """Equation 4.24 over mu: |Aψ - q|² / 2 + w TV(ψ) + β |K|² / 2 + λ·K, with K = ψ (ψ - 1)."""

    unit: UnitProblem
    weight: float
    beta: float
    multiplier: np.ndarray

    def cost(self, psi: np.ndarray) -> float:
        return self._cost(psi * (psi - 1), self.unit.residual(psi), self.unit.steepness(psi))

    def cost_and_gradient(self, psi: np.ndarray) -> tuple[float, np.ndarray]:
        unit, K = self.unit, psi * (psi - 1)
        residual, steepness = unit.residual(psi), unit.steepness(psi)
        gradient = unit.back(residual) + self.weight * unit.tv_gradient(psi, steepness)
        gradient += (2 * psi - 1) * (self.beta * K + self.multiplier)
        return self._cost(K, residual, steepness), gradient

    def _cost(self, K: np.ndarray, residual: np.ndarray, steepness: np.ndarray) -> float:
        constraint = self.beta / 2 * squared(K) + dot(self.multiplier, K)
        return squared(residual) / 2 + self.weight * float(steepness.sum(dtype=float)) + constraint


class PiecewiseConstantLevelSet(FromTV):
    """Minimise mu/2 |Rf - p|² + TV(f) over binary f, by an augmented Lagrangian.

    Each iteration takes `inner_steps` down the Lagrangian, moves the multiplier, and raises the
    penalty by the factor `growth`, until the mean of |K| is below `tolerance`. Unlike the thesis's
    equations 4.26 to 4.28, TV enters as minus a divergence, steps have a size, and λ ascends.
    """

    inner_steps: Parameter[int] = Parameter(default=20, check=checks.at_least(1), kw_only=True)
    growth: Parameter[float] = Parameter(default=1.3, check=checks.positive, kw_only=True)
    iterations: Parameter[int] = Parameter(default=60, check=checks.at_least(1), kw_only=True)
    tolerance: Parameter[float] = Parameter(default=1e-3, check=checks.non_negative, kw_only=True)

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        return history[-1]["greyness"] <= self.tolerance

    def steps(self, unit: UnitProblem, start: np.ndarray | None) -> Iterator[Iterate]:
        psi, weight = self._tv_start(unit, start), unit.tv_weight(float(self.mu))
        L = Lagrangian(unit, weight, beta=weight, multiplier=np.zeros_like(psi))
        while True:
            curvature = unit.curvature + 100 * weight + L.beta
            psi, lagrangian = descend(L, psi, curvature, self.inner_steps)
            K = psi * (psi - 1)
            yield psi, {"lagrangian": lagrangian, "greyness": float(abs(K).mean(dtype=float))}
            L.multiplier = L.multiplier + L.beta * K
            L.beta *= self.growth
