"""The functional of the level-set methods, and its Gauss-Newton step (Wang 2016, 4.3.1 and 7.2).

    u = Σ_k (level_k - level_k-1) H(θ_1) ... H(θ_k)
    E = |Au - q|² / 2 + Σ_k β1 TV(H(θ_k)) + β2 (|θ_k|² / L² + |grad θ_k|²) / 2

For two levels u = H(θ). For three it is equation 7.1, with the spare phase at the lowest level.
L is the volume's width, so the H1 norm is that of the unit square. θ is in units of the width of
H, which only rescales β2; the thesis's ε is left as the overshoot.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from fewview.pipeline.runtime.pixelwise import dot, squared

from ...priors.level_set_field import signed_distance
from .normalised import Iterate, NormalisedProblem

# H is flat beyond this distance, and the H1 term would only penalise a θ that went on rising.
_REACH = 2.0


@dataclass
class LevelSetEnergy:
    """θ is an array [level set, z, x, y]."""

    unit: NormalisedProblem
    h1_weight: float
    tv_weight: float = 0.0
    overshoot: float = 0.03

    def heaviside(self, theta: np.ndarray) -> np.ndarray:
        """Equation 4.16."""
        return (0.5 + self.overshoot) * (special.erf(theta) + 1) - self.overshoot

    def dirac(self, theta: np.ndarray) -> np.ndarray:
        return (1 + 2 * self.overshoot) / math.sqrt(math.pi) * np.exp(-np.minimum(theta**2, 30))

    def normalised(self, theta: np.ndarray) -> np.ndarray:
        return self._nested(self.heaviside(theta))[0]

    def cost(self, theta: np.ndarray) -> float:
        H = self.heaviside(theta)
        cost = squared(self.unit.residual(self._nested(H)[0])) / 2
        if self.tv_weight:
            cost += self.tv_weight * sum(
                float(self.unit.D.steepness(h).sum(dtype=float)) for h in H
            )
        return cost + dot(theta, self._h1(theta)) / 2

    def linearised(self, theta: np.ndarray) -> tuple[np.ndarray, LinearOperator]:
        """The gradient G of equation 4.18, and the left side of equation 4.20."""
        unit, H, dirac = self.unit, self.heaviside(theta), self.dirac(theta)
        u, by_H = self._nested(H)
        slopes = by_H * dirac
        steepness = [unit.D.steepness(h) for h in H] if self.tv_weight else []

        def priors(of_theta: np.ndarray, of_H: np.ndarray) -> np.ndarray:
            total = self._h1(of_theta)
            for k, lagged in enumerate(steepness):
                total[k] += self.tv_weight * dirac[k] * unit.D.tv_gradient(of_H[k], lagged)
            return total

        def normal(flat: np.ndarray) -> np.ndarray:
            step = flat.reshape(theta.shape)
            data = unit.back(unit.forward(np.sum(slopes * step, axis=0)))
            return (slopes * data + priors(step, dirac * step if steepness else step)).ravel()

        gradient = slopes * unit.back(unit.residual(u)) + priors(theta, H)
        return gradient, LinearOperator((theta.size,) * 2, normal, dtype=np.float32)

    def newton_step(self, theta: np.ndarray, iterations: int) -> np.ndarray:
        gradient, normal = self.linearised(theta)
        with threadpool_limits(1, "blas"):  # The model is only linearised, so 2% will do.
            step, _ = cg(normal, -gradient.ravel(), rtol=0.02, maxiter=iterations)
        return step.reshape(theta.shape)

    def improved(self, theta: np.ndarray, iterations: int = 20) -> tuple[np.ndarray, float]:
        """θ after a step that is halved until it lowers the cost, and that cost."""
        step, before = self.newton_step(theta, iterations), self.cost(theta)
        for relaxation in 0.5 ** np.arange(8, dtype=np.float32):
            if (cost := self.cost(trial := theta + relaxation * step)) < before:
                return trial, cost
        return theta, before

    def descent(self, start: np.ndarray | None, restart: int | None = None) -> Iterator[Iterate]:
        """Gauss-Newton from θ = 0, or from the θ whose u is about `start`.

        After every `restart` steps, θ becomes the signed distance to the boundaries of u.
        """
        theta = np.zeros((len(self.unit.levels) - 1, *self.unit.shape), np.float32)
        if start is not None:
            levels = self.unit.levels.reshape(-1, 1, 1, 1)
            within = (start - levels[:-1]) / np.diff(levels, axis=0)
            theta += special.erfinv((2 * within.clip(0, 1) - 1) / (1.01 + 2 * self.overshoot))
        for step in itertools.count(1):
            theta, cost = self.improved(theta)
            yield (u := self.normalised(theta)), {"cost": cost}
            if restart and step % restart == 0:
                theta = level_sets_of(u, self.unit.levels)

    def _h1(self, theta: np.ndarray) -> np.ndarray:
        width = max(self.unit.shape)
        return self.h1_weight * np.array([t / width**2 - self.unit.D.laplacian(t) for t in theta])

    def _nested(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u, and its derivative in each H, by Horner's scheme."""
        rises, inside = np.diff(self.unit.levels), np.empty_like(H)
        u: np.ndarray | float = 0.0
        for k in reversed(range(len(H))):
            inside[k] = rises[k] + u
            u = H[k] * inside[k]
        inside[1:] *= np.cumprod(H[:-1], axis=0)
        return np.asarray(u), inside


def reached(u: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """[k, z, x, y]: whether the level nearest to u is above level k."""
    return u > ((levels[:-1] + levels[1:]) / 2).reshape(-1, 1, 1, 1)


def level_sets_of(u: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each θ as the signed distance to its boundary in u, in voxels, no further than `_REACH`."""
    sides = reached(u, levels)
    theta = np.where(sides, _REACH, -_REACH).astype(np.float32)
    for k, inside in enumerate(sides):
        if inside.any() and not inside.all():
            theta[k] = signed_distance(inside).clip(-_REACH, _REACH)
    return theta
