"""The loop of the methods that improve a volume step by step."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fewview.geometry import Grid
from fewview.pipeline import Image, Input, Node, Parameter, checks
from fewview.pipeline.runtime.pixelwise import norm

from ..analysis.finite import check_finite
from ..model.problem import Problem
from ..model.support import embed, extract
from .base import ModelBasedReconstruction

Step = tuple[Image, dict[str, float]]


class IterativeReconstruction(ModelBasedReconstruction):
    """A method that runs until the volume changes by less than `tolerance` (Wang 2016, 4.5.1)."""

    iterations: Parameter[int] = Parameter(default=1000, check=checks.at_least(1), kw_only=True)
    tolerance: Parameter[float] = Parameter(default=1e-4, check=checks.non_negative, kw_only=True)
    initial: Input = Input(default=None, optional=True, kw_only=True)

    overlap = 4

    @abstractmethod
    def iterate(self, projections: Image, grid: Grid, initial: Image | None) -> Iterator[Step]:
        """Yield each iterate on `grid` with its record, which includes its relative `change`."""

    def completed(self, problem: Problem) -> IterativeReconstruction:
        """Override to give a copy in which the settings left open are estimated."""
        return self

    def shared_settings(self, sample: Problem, whole: Grid) -> dict[str, Any]:
        super().shared_settings(sample, whole)
        settled = self.completed(sample).parameters
        return {name: value for name, value in settled.items() if value is not getattr(self, name)}

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        """Override to stop by another rule."""
        return history[-1]["change"] <= self.tolerance

    def finish(self, volume: Image) -> Node:
        """Override to turn the last iterate into the output."""
        return volume

    def compute(self, projections: Image, initial: Image | None, truth: Image | None) -> Node:
        problem = self.begin(projections)
        if initial is not None:
            check_finite(initial, "The initial volume")
        solver, history = self.completed(problem), self._outcome.history
        steps = solver.iterate(projections, problem.grid, initial and embed(initial, problem.grid))
        while True:
            volume, values = next(steps)
            history.append({"iteration": len(history) + 1, **values, **self.scores(volume, truth)})
            self._outcome.converged = solver.is_finished(history)
            self.notify("iteration", self._progress(), history[-1])
            if self.converged or len(history) >= self.iterations:
                return solver.finish(extract(volume, self.grid))
            del volume

    def _progress(self) -> float:
        """The further of the way to the last iteration and, in logs, the way to the tolerance."""
        changes = [record["change"] for record in self._outcome.history]
        first, least = changes[0], min(changes)
        if self.converged or least <= self.tolerance:
            return float(self.converged) or len(changes) / self.iterations
        way = math.log(first / least) / math.log(first / self.tolerance) if self.tolerance else 0
        return max(len(changes) / self.iterations, way**2)


def relative_change(step: np.ndarray, volume: np.ndarray) -> float:
    size = norm(step)
    return size and size / max(norm(volume), size)
