"""Half-quadratic minimisation (Charbonnier et al. 1997; Moreno et al., chapter 3)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from fewview.pipeline import Image
from fewview.pipeline.runtime.layout import flat
from fewview.pipeline.runtime.pixelwise import norm, squared

from ...model.problem import Problem, uniform
from ...operators.differences import divergence, gradient
from ...priors.potentials import Potential
from ..iterative import Step, reciprocal, relative_change

_CG_TOLERANCE = 0.02  # The weights change after each step, so a finer solve would be wasted.


@dataclass
class HalfQuadratic:
    """Equation 3.8, and the quadratic that touches it from above where the weights b were taken."""

    problem: Problem
    potential: Potential
    smoothness: float
    edge: float
    inner_steps: int  # of conjugate gradients; with none, each step is SIRT's
    box: tuple[float, float]

    def iterate(self, initial: Image | None) -> Iterator[Step]:
        problem = self.problem
        f = uniform(problem.grid, 0) if initial is None else initial.array.astype("f4")
        f = f.clip(*self.box)
        cost = self._cost(f, residual := problem.residual(f))
        while True:
            before = f
            # λ² b, as in appendix G; equation 3.13 misprints it.
            b = self.smoothness * self.potential.weight(self._differences(f), self.edge)
            for step in self._steps(f, b, self._slope(f, residual, b)):
                left = problem.residual(trial := np.clip(f + step, *self.box))
                if (reached := self._cost(trial, left)) <= cost:
                    f, residual, cost = trial, left, reached
                    break
            change = relative_change(f - before, f)
            record = {"residual": norm(residual), "cost": cost, "change": change}
            yield Image(f, grid=problem.grid), record

    def _steps(self, f: np.ndarray, b: np.ndarray, slope: np.ndarray) -> Iterator[np.ndarray]:
        """Steps to try in turn, as clipping can spoil a long one. The last cannot fail."""
        (low, high), scale = self.box, reciprocal(self._bound(b))
        free = np.where(slope < 0, f < high, f > low)

        def shaped(vector: np.ndarray) -> np.ndarray:
            return vector.reshape(f.swapaxes(1, 2).shape).swapaxes(1, 2)

        def matrix(vector: np.ndarray) -> np.ndarray:
            d = shaped(vector)
            return flat(free * self._slope(d, self.problem.forward(d), b))

        if self.inner_steps:
            A = LinearOperator((f.size, f.size), matrix, dtype=np.float32)
            M = LinearOperator(A.shape, lambda r: flat(scale) * r, dtype=np.float32)
            with threadpool_limits(1, "blas"):
                rhs = -flat(free * slope)
                step, _ = cg(A, rhs, rtol=_CG_TOLERANCE, maxiter=self.inner_steps, M=M)
            yield from (shaped(step) / 2**n for n in range(4))
        yield -scale * slope

    def _cost(self, f: np.ndarray, residual: np.ndarray) -> float:
        prior = self.potential.value(self._differences(f), self.edge).sum(dtype=float)
        return squared(residual) + self.smoothness * float(prior)

    def _slope(self, f: np.ndarray, residual: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Half the quadratic's gradient; or, with Af for the residual, its matrix times f."""
        smoothing = divergence(b * self._differences(f), self.problem.grid.spacing)
        return self.problem.back(residual) - smoothing

    def _bound(self, b: np.ndarray) -> np.ndarray:
        """The absolute row sums of that matrix. A step of slope / bound cannot go uphill."""
        diagonal, spacing = np.zeros_like(b[0]), self.problem.grid.spacing  # of Dᵀ diag(b) D
        for along, axis, step in zip(b, (2, 1, 0), spacing, strict=True):
            terms = np.moveaxis(along, axis, 0)[:-1] * np.float32(min(spacing) / step) ** 2
            np.moveaxis(diagonal, axis, 0)[:-1] += terms
            np.moveaxis(diagonal, axis, 0)[1:] += terms
        return self._row_sums + 2 * diagonal

    def _differences(self, f: np.ndarray) -> np.ndarray:
        return gradient(f, self.problem.grid.spacing)

    @cached_property
    def _row_sums(self) -> np.ndarray:
        return self.problem.back(self.problem.forward(uniform(self.problem.grid, 1)))
