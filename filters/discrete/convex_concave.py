"""Binary tomography as a difference of convex functions (Wang 2016, section 3.3.3)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fewview.pipeline import Parameter, checks
from fewview.pipeline.runtime.pixelwise import dot, squared

from .base import FromTV, Iterate
from .descent import descend
from .unit import UnitProblem


@dataclass
class Energy:
    """Equation 3.44: |Au - q|² / 2 + α |grad u|² / 2 + β u·(1 - u) / 2."""

    unit: UnitProblem
    alpha: float
    beta: float

    def cost(self, u: np.ndarray) -> float:
        return self._cost(u, self.unit.residual(u), self.unit.laplacian(u))

    def cost_and_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        residual, laplacian = self.unit.residual(u), self.unit.laplacian(u)
        gradient = self.unit.back(residual) - self.alpha * laplacian + self.beta * (0.5 - u)
        return self._cost(u, residual, laplacian), gradient

    def _cost(self, u: np.ndarray, residual: np.ndarray, laplacian: np.ndarray) -> float:
        return (squared(residual) + dot(u, self.beta * (1 - u) - self.alpha * laplacian)) / 2


class ConvexConcave(FromTV):
    """Least squares, smoothness, and a concave term that grows until f is binary (Schüle 2005).

    A step of equations 3.50 and 3.51 is one of projected gradient; here it has momentum, and the
    linear term that 3.50 drops. Each iteration takes `inner_steps` of them and raises the concave
    weight by the factor `growth`, until the mean of u (1 - u) is below `tolerance`.

    The squared gradient is weighted as `smoothness` times the TV that goes with `mu`.
    """

    smoothness: Parameter[float] = Parameter(default=4.0, check=checks.positive, kw_only=True)
    inner_steps: Parameter[int] = Parameter(default=30, check=checks.at_least(1), kw_only=True)
    growth: Parameter[float] = Parameter(default=1.3, check=checks.positive, kw_only=True)
    iterations: Parameter[int] = Parameter(default=60, check=checks.at_least(1), kw_only=True)

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        return history[-1]["greyness"] <= self.tolerance

    def steps(self, unit: UnitProblem, start: np.ndarray | None) -> Iterator[Iterate]:
        u, alpha = self._tv_start(unit, start), self.smoothness * unit.tv_weight(float(self.mu))
        E = Energy(unit, alpha, beta=alpha / 10)
        while True:
            bound = unit.curvature + 12 * alpha
            u, energy = descend(E, u.clip(0, 1), bound, self.inner_steps, lambda u: u.clip(0, 1))
            yield u, {"energy": energy, "greyness": dot(u, 1 - u) / u.size}
            E.beta *= self.growth
