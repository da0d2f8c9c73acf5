"""The discrete algebraic reconstruction technique (Batenburg and Sijbers 2011)."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ...segmentation.threshold import labels_at, midpoints
from ..iterative import reciprocal
from .normalised import Iterate, NormalisedProblem, swap

MEMORY = 10  # The running mean spans so many iterations, which evens out their jitter.
_DAMPING = 4  # Empirical: it trades the noise that short rays bring against the speed of a refit.


def dart(
    unit: NormalisedProblem, u: np.ndarray, freed: float, smoothing: float, steps: int, seed: int
) -> Iterator[Iterate]:
    random, cuts, mean = np.random.default_rng(seed), midpoints(unit.levels.tolist()), u
    root_weights, width = swap(unit.problem.root_weights), np.greater(unit.shape, 1) * 1.0
    per_voxel = reciprocal(unit.back(root_weights))
    damping = _DAMPING / (unit.gain * min(unit.grid.spacing))  # the noise over a voxel's signal
    while True:
        labels = labels_at(u, cuts)
        free = boundary(labels) | (random.random(u.shape, np.float32) < freed)
        u = np.where(free, u, unit.levels[labels])
        # 1 / (the free length + damping / weight), as a heavier ray has less noise.
        lengths = root_weights * unit.forward(free.astype(np.float32))
        per_ray = root_weights**2 / (lengths + damping)
        for _ in range(steps):
            u = np.clip(u - free * per_voxel * unit.back(per_ray * unit.residual(u)), 0, 1)
        u += np.float32(smoothing) * free * (ndimage.gaussian_filter(u, width) - u)
        mean = mean + (u - mean) / MEMORY
        yield unit.levels[labels_at(mean, cuts)], {"free": float(free.mean())}


def boundary(labels: np.ndarray) -> np.ndarray:
    """The voxels of which any of the 26 neighbours differs."""
    highest, lowest = labels.copy(), labels.copy()
    for axis in range(3):
        for extreme, values in ((np.maximum, highest), (np.minimum, lowest)):
            line = np.moveaxis(values, axis, 0)
            pairs = extreme(line[1:], line[:-1])
            line[1:] = pairs
            extreme(line[:-1], pairs, out=line[:-1])
    return highest != lowest
