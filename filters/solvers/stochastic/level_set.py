"""A level set with noise on its boundary (Wang 2016, section 5.2.2)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from fewview.pipeline import Image

from ..discrete.level_set import LevelSetEnergy, level_sets_of
from ..discrete.normalised import NormalisedProblem, swap
from .noise import NoiseTerm, spanned_axes

_SHARPNESS = 3.0  # H rises within a third of a voxel, so the data judge a nearly binary volume.
_H1_WEIGHT = 0.15  # It carries the boundary's motion to the voxels beside it, where H is flat.
_TIME_STEP = 2.0  # The step is implicit, so it may be longer than the thesis's.
_CG_ITERATIONS = 8  # With far fewer, only the coarse scales would move.
_STEPS_A_RESTART = 3  # Noise would soon leave θ far from a distance.
_RELAXING_STEPS = 12


@dataclass
class NoisyLevelSet:
    """Each θ is a signed distance in voxels, which descends the misfit plus the boundary's size."""

    unit: NormalisedProblem
    start: np.ndarray
    boundary_weight: float
    term: NoiseTerm
    strengths: tuple[float, float]
    random: np.random.Generator

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        return self._run(labels, steps, float(self.random.uniform(*self.strengths)))

    def relax(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        return self._run(labels, _RELAXING_STEPS, 0.0)

    @cached_property
    def _energy(self) -> LevelSetEnergy:
        return LevelSetEnergy(self.unit, _H1_WEIGHT / _SHARPNESS**2, self.boundary_weight, 0.0)

    def _run(self, labels: np.ndarray, steps: int, eta: float) -> Iterator[np.ndarray]:
        levels = self.unit.levels
        theta = level_sets_of(labels, levels)
        for step in range(1, steps + 1):
            push = np.array([self._push(one, eta) for one in theta]) if eta else 0 * theta
            theta = theta + self._step(theta, push)
            labels = levels[np.logical_and.accumulate(theta > 0).sum(axis=0)]
            yield labels
            if step % _STEPS_A_RESTART == 0:
                distance = level_sets_of(labels, levels)
                # Beside the boundary, θ holds its place within the voxel.
                theta = np.where(abs(distance) < 1, theta.clip(-1, 1), distance)

    def _push(self, theta: np.ndarray, eta: float) -> np.ndarray:
        """The noise of equation 5.9 with Itô's correction, for a unit of time."""
        image = Image(swap(theta), grid=self.unit.grid)
        dW = swap(self.term(image, seed=int(self.random.integers(2**62))).update().array)
        return eta / math.sqrt(_TIME_STEP) * dW + eta**2 / 2 * along_normal(theta)

    def _step(self, theta: np.ndarray, push: np.ndarray) -> np.ndarray:
        """Euler's implicit step, linearised. The data hold back the noise as they do the drift."""
        gradient, normal = self._energy.linearised(_SHARPNESS * theta)
        damped = LinearOperator(
            normal.shape, lambda x: _SHARPNESS**2 * (normal @ x) + x / _TIME_STEP, dtype=np.float32
        )
        with threadpool_limits(1, "blas"):
            step, _ = cg(damped, (push - _SHARPNESS * gradient).ravel(), maxiter=_CG_ITERATIONS)
        return step.reshape(theta.shape)


def along_normal(theta: np.ndarray) -> np.ndarray:
    """Δθ - |grad θ| div(grad θ / |grad θ|), which is the second derivative along the normal."""
    axes = spanned_axes(theta.shape)
    slopes = [np.gradient(theta, axis=axis) for axis in axes]
    squares = sum((slope**2 for slope in slopes), np.zeros_like(theta))
    bends = (slope * np.gradient(squares, axis=a) for a, slope in zip(axes, slopes, strict=True))
    return sum(bends, np.zeros_like(theta)) / (2 * squares + 1e-6)
