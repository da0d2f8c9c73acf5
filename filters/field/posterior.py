"""The cost of a field, given the projections: minus the log of its probability.

    share = step(k (Gz + m)),    f = low + (high - low) share,
    cost(z) = (Rf - p)ᵀ W (Rf - p) / 2 + |z|² / 2

The step is smooth and about one voxel wide, like the partial volume of a real boundary.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from fewview.pipeline.runtime.threads import in_threads, kernel

from ..projection.arrays import ScanArrays
from .prior import RandomField

# The data may pin a boundary down to about 1 / this of a voxel; see `Posterior.soften`.
_FIRMEST = 50.0


@dataclass(frozen=True)
class Model:
    """What is assumed of the object and the scan. `widths` are in voxels along (z, x, y)."""

    low: float
    high: float
    sigma: float
    widths: tuple[float, ...]
    hardening: float = 0.0  # p + hardening * p² are in proportion to the paths
    typical: float = 0.0  # the p that the correction leaves as it is
    air: float = 0.0  # what a ray through nothing measures


class Rays(ScanArrays):
    def of_upper_phase(self, model: Model) -> np.ndarray:
        """The measurements, less all but (high - low) R share."""
        p = self.measured - np.float32(model.air)
        straight = p + np.float32(model.hardening) * p * p
        return straight * self.scale(model) - np.float32(model.low) * self.lengths

    def scale(self, model: Model) -> np.float32:
        """What keeps straightened line integrals as large as measured ones, so that levels are
        those of the hardened beam, as with every other method."""
        return np.float32(1 / (1 + model.hardening * model.typical))


class State(NamedTuple):
    share: np.ndarray  # of each voxel that is the upper phase
    paths: np.ndarray  # R share
    residual: np.ndarray
    weighted: np.ndarray  # W residual
    pull: np.ndarray  # the gradient of the data's term


class Posterior:
    """`mean` is m: one number, or one a voxel."""

    def __init__(self, rays: Rays, model: Model, field: RandomField, mean: np.ndarray) -> None:
        self.rays, self.field, self.sigma = rays, field, model.sigma
        self.contrast, self._data = np.float32(model.high - model.low), rays.of_upper_phase(model)
        self._k = np.float32(4 / 3 / field.steepness)
        self._mean = np.ascontiguousarray(np.broadcast_to(mean, rays.voxels), np.float32).ravel()
        self._weights = np.full((1, 1), model.sigma**-2, np.float32)

    def at(self, z: np.ndarray) -> State:
        share, slope = self.shares(z)
        paths = self.rays.forward(share)
        residual = self.contrast * paths - self._data
        weighted = self.weigh(residual)
        return State(share, paths, residual, weighted, self._transposed(slope, weighted))

    def shares(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's share, and the slope of f against the field."""
        slope = self.field.synthesise(z)
        share = np.empty_like(slope)
        arguments = slope.reshape(-1), self._mean, self._k, self.contrast, share.reshape(-1)
        in_threads(lambda a, b: _step(*arguments, a, b), share.size, share.size)
        return share, slope

    def weigh(self, residual: np.ndarray) -> np.ndarray:
        if self._weights.size == 1:
            return residual * self._weights
        columns = residual.shape[1]
        spectrum = fft.rfft(residual, fft.next_fast_len(columns, real=True), axis=1)
        spectrum *= self._weights
        return fft.irfft(spectrum, fft.next_fast_len(columns, real=True), axis=1)[:, :columns]

    def soften(self, z: np.ndarray, random: np.random.Generator) -> float:
        """Lower W at the lowest frequencies, and return the cost's largest curvature near `z`.

        Those frequencies are measured far better than a segmentation needs, and their stiffness
        would limit the sampler's step. They are also where drifts and scatter spoil real data.
        """
        _, slope = self.shares(z)

        def linearised(direction: np.ndarray) -> np.ndarray:
            return self.rays.forward(slope * self.field.synthesise(direction))

        def power(lines: np.ndarray) -> np.ndarray:
            spectrum = fft.rfft(lines, fft.next_fast_len(lines.shape[1], real=True), axis=1)
            return ndimage.gaussian_filter1d(
                np.mean(abs(spectrum) ** 2, axis=(0, 2), dtype=float), 1
            )

        direction = random.standard_normal(z.shape, np.float32)
        probe = random.standard_normal(self._data.shape, np.float32) / self.contrast
        once = power(linearised(direction))
        twice = power(linearised(self._transposed(slope, probe))) * float(self.contrast) ** 2
        signal = twice / np.maximum(once, 1e-300)
        limit = (_FIRMEST / self.field.steepness) ** 2
        self._weights = (1 / (self.sigma**2 + signal / limit))[:, None].astype(np.float32)
        curvature = 1.0
        for _ in range(6):  # the power method
            direction = self._transposed(slope, self.weigh(linearised(direction / curvature)))
            curvature = float(np.linalg.norm(direction)) or 1.0
        return 1 + curvature

    def _transposed(self, slope: np.ndarray, lines: np.ndarray) -> np.ndarray:
        smeared = self.rays.back(lines)
        smeared *= slope
        return self.field.analyse(smeared)


@kernel
def _step(
    field: np.ndarray,
    mean: np.ndarray,
    k: np.float32,
    contrast: np.float32,
    share: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The cubic from 0 at -1 to 1 at +1. The field is overwritten by the slope."""
    values, offsets, shares = field[start:stop], mean[start:stop], share[start:stop]
    one, half, quarter = np.float32(1), np.float32(0.5), np.float32(0.25)
    scale = np.float32(0.75) * k * contrast
    for i in range(len(values)):
        t = min(max(k * (values[i] + offsets[i]), -one), one)
        shares[i] = half + quarter * t * (np.float32(3) - t * t)
        values[i] = scale * (one - t * t)
