"""The level of the noise."""

import math

import numpy as np

from fewview.pipeline import Estimator, Image, Input

from ..analysis.finite import check_finite


class EstimateNoise(Estimator[float]):
    """The standard deviation of white noise on projections, from their finest detail.

    Differences of high order along u and v leave little of an object, and their median ignores
    its edges (Donoho and Johnstone 1994). An object's own voxel-sized detail adds to the
    estimate, and noise that a scintillator blurs is underestimated.
    """

    projections: Input = Input(stack=True)

    def compute(self, projections: Image) -> float:
        check_finite(projections, "The projections")
        return white_noise(projections.array)


def usable_noise(stack: np.ndarray, sigma: float) -> float:
    """Sigma, or for exact projections what a grid of voxels cannot follow of them."""
    return max(sigma, 2e-3 * float(max(stack.max(), -stack.min()))) or 1.0


def white_noise(stack: np.ndarray) -> float:
    detail, gain = stack[:: max(stack.size // 4_000_000, 1)].astype(np.float32), 1.0
    for axis in (1, 2):
        order = min(4, (detail.shape[axis] - 1) // 2)
        detail = np.diff(detail, order, axis)
        gain *= math.sqrt(math.comb(2 * order, order))
    return float(np.median(abs(detail)) / 0.67449 / gain)
