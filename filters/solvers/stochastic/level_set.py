"""A level set with noise on its boundary (Wang 2016, section 5.2.2)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fewview.pipeline import Image

from ...priors.level_set_field import signed_distance
from ..discrete.level_set import LevelSetEnergy
from ..discrete.normalised import swap
from .diffusion import TIME_STEP
from .noise import NoiseTerm, spanned_axes

# H is flat beyond this distance, and the H1 term would only penalise a θ that went on rising.
_REACH = 2.0


@dataclass
class NoisyLevelSet:
    """Iterates are binarised, so a few rough Gauss-Newton steps will do."""

    energy: LevelSetEnergy
    start: np.ndarray
    term: NoiseTerm
    strengths: tuple[float, float]
    random: np.random.Generator

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        theta, eta = level_set_of(labels), float(self.random.uniform(*self.strengths))
        for _ in range(steps):
            image = Image(swap(theta), grid=self.energy.unit.grid)
            dW = swap(self.term(image, seed=int(self.random.integers(2**62))).update().array)
            drift = self.energy.newton_step(theta[None], 4)[0] + eta**2 / 2 * along_normal(theta)
            theta = theta + TIME_STEP * drift + eta * math.sqrt(TIME_STEP) * dW
            yield (theta > 0).astype(np.float32)

    def relax(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        theta = level_set_of(labels)[None]
        for _ in range(3):
            theta, _cost = self.energy.improved(theta, 10)
            yield (theta[0] > 0).astype(np.float32)


def level_set_of(labels: np.ndarray) -> np.ndarray:
    """The signed distance in voxels, no further than `_REACH`."""
    inside = labels > 0.5
    if inside.all() or not inside.any():
        return np.where(inside, _REACH, -_REACH).astype(np.float32)
    return signed_distance(inside).clip(-_REACH, _REACH).astype(np.float32)


def along_normal(theta: np.ndarray) -> np.ndarray:
    """Δθ - |grad θ| div(grad θ / |grad θ|), which is the second derivative along the normal."""
    axes = spanned_axes(theta.shape)
    slopes = [np.gradient(theta, axis=axis) for axis in axes]
    squares = sum((slope**2 for slope in slopes), np.zeros_like(theta))
    bends = (slope * np.gradient(squares, axis=a) for a, slope in zip(axes, slopes, strict=True))
    return sum(bends, np.zeros_like(theta)) / (2 * squares + 1e-6)
