"""A level set with noise on its boundary (Wang 2016, section 5.2.2)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from fewview.pipeline import Parameter, checks

from ..discrete.heaviside import LevelSetEnergy
from ..discrete.level_set import LevelSet
from ..discrete.unit import UnitProblem
from ..projection.arrays import as_image, in_memory_order
from .driver import IntermittentDiffusion
from .noise import NoiseTerm, NormalNoise, spanned_axes

_TIME_STEP = 0.1
# H is flat beyond this distance, and the H1 term would only pull at a θ that went on rising.
_REACH = 2.0


class FromLevelSet(IntermittentDiffusion, LevelSet):
    """A search that starts from `LevelSet`, unless it is given an `initial` volume."""

    # Nothing else keeps these searches from fitting the noise with ragged boundaries.
    smooth: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)

    def _level_set_start(self, unit: UnitProblem, given: np.ndarray | None) -> np.ndarray:
        if given is not None:
            return given
        names = "levels", "sigma", "h1_weight", "tv_weight", "overshoot"
        settings = vars(unit.problem) | {name: getattr(self, name) for name in names}
        return unit.share(LevelSet(**settings).update())


class StochasticLevelSet(FromLevelSet):
    """dθ = δθ dt + η |grad θ| ∘ dW, where δθ is the Gauss-Newton step of `LevelSet`.

    Each run starts from the signed distance to the boundary, with an η drawn from `strengths`.
    Itô's correction in equation 5.9 goes with η². `noise` is the term that η scales.
    """

    strengths: Parameter[tuple[float, float]] = Parameter(
        default=(0.01, 0.1), check=checks.interval, kw_only=True
    )
    noise: Parameter[NoiseTerm | None] = Parameter(
        default=None, check=checks.instance_of(NoiseTerm), kw_only=True
    )

    def flow(self, unit: UnitProblem, start: np.ndarray | None, random: np.random.Generator) -> Any:
        first = self._level_set_start(unit, start)
        return _Flow(self._energy(unit), first, self.noise or NormalNoise(), self.strengths, random)


class _Flow:
    def __init__(
        self,
        energy: LevelSetEnergy,
        start: np.ndarray,
        term: NoiseTerm,
        strengths: tuple[float, float],
        random: np.random.Generator,
    ) -> None:
        self.start, self._energy, self._term = start, energy, term
        self._strengths, self._random = strengths, random

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        theta, eta = signed_distance(labels), float(self._random.uniform(*self._strengths))
        for _ in range(steps):
            image = as_image(theta, self._energy.unit.grid)
            dW = in_memory_order(self._term(image, seed=int(self._random.integers(2**62))).update())
            with threadpool_limits(1, "blas"):
                step = self._energy.newton_step(theta[None], 4)[0]
            drift = step + eta**2 / 2 * along_normal(theta)
            theta = theta + _TIME_STEP * drift + eta * math.sqrt(_TIME_STEP) * dW
            yield (theta > 0).astype(np.float32)

    def settle(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        theta = signed_distance(labels)[None]
        for _ in range(3):
            with threadpool_limits(1, "blas"):
                theta, _cost = self._energy.improved(theta, 10)
            yield (theta[0] > 0).astype(np.float32)


def signed_distance(labels: np.ndarray) -> np.ndarray:
    """In voxels, above 0 inside, and no further than `_REACH`."""
    inside = labels > 0.5
    if inside.all() or not inside.any():
        return np.where(inside, _REACH, -_REACH).astype(np.float32)
    depth, height = (ndimage.distance_transform_edt(side) for side in (inside, ~inside))
    return np.where(inside, depth - 0.5, 0.5 - height).clip(-_REACH, _REACH).astype(np.float32)


def along_normal(theta: np.ndarray) -> np.ndarray:
    """Δθ - |grad θ| div(grad θ / |grad θ|), which is the second derivative along the normal."""
    axes = spanned_axes(theta.shape)
    slopes = [np.gradient(theta, axis=axis) for axis in axes]
    squares = sum((slope**2 for slope in slopes), np.zeros_like(theta))
    bends = (slope * np.gradient(squares, axis=a) for a, slope in zip(axes, slopes, strict=True))
    return sum(bends, np.zeros_like(theta)) / (2 * squares + 1e-6)
