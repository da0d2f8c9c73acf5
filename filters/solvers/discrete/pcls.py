"""The piecewise constant level set (Wang 2016, section 4.3.2)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fewview.pipeline.runtime.pixelwise import dot, squared

from .descent import descend
from .normalised import Iterate, NormalisedProblem


@dataclass
class Lagrangian:
    """Equation 4.24 over mu: |Aψ - q|² / 2 + w TV(ψ) + β |K|² / 2 + λ·K, with K = ψ (ψ - 1)."""

    unit: NormalisedProblem
    weight: float
    beta: float
    multiplier: np.ndarray

    def cost(self, psi: np.ndarray) -> float:
        return self._cost(psi * (psi - 1), self.unit.residual(psi), self.unit.D.steepness(psi))

    def cost_and_gradient(self, psi: np.ndarray) -> tuple[float, np.ndarray]:
        unit, K = self.unit, psi * (psi - 1)
        residual, steepness = unit.residual(psi), unit.D.steepness(psi)
        gradient = unit.back(residual) + self.weight * unit.D.tv_gradient(psi, steepness)
        gradient += (2 * psi - 1) * (self.beta * K + self.multiplier)
        return self._cost(K, residual, steepness), gradient

    def _cost(self, K: np.ndarray, residual: np.ndarray, steepness: np.ndarray) -> float:
        constraint = self.beta / 2 * squared(K) + dot(self.multiplier, K)
        return squared(residual) / 2 + self.weight * float(steepness.sum(dtype=float)) + constraint


def pcls(
    unit: NormalisedProblem, psi: np.ndarray, weight: float, steps: int, growth: float
) -> Iterator[Iterate]:
    L = Lagrangian(unit, weight, beta=weight, multiplier=np.zeros_like(psi))
    while True:
        # The TV term's part is a guess of the right order; `descend` raises it if need be.
        psi, lagrangian = descend(L, psi, unit.curvature + 100 * weight + L.beta, steps)
        K = psi * (psi - 1)
        yield psi, {"lagrangian": lagrangian, "greyness": float(abs(K).mean(dtype=float))}
        L.multiplier = L.multiplier + L.beta * K
        L.beta *= growth
