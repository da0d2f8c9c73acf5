"""Simulated annealing of the voxels on the boundary (Wang 2016, section 5.2.2)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fewview.pipeline.runtime.layout import flat
from fewview.pipeline.runtime.pixelwise import squared
from fewview.pipeline.runtime.threads import kernel

from ...projection.matrix import Matrix, column, matrix
from ..discrete.dart import boundary
from ..discrete.normalised import NormalisedProblem

_STEPS_A_SWEEP = 10  # The boundary is found anew so often while each of its voxels is tried once.


@dataclass
class Annealing:
    unit: NormalisedProblem
    start: np.ndarray
    coldness: float
    random: np.random.Generator
    proposed: int = 0

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        return self._run(labels, steps, self.coldness)

    def relax(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        return self._run(labels, _STEPS_A_SWEEP, math.inf)

    def _run(self, labels: np.ndarray, steps: int, coldness: float) -> Iterator[np.ndarray]:
        unit, problem, u = self.unit, self.unit.problem, labels.copy()
        R = matrix(problem.geometry, problem.grid, problem.projections.grid.detector)
        gains = unit.gain * flat(problem.root_weights).astype(float)
        residual = np.ascontiguousarray(unit.residual(u)).reshape(-1)
        for _ in range(steps):
            if not len(edge := np.flatnonzero(boundary(u))):
                return
            voxels = self.random.choice(edge, -(-len(edge) // _STEPS_A_SWEEP))
            numbers = self.proposed + 1 + np.arange(len(voxels))
            allowed = self.random.exponential(size=len(voxels)) / (coldness * np.log(numbers + 1))
            flip(R, gains, voxels, allowed, u.reshape(-1), residual)
            self.proposed += len(voxels)
            yield u
            if squared(residual) <= problem.rays:  # The rest is noise.
                return


@kernel
def flip(
    R: Matrix,
    gains: np.ndarray,
    voxels: np.ndarray,
    allowed: np.ndarray,
    u: np.ndarray,
    r: np.ndarray,
) -> None:
    """Flip each of the voxels if |r|² / 2 rises by less than is allowed for it, and update r."""
    rays, changes = np.empty(len(r), np.int64), np.empty(len(r))
    for proposal, voxel in enumerate(voxels):
        count, rise = column(R, voxel, rays, changes), 0.0
        for n in range(count):
            changes[n] *= gains[rays[n]] * (1 - 2 * u[voxel])
            rise += changes[n] * (r[rays[n]] + changes[n] / 2)
        if rise < allowed[proposal]:
            u[voxel] = 1 - u[voxel]
            for n in range(count):
                r[rays[n]] += changes[n]
