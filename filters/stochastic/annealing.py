"""Simulated annealing of the voxels on the boundary (Wang 2016, section 5.2.2)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fewview.pipeline import Parameter, checks
from fewview.pipeline.runtime.pixelwise import squared
from fewview.pipeline.runtime.threads import kernel

from ..discrete.dart import boundary
from ..discrete.unit import UnitProblem
from ..projection.matrix import Matrix, column, matrix
from ..projection.projectors import require_own_projector
from .level_set import FromLevelSet


class SimulatedAnnealing(FromLevelSet):
    """Flip voxels on the boundary by Metropolis's rule, on |Rf - p|² / 2σ².

    At proposal n, the inverse temperature is `coldness` times log(n + 1). A step of the search is
    as many proposals as a tenth of the boundary has voxels. Settling accepts only gains.
    """

    coldness: Parameter[float] = Parameter(default=1.0, check=checks.positive, kw_only=True)

    def validate(self) -> None:
        super().validate()
        require_own_projector(self)

    def flow(self, unit: UnitProblem, start: np.ndarray | None, random: np.random.Generator) -> Any:
        return _Flow(unit, self._level_set_start(unit, start), self.coldness, random)


class _Flow:
    def __init__(
        self, unit: UnitProblem, start: np.ndarray, coldness: float, random: np.random.Generator
    ) -> None:
        self.start, self._unit, self._coldness, self._random = start, unit, coldness, random
        self._matrix = matrix(
            unit.problem.geometry, unit.grid, unit.problem.projections.grid.detector
        )
        self._proposed = 0

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        return self._run(labels, steps, self._coldness)

    def settle(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        return self._run(labels, 10, math.inf)

    def _run(self, labels: np.ndarray, steps: int, coldness: float) -> Iterator[np.ndarray]:
        unit, u = self._unit, labels.copy()
        residual = np.ascontiguousarray(unit.residual(u)).reshape(-1)
        for _ in range(steps):
            if not len(edge := np.flatnonzero(boundary(u))):
                return
            voxels = self._random.choice(edge, -(-len(edge) // 10))
            numbers = self._proposed + 1 + np.arange(len(voxels))
            allowed = self._random.exponential(size=len(voxels)) / (coldness * np.log(numbers + 1))
            flip(self._matrix, unit.gain, voxels, allowed, u.reshape(-1), residual)
            self._proposed += len(voxels)
            yield u
            if squared(residual) <= residual.size:  # The rest is noise.
                return


@kernel
def flip(
    R: Matrix, gain: float, voxels: np.ndarray, allowed: np.ndarray, u: np.ndarray, r: np.ndarray
) -> None:
    """Flip each of the voxels if |r|² / 2 rises by less than is allowed for it, and update r."""
    rays, weights = np.empty(len(r), np.int64), np.empty(len(r))
    for proposal, voxel in enumerate(voxels):
        count, change, rise = column(R, voxel, rays, weights), gain * (1 - 2 * u[voxel]), 0.0
        for n in range(count):
            rise += change * weights[n] * (r[rays[n]] + change * weights[n] / 2)
        if rise < allowed[proposal]:
            u[voxel] = 1 - u[voxel]
            for n in range(count):
                r[rays[n]] += change * weights[n]
