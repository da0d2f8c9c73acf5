"""Binary tomography as a difference of convex functions (Wang 2016, section 3.3.3)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fewview.pipeline.runtime.pixelwise import dot, squared

from .descent import descend
from .normalised import Iterate, NormalisedProblem


@dataclass
class Energy:
    """Equation 3.44: |Au - q|² / 2 + α |grad u|² / 2 + β u·(1 - u) / 2."""

    unit: NormalisedProblem
    alpha: float
    beta: float

    def cost(self, u: np.ndarray) -> float:
        return self._cost(u, self.unit.residual(u), self.unit.D.laplacian(u))

    def cost_and_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        residual, laplacian = self.unit.residual(u), self.unit.D.laplacian(u)
        gradient = self.unit.back(residual) - self.alpha * laplacian + self.beta * (0.5 - u)
        return self._cost(u, residual, laplacian), gradient

    def _cost(self, u: np.ndarray, residual: np.ndarray, laplacian: np.ndarray) -> float:
        return (squared(residual) + dot(u, self.beta * (1 - u) - self.alpha * laplacian)) / 2


def convex_concave(
    unit: NormalisedProblem, u: np.ndarray, alpha: float, steps: int, growth: float
) -> Iterator[Iterate]:
    E = Energy(unit, alpha, beta=alpha / 10)  # small enough that the first problem is near convex
    bound = unit.curvature + 12 * alpha  # The Laplacian's eigenvalues are below 4 for each axis.
    while True:
        u, energy = descend(E, u.clip(0, 1), bound, steps, lambda u: u.clip(0, 1))
        yield u, {"energy": energy, "greyness": dot(u, 1 - u) / u.size}
        E.beta *= growth
