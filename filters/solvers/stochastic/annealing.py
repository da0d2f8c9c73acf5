"""Simulated annealing of the voxels on the boundary (Wang 2016, section 5.2.2)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fewview.pipeline.runtime.layout import flat
from fewview.pipeline.runtime.threads import kernel

from ...projection.matrix import Matrix, column, matrix
from ..discrete.dart import boundary
from ..discrete.normalised import NormalisedProblem

_SWEEPS_A_STEP = 6  # A voxel's rays cost more to find than to use, so they are used so often.
_RELAXING_STEPS = 3
_ENTRIES_AT_ONCE = 2**15  # of the matrix, which then stay in the cache


@dataclass
class Annealing:
    unit: NormalisedProblem
    start: np.ndarray
    boundary_weight: float
    coldness: float
    random: np.random.Generator
    proposed: int = 0

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        return self._run(labels, steps, self.coldness)

    def relax(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        return self._run(labels, _RELAXING_STEPS, math.inf)

    def _run(self, labels: np.ndarray, steps: int, coldness: float) -> Iterator[np.ndarray]:
        unit, problem = self.unit, self.unit.problem
        R = matrix(problem.geometry, problem.grid, problem.projections.grid.detector)
        gains = unit.gain * flat(problem.root_weights).astype(float)
        residual = np.ascontiguousarray(unit.residual(labels)).reshape(-1)
        lattice = Lattice.of(labels, self.boundary_weight)
        for _ in range(steps):
            voxels = np.flatnonzero(boundary(labels))
            shape = len(voxels), _SWEEPS_A_STEP
            numbers = self.proposed + 1 + np.arange(math.prod(shape)).reshape(shape)
            allowed = self.random.exponential(size=shape) / (coldness * np.log(numbers + 1))
            flip(R, gains, voxels, allowed, lattice, residual)
            self.proposed += allowed.size
            yield (labels := lattice.labels())


class Lattice(NamedTuple):
    """Ising's model, in which neighbours that differ pay for the boundary between them."""

    spins: np.ndarray  # [z, x, y]: -1 or 1, within a rim of 0, which favours neither
    offsets: np.ndarray  # from a spin to its neighbours, in memory
    costs: np.ndarray  # of differing from each of them

    @classmethod
    def of(cls, labels: np.ndarray, weight: float) -> Lattice:
        """Costs fall with distance, and a flat boundary pays `weight` for each voxel's face."""
        spins = np.pad(np.where(labels > 0.5, 1, -1).astype(np.int8, order="C"), 1)
        ways = itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in labels.shape))
        steps = np.array([way for way in ways if any(way)], np.int64).reshape(-1, 3)
        costs = 1 / np.linalg.norm(steps, axis=1)
        across_a_face = (costs @ (steps > 0)).max() or 1.0
        return cls(spins, steps @ spins.strides, weight * costs / across_a_face)

    def labels(self) -> np.ndarray:
        return (self.spins[1:-1, 1:-1, 1:-1] > 0).astype(np.float32)


@kernel
def flip(
    R: Matrix,
    gains: np.ndarray,
    voxels: np.ndarray,
    allowed: np.ndarray,
    lattice: Lattice,
    r: np.ndarray,
) -> None:
    """Flip a voxel if the energy rises by less than is `allowed`[voxel, sweep], and update r.

    The energy is |r|² / 2 plus the lattice's. Voxels are swept in groups whose rays are kept.
    """
    room, (nx, ny, _) = _ENTRIES_AT_ONCE + len(r), R.size
    rays, entries = np.empty(room, np.int64), np.empty(room)
    starts, places = np.zeros(len(voxels) + 1, np.int64), np.empty(len(voxels), np.int64)
    spins, offsets, costs, stop = lattice.spins.reshape(-1), lattice.offsets, lattice.costs, 0
    while stop < len(voxels):
        first, starts[stop] = stop, 0
        while stop < len(voxels) and starts[stop] < _ENTRIES_AT_ONCE:
            voxel, at = voxels[stop], starts[stop]
            starts[stop + 1] = at + column(R, voxel, rays[at:], entries[at:])
            z, x, y = voxel // (nx * ny), voxel // ny % nx, voxel % ny
            places[stop] = ((z + 1) * (nx + 2) + x + 1) * (ny + 2) + y + 1
            stop += 1
        for n in range(starts[stop]):
            entries[n] *= gains[rays[n]]
        for sweep in range(allowed.shape[1]):
            for i in range(first, stop):
                spin, rise = spins[places[i]], 0.0
                for n in range(len(offsets)):
                    rise += costs[n] * spin * spins[places[i] + offsets[n]]
                for n in range(starts[i], starts[i + 1]):
                    rise += entries[n] * (entries[n] / 2 - spin * r[rays[n]])
                if rise < allowed[i, sweep]:
                    spins[places[i]] = -spin
                    for n in range(starts[i], starts[i + 1]):
                        r[rays[n]] -= spin * entries[n]
