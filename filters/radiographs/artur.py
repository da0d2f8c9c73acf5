"""Half-quadratic reconstruction (Charbonnier et al. 1997; Moreno et al., chapter 3)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from fewview.geometry import Grid
from fewview.pipeline import Image, Parameter, checks
from fewview.pipeline.runtime.pixelwise import norm, squared

from ..calibration.noise import white_noise
from ..calibration.weight import first_guess, held_out_weight
from ..methods.algebraic import SIRT
from ..methods.iterative import IterativeReconstruction, Step, relative_change
from ..model.problem import Problem
from ..operators.differences import Neighbours
from ..projection.arrays import ScanArrays, as_image, in_memory_order, reciprocal
from .potentials import POTENTIALS, Potential


@dataclass
class Energy:
    """Equation 3.8, and the quadratic that touches it from above where the weights b were taken."""

    scan: ScanArrays
    D: Neighbours
    potential: Potential
    smoothness: float
    edge: float

    def cost(self, f: np.ndarray, residual: np.ndarray) -> float:
        prior = self.potential.value(self.D.gradient(f), self.edge).sum(dtype=float)
        return squared(residual) + self.smoothness * float(prior)

    def weights(self, f: np.ndarray) -> np.ndarray:
        """λ² b, as in appendix G; equation 3.13 misprints it."""
        return self.smoothness * self.potential.weight(self.D.gradient(f), self.edge)

    def slope(self, f: np.ndarray, residual: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Half the quadratic's gradient; or, with Rf for the residual, its matrix times f."""
        return self.scan.back(residual) - self.D.divergence(b * self.D.gradient(f))

    def bound(self, b: np.ndarray) -> np.ndarray:
        """The absolute row sums of that matrix. A step of slope / bound cannot go uphill."""
        return self._row_sums + 2 * self.D.diagonal(b)

    @cached_property
    def _row_sums(self) -> np.ndarray:
        return self.scan.back(self.scan.lengths)


class ARTUR(IterativeReconstruction):
    """Minimise |Rf - p|² + `smoothness` Σ φ(differences between neighbours), with f ≥ 0.

    φ is the `potential`: "huber", "charbonnier", "hyperbolic" or "tikhonov". All are t² near 0,
    and all but the last turn linear at differences of `edge`. `smoothness` is the report's λ²;
    unless given, it is the one that best foretells held-out views.

    Each iteration fixes the half-quadratic weights, and takes `inner_steps` of conjugate gradients
    on the voxels that are free to move. Positivity is a constraint here, not the report's penalty.
    """

    potential: Parameter[str] = Parameter(
        default="huber", check=checks.one_of(*POTENTIALS), kw_only=True
    )
    smoothness: Parameter[float | None] = Parameter(
        default=None, check=checks.non_negative, kw_only=True
    )
    edge: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    inner_steps: Parameter[int] = Parameter(default=10, check=checks.at_least(1), kw_only=True)
    tolerance: Parameter[float] = Parameter(default=1e-3, check=checks.non_negative, kw_only=True)
    footprint = (24, 6)

    def completed(self, problem: Problem) -> ARTUR:
        found: dict[str, float] = {}
        if (edge := self.edge) is None:
            slab = problem.slab()
            rough = SIRT(slab.projections, slab.geometry, slab.grid, iterations=30).update().array
            top = float(np.quantile(rough, 0.999)) or float(rough.max()) or 1.0
            edge = found["edge"] = POTENTIALS[self.potential].edge * top

        def solve(part: Problem, mu: float, initial: Image | None) -> Image:
            self.notify("progress")
            trial = ARTUR(part.projections, part.geometry, part.grid, potential=self.potential)
            trial = trial(edge=edge, smoothness=1 / (mu * edge), initial=initial)
            return trial(tolerance=5e-3, iterations=15).update()

        if self.smoothness is None:  # Beyond the edge the prior is TV, so its guess will do.
            guess = first_guess(problem, white_noise(problem.projections.array))
            found["smoothness"] = 1 / (held_out_weight(problem, guess, solve) * edge)
        self._outcome.estimates |= found
        return self(**found)

    def iterate(self, projections: Image, grid: Grid, initial: Image | None) -> Iterator[Step]:
        assert self.smoothness is not None and self.edge
        scan = ScanArrays(projections, self.geometry, grid, self.projector)
        potential = POTENTIALS[self.potential]
        J = Energy(scan, Neighbours(grid.spacing), potential, self.smoothness, self.edge)
        f = np.zeros(scan.voxels, "f4") if initial is None else in_memory_order(initial).clip(0)
        residual = scan.forward(f) - scan.measured
        cost = J.cost(f, residual)
        while True:
            before, b = f, J.weights(f)
            for step in self._steps(J, f, b, J.slope(f, residual, b)):
                trial = np.maximum(f + step, 0)
                left = scan.forward(trial) - scan.measured
                if (reached := J.cost(trial, left)) <= cost:
                    f, residual, cost = trial, left, reached
                    break
            change = relative_change(f - before, f)
            record = {"residual": norm(residual), "cost": cost, "change": change}
            yield as_image(f, grid), record

    def _steps(
        self, J: Energy, f: np.ndarray, b: np.ndarray, slope: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Steps to try in turn, as clipping at 0 can spoil a long one. The last cannot fail."""
        free, scale = (f > 0) | (slope < 0), reciprocal(J.bound(b))

        def matrix(flat: np.ndarray) -> np.ndarray:
            d = flat.reshape(f.shape)
            return (free * J.slope(d, J.scan.forward(d), b)).ravel()

        shape = f.size, f.size
        A = LinearOperator(shape, matrix, dtype=np.float32)
        M = LinearOperator(shape, lambda r: scale.ravel() * r, dtype=np.float32)
        with threadpool_limits(1, "blas"):
            step, _ = cg(A, -(free * slope).ravel(), rtol=0.02, maxiter=self.inner_steps, M=M)
        yield from (step.reshape(f.shape) / 2**n for n in range(4))
        yield -scale * slope


class RegularisedSIRT(ARTUR):
    """The same minimum by the report's own solver (appendix H): SIRT's step, plus the prior's.

    The step's size comes from a bound on the curvature, so it needs no tuning. It is slow.
    """

    tolerance: Parameter[float] = Parameter(default=1e-4, check=checks.non_negative, kw_only=True)
    iterations: Parameter[int] = Parameter(default=3000, check=checks.at_least(1), kw_only=True)

    def _steps(
        self, J: Energy, f: np.ndarray, b: np.ndarray, slope: np.ndarray
    ) -> Iterator[np.ndarray]:
        yield -reciprocal(J.bound(b)) * slope
