"""The criterion of Soussen and Idier (2008) on a set of active voxels, and its updates."""

import math
from typing import NamedTuple

import numpy as np

from fewview.pipeline.runtime.layout import flat
from fewview.pipeline.runtime.threads import kernel

from ...model.problem import Problem
from ...priors.potentials import hyperbola
from .blocks import INACTIVE, OUTSIDE, Blocks


class Weights(NamedTuple):
    """Those of the prior on the finest grid."""

    smoothness: tuple[float, ...]  # λ along x, y and z
    sparsity: float  # μ
    edge: float  # T
    highest: float  # that f may be


class Level:
    """J(f) = |d - Hf|² + λ Σ φ(f_i - f_j) + μ Σ f_i, with f from 0 to a bound (equation 1).

    A block counts μ for each fine voxel in it, and λ for each fine face that it shares. For whole
    blocks that is rule 10, and it keeps equation 9 for one slice and at the border too.
    """

    def __init__(self, blocks: Blocks, problem: Problem, f: np.ndarray) -> None:
        self.blocks, self.f, self.neighbours = blocks, f, blocks.neighbours()
        self.H = blocks.columns()
        self.H.data *= flat(problem.root_weights)[self.H.indices]
        views, rows, columns = problem.projections.shape
        predicted = (self.H @ f).reshape(views, columns, rows).swapaxes(1, 2)
        self.residual = -flat(problem.compare(predicted))  # d - Hf, as in the paper
        self.squares = np.asarray(self.H.power(2).sum(axis=0, dtype=float))
        self._volumes = blocks.extents.prod(axis=1).astype(float)
        self._faces = np.repeat(self._volumes[:, None] / blocks.extents, 2, axis=1)
        self._faces[self.neighbours == OUTSIDE] = 0

    def cost(self, prior: Weights) -> float:
        f, others = self.f, np.append(self.f, [0, 0])[self.neighbours]
        # A face between two active voxels is met from both sides.
        weights = self._weights(prior) * np.where(self.neighbours == INACTIVE, 1, 0.5)
        smoothness = np.sum(weights * hyperbola(f[:, None] - others, prior.edge))
        return float(np.sum(self.residual**2) + smoothness + prior.sparsity * self._volumes @ f)

    def sweep(self, prior: Weights) -> float:
        """Update each voxel once, and return the relative change."""
        H, before = self.H, self.f.copy()
        columns = H.indptr, H.indices, H.data, self.squares
        penalties = self.neighbours, self._weights(prior), prior.sparsity * self._volumes
        _sweep(*columns, *penalties, prior.edge, prior.highest, self.f, self.residual)
        step = float(np.linalg.norm(self.f - before))
        return step and step / max(float(np.linalg.norm(self.f)), step)

    def _weights(self, prior: Weights) -> np.ndarray:
        return self._faces * np.repeat(prior.smoothness, 2)


@kernel
def _sweep(
    starts: np.ndarray,
    rays: np.ndarray,
    lengths: np.ndarray,
    squares: np.ndarray,
    neighbours: np.ndarray,
    lambdas: np.ndarray,
    mus: np.ndarray,
    T: float,
    highest: float,
    f: np.ndarray,
    residual: np.ndarray,
) -> None:
    for i in range(len(f)):
        descent, stiffness = -mus[i] / 2, squares[i]
        for n in range(starts[i], starts[i + 1]):
            descent += lengths[n] * residual[rays[n]]
        for face in range(6):
            rise = (f[neighbours[i, face]] if neighbours[i, face] >= 0 else 0.0) - f[i]
            b = lambdas[i, face] * T / math.sqrt(rise * rise + T * T)  # equation 7
            descent, stiffness = descent + b * rise, stiffness + b
        change = max(descent / stiffness, -f[i]) if stiffness else -f[i]  # equation 6
        change = min(change, highest - f[i])
        if change:
            f[i] += change
            for n in range(starts[i], starts[i + 1]):  # equation 8
                residual[rays[n]] -= change * lengths[n]
