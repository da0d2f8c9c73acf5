"""Pilot reconstructions: quick TV or TVbox, to start from or to estimate on."""

import math
from dataclasses import dataclass, field

import numpy as np

from fewview.geometry import ConeBeamGeometry
from fewview.geometry.field_of_view import angular_gaps
from fewview.pipeline import Image

from ...model.problem import Problem
from ...operators.proximal import BoxProjection
from ...priors.convex import Box, TotalVariation
from ...projection.projectors import ForwardProjector
from ..admm import admm, first_volume
from ..iterative import converge, now
from .linearised import LinearisedTV

_STEPS = 5  # between two looks at the change; a warm start may need no more than twice that
_MOST_STEPS = 5  # over the tolerance, as the error falls at least as 1 / steps
# What no view sees is filled in by TV alone, so slowly that a rough pilot would stop before it is.
_WEDGE, _FEW_DIRECTIONS, _WEDGE_TOLERANCE = 45, 7, 2e-3  # The first is in degrees.


@dataclass
class Pilots:
    """A solver that stops at this `tolerance`, and goes on from its own recent volumes."""

    box: tuple[float, float] | None
    tolerance: float
    _multipliers: dict[Image, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def __call__(
        self, problem: Problem, mu: float, initial: Image | None = None, steps: float = math.inf
    ) -> Image:
        """Unless a wedge is missing, the linearised form takes no more than so many `steps`."""
        most = round(_MOST_STEPS / self.tolerance / _STEPS)
        if problem.projector is not ForwardProjector:
            return self._exact(problem, mu, initial or first_volume(problem), most)
        solver = LinearisedTV(problem, mu, self.box, initial=initial)
        if initial and initial in self._multipliers:
            solver.multipliers = self._multipliers[initial]
        tolerance, most = self.tolerance, round(min(most, steps / _STEPS))
        if lacks_wedge(problem.geometry):
            tolerance = min(tolerance, _WEDGE_TOLERANCE)
            most = round(_MOST_STEPS / tolerance / _STEPS)
        volume = converge(solver.iterate(_STEPS), tolerance, most)
        # A search goes on from this volume if it is better, and else from the same start.
        kept = {start: known for start, known in self._multipliers.items() if start is initial}
        self._multipliers = kept | {volume: solver.multipliers}
        return volume

    def normals(self, volume: Image) -> np.ndarray | None:
        """The multiplier of TV at a recent volume. Unlike the data's, it suits other views too."""
        return self._multipliers.get(volume, (None,))[0]

    def _exact(self, problem: Problem, mu: float, initial: Image, most: int) -> Image:
        """The ramp fits only our projector. An exact iteration changes about a tenth as much."""
        priors = [TotalVariation(), Box(self.box)] if self.box else [TotalVariation()]
        volume = converge(admm(problem, mu, priors, initial), self.tolerance / 10, most)
        return now(BoxProjection(volume, self.box)) if self.box else volume


def lacks_wedge(geometry: ConeBeamGeometry) -> bool:
    """Whether all gaps between the directions are wide, or one that no held-out view explains."""
    gaps = np.sort(angular_gaps(geometry.angles, 180)[1])
    wide = len(gaps) <= _FEW_DIRECTIONS or gaps[-1] > max(_WEDGE, 2.01 * gaps[-2])
    return geometry.is_orbit and bool(wide)
