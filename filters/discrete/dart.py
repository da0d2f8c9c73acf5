"""The discrete algebraic reconstruction technique (Batenburg and Sijbers 2011)."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage

from fewview.pipeline import Image, Parameter, checks

from ..calibration.calibrator import Survey
from ..calibration.weight import held_out_weight
from ..model.problem import Problem
from ..projection.arrays import reciprocal
from ..segmentation.threshold import labels_at, midpoints
from .base import FromTV, Iterate
from .unit import UnitProblem

_MEMORY = 10


class DART(FromTV):
    """Segment; refit the voxels on boundaries by SIRT; smooth them; and again. For any `levels`.

    Each iteration also frees a random share `free` of the other voxels, takes `inner_steps` of
    SIRT, and moves the free voxels by `smoothing` towards their Gaussian blur. Unless given, that
    is the share that best foretells held-out views.

    Three things make it bear noise. It starts from TVbox. A ray through few free voxels counts for
    less. And as iterates keep jittering, the output is the segmentation of their running mean.
    """

    free: Parameter[float] = Parameter(default=0.02, check=checks.share, kw_only=True)
    smoothing: Parameter[float | None] = Parameter(default=None, check=checks.share, kw_only=True)
    inner_steps: Parameter[int] = Parameter(default=5, check=checks.at_least(1), kw_only=True)
    seed: Parameter[int] = Parameter(default=0, check=checks.at_least(0), kw_only=True)
    iterations: Parameter[int] = Parameter(default=200, check=checks.at_least(1), kw_only=True)

    _two_levels_only = False

    def _phase_count(self) -> None:
        return None

    def weights(self, survey: Survey, levels: tuple[float, ...], sigma: float) -> dict[str, Any]:
        found = super().weights(survey, levels, sigma)
        if self.smoothing is not None:
            return found
        # Held-out rays do not see speckle, which cancels along them. But with more levels, any
        # blur can make a false one between two others.
        least = 0.2 if len(levels) == 2 else 0.0
        starts: dict[int, np.ndarray] = {}

        def solve(problem: Problem, roughness: float, _: Image | None) -> Image:
            unit = UnitProblem(problem, levels, sigma)
            trial = self(smoothing=least + (1 - least) / (1 + roughness), **found)
            start = starts[id(problem)] = trial._tv_start(unit, starts.get(id(problem)))
            self.notify("progress")
            return unit.volume(next(islice(trial.steps(unit, start), _MEMORY, None))[0])

        roughness = held_out_weight(survey.problem, 1.0, solve)
        return found | {"smoothing": least + (1 - least) / (1 + roughness)}

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        """Once the mean has formed: at the level of the noise, or when the fit stops improving."""
        misfits = [record["misfit"] for record in history]
        return len(misfits) > 2 * _MEMORY and (
            misfits[-1] <= (self.sigma or 0) or misfits[-1] >= 0.999 * misfits[-_MEMORY]
        )

    def steps(self, unit: UnitProblem, start: np.ndarray | None) -> Iterator[Iterate]:
        random, cuts = np.random.default_rng(self.seed), midpoints(unit.levels.tolist())
        mean = u = self._tv_start(unit, start)
        per_voxel = reciprocal(unit.back(np.ones_like(unit.q)))
        width = np.greater(unit.shape, 1) * 1.0
        damping = 4 / (unit.gain * min(unit.grid.spacing))  # the noise over a voxel's own signal
        while True:
            labels = labels_at(u, cuts)
            free = boundary(labels) | (random.random(u.shape, np.float32) < self.free)
            u = np.where(free, u, unit.levels[labels])
            per_ray = 1 / (unit.forward(free.astype(np.float32)) + damping)
            for _ in range(self.inner_steps):
                u = np.clip(u - free * per_voxel * unit.back(per_ray * unit.residual(u)), 0, 1)
            u += np.float32(self.smoothing or 0) * free * (ndimage.gaussian_filter(u, width) - u)
            mean = mean + (u - mean) / _MEMORY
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
