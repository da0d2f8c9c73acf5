"""The classical iterations, which have no prior (Wang 2016, sections 3.2.2 and 3.3.2)."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fewview.geometry import Grid
from fewview.pipeline import Image, Parameter, checks
from fewview.pipeline.runtime.pixelwise import norm, squared
from fewview.pipeline.runtime.threads import kernel

from ..calibration.noise import white_noise
from ..model.problem import Problem
from ..projection.arrays import ScanArrays, as_image, in_memory_order, reciprocal
from ..projection.matrix import Matrix, matrix, row
from ..projection.projectors import require_own_projector
from .iterative import IterativeReconstruction, Step, relative_change


class Algebraic(IterativeReconstruction):
    """Going on would fit the noise, so these stop once the misfit is `sigma` (Morozov 1984)."""

    sigma: Parameter[float | None] = Parameter(
        default=None, check=checks.non_negative, kw_only=True
    )
    iterations: Parameter[int] = Parameter(default=300, check=checks.at_least(1), kw_only=True)
    tolerance: Parameter[float] = Parameter(default=1e-3, check=checks.non_negative, kw_only=True)
    footprint = (7, 6)

    @abstractmethod
    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        """Yield f after each pass over all rays."""

    def completed(self, problem: Problem) -> Algebraic:
        if self.sigma is not None:
            return self
        sigma = self._outcome.estimates["sigma"] = white_noise(problem.projections.array)
        return self(sigma=sigma)

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        return history[-1]["misfit"] <= (self.sigma or 0) or super().is_finished(history)

    def iterate(self, projections: Image, grid: Grid, initial: Image | None) -> Iterator[Step]:
        scan = ScanArrays(projections, self.geometry, grid, self.projector)
        before = np.zeros(scan.voxels, np.float32) if initial is None else in_memory_order(initial)
        for f in self.sweeps(self.problem(projections, grid), scan, before):
            residual = norm(scan.forward(f) - scan.measured)
            change = relative_change(f - before, f)
            misfit, before = residual / math.sqrt(scan.measured.size), f
            yield as_image(f, grid), {"residual": residual, "misfit": misfit, "change": change}


def _relaxation(value: float) -> float:
    if not 0 < checks.finite(value) < 2:
        raise ValueError("between 0 and 2")
    return float(value)


class Relaxed(Algebraic):
    """Each correction is scaled by `relaxation`. With `positive`, f is kept at 0 or above."""

    relaxation: Parameter[float] = Parameter(default=1.0, check=_relaxation, kw_only=True)
    positive: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)

    @property
    def _least(self) -> float:
        return 0.0 if self.positive else -math.inf

    def _corrected(self, f: np.ndarray, scan: ScanArrays, per_voxel: np.ndarray) -> np.ndarray:
        error = (scan.measured - scan.forward(f)) * reciprocal(scan.lengths)
        return np.maximum(f + self.relaxation * per_voxel * scan.back(error), self._least)


class SIRT(Relaxed):
    """f ← f + λ C Rᵀ W (p - Rf), where C and W hold the reciprocal sums of R's columns and rows."""

    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        per_voxel = reciprocal(scan.back(np.ones_like(scan.measured)))
        while True:
            yield (f := self._corrected(f, scan, per_voxel))


class SART(Relaxed):
    """SIRT's step, one view at a time (Andersen and Kak 1984)."""

    relaxation: Parameter[float] = Parameter(default=0.25, check=_relaxation, kw_only=True)

    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        parts = (problem.views([view]) for view in spread_order(len(problem.geometry)))
        views = [ScanArrays(**vars(part)) for part in parts]
        while True:
            for view in views:
                f = self._corrected(f, view, reciprocal(view.back(np.ones_like(view.measured))))
            yield f


class ART(Relaxed):
    """Kaczmarz's projections, one ray at a time (Gordon, Bender and Herman 1970).

    Rays that graze the grid are left out: their noise would go undivided into a voxel or two.
    """

    relaxation: Parameter[float] = Parameter(default=0.25, check=_relaxation, kw_only=True)

    def validate(self) -> None:
        super().validate()
        require_own_projector(self)

    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        R = matrix(problem.geometry, problem.grid, problem.projections.grid.detector)
        order = spread_order(len(problem.geometry))
        while True:
            f = f.copy()
            kaczmarz(R, order, scan.measured, self.relaxation, self._least, f.reshape(-1))
            yield f


class AlternatingARTSIRT(ART):
    """A pass of ART, then one of SIRT at a relaxation of 1, in turn (Moreno et al., appendix H)."""

    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        per_voxel = reciprocal(scan.back(np.ones_like(scan.measured)))
        while True:
            yield (f := next(super().sweeps(problem, scan, f)))
            yield (f := self(relaxation=1)._corrected(f, scan, per_voxel))


class CGLS(Algebraic):
    """Conjugate gradients on |Rf - p|² (Hestenes and Stiefel 1952)."""

    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        r, d, gamma = scan.measured - scan.forward(f), np.zeros_like(f), math.inf
        while True:
            s = scan.back(r)
            gamma, previous = squared(s), gamma
            d = s + (gamma and gamma / previous) * d
            Rd = scan.forward(d)
            step = gamma and gamma / squared(Rd)
            f, r = f + step * d, r - step * Rd
            yield f


class MLEM(Algebraic):
    """f ← f Rᵀ(p / Rf) / Rᵀ1 (Shepp and Vardi 1982). Line integrals below 0 count as 0."""

    def sweeps(self, problem: Problem, scan: ScanArrays, f: np.ndarray) -> Iterator[np.ndarray]:
        p = np.maximum(scan.measured, 0)
        per_voxel = reciprocal(scan.back(np.ones_like(p)))
        # A voxel at 0 would stay there.
        f = np.maximum(f, 1e-3 * f.max()) if f.max() > 0 else np.ones_like(f)
        while True:
            yield (f := f * per_voxel * scan.back(p * reciprocal(scan.forward(f))))


def spread_order(views: int) -> np.ndarray:
    """Steps by the golden ratio, so that each view tells much that the last did not."""
    return np.argsort(np.argsort(np.arange(views) * (5**0.5 - 1) / 2 % 1))


@kernel
def kaczmarz(
    R: Matrix, views: np.ndarray, p: np.ndarray, relaxation: float, least: float, f: np.ndarray
) -> None:
    voxels, weights = np.empty(4 * max(R.size) + 1, np.int64), np.empty(4 * max(R.size) + 1)
    for view in views:
        for u in range(R.pixels[0]):
            for v in range(R.pixels[1]):
                count, along, squares = row(R, view, u, v, voxels, weights), 0.0, 0.0
                for n in range(count):
                    along += weights[n] * f[voxels[n]]
                    squares += weights[n] ** 2
                if squares > min(R.spacing) ** 2:
                    step = relaxation * (p[view, u, v] - along) / squares
                    for n in range(count):
                        f[voxels[n]] = max(f[voxels[n]] + step * weights[n], least)
