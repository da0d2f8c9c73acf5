"""What all reconstruction methods share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from fewview.geometry import ConeBeamGeometry, Grid, InputError, Region
from fewview.geometry.field_of_view import is_seen, rows_seeing
from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime.memory import require_memory

from ..analysis.finite import check_finite
from ..analysis.measures import misclassification_rate, relative_error
from ..calibration.record import Calibration
from ..model.problem import Problem
from ..model.support import extract, support
from ..projection.projectors import ForwardProjector, check_views
from ..segmentation.threshold import labels_at, midpoints
from ..solvers.iterative import Part, part


@dataclass
class Outcome:
    history: list[Mapping[str, float]] = field(default_factory=list)
    converged: bool = True
    estimates: dict[str, Any] = field(default_factory=dict)
    levels: tuple[float, ...] | None = None


class Reconstruction(Filter):
    """A volume on `grid`, in attenuation per mm, from line integrals.

    After an update, `history`, `converged`, `estimates` and `threshold` tell how it went.
    """

    projections: Input = Input(stack=True)
    geometry: Parameter[ConeBeamGeometry] = Parameter(check=checks.geometry)
    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)

    _outcome = Outcome()

    # At its peak the method holds this many volumes and stacks, its input included.
    footprint: ClassVar[tuple[float, float]] = (16, 4)
    # The slices that a slab needs beyond those it keeps; None if the method cannot run in slabs.
    overlap: ClassVar[int | None] = None

    def shared_settings(self, sample: Problem, whole: Grid) -> dict[str, Any]:
        """Override to fix, from a few rows, the parameters that slabs must not each estimate."""
        self._outcome = Outcome()
        return {}

    @classmethod
    def memory_needed(cls, stack: Grid, grid: Grid) -> int:
        """About how many bytes an update takes."""
        volumes, stacks = cls.footprint
        return int(4 * (volumes * grid.count + stacks * stack.count))

    def validate(self) -> None:
        check_views(self.projections, self.geometry)
        if not is_seen(self.geometry, self.projections.grid, self.grid):
            raise InputError(
                f"No ray crosses the volume {self.grid}. Check its origin, and that of the "
                f"detector, {self.projections.grid.detector}."
            )
        for name, node in self.inputs.items():
            if name in ("initial", "truth") and not node.grid.matches(self.grid):
                raise InputError(f"{name} must lie on the grid {self.grid}, not on {node.grid}.")

    @property
    def history(self) -> tuple[Mapping[str, float], ...]:
        """A record of each iteration."""
        return tuple(self._outcome.history)

    @property
    def converged(self) -> bool:
        return self._outcome.converged

    @property
    def estimates(self) -> dict[str, Any]:
        """The values that were found from the data."""
        return dict(self._outcome.estimates)

    @property
    def calibration(self) -> Calibration:
        """The values that describe the scan and its object."""
        return Calibration.of(self.parameters | self.estimates)

    @property
    def diverged(self) -> bool:
        return False

    @property
    def threshold(self) -> float | None:
        """The value that parts the lowest two phases, if the method knows their levels."""
        return self.thresholds[0] if self.thresholds else None

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """The values that part all phases, likewise."""
        return self._outcome.levels and midpoints(self._outcome.levels)


class ModelBasedReconstruction(Reconstruction):
    """A method that fits the volume's projections to the measured ones.

    The volume is taken to be zero outside its grid. With `extend`, an object that the projections
    show to be wider or taller is solved for on a grid that holds it, and then cropped. `projector`
    may be any linear filter that is called like `ForwardProjector`. Given a
    `truth` in the volume's units, `history` includes E, and MR at the middle of the truth's range
    or, with more than two levels, at `thresholds`.
    """

    extend: Parameter[bool] = Parameter(default=False, check=bool, kw_only=True)
    projector: Parameter[Part] = Parameter(default=ForwardProjector, check=part, kw_only=True)
    truth: Input = Input(default=None, optional=True, kw_only=True)

    def input_region(self, name: str, region: Region) -> Region | None:
        if name == "projections" and self.extend:
            stack = self.projections.grid
            return Region.of(stack.shape).with_axis(1, rows_seeing(self.geometry, stack, self.grid))
        return super().input_region(name, region)

    def begin(self, projections: Image) -> Problem:
        """Start a run: check the projections, and choose the grid to solve on."""
        self._outcome = Outcome(converged=False)
        check_finite(projections, "The projections")
        grid = support(projections, self.geometry, self.grid) if self.extend else self.grid
        require_memory(
            self.memory_needed(projections.grid, grid), f"{type(self).__name__} on {grid}"
        )
        return self.problem(projections, grid)

    def problem(self, projections: Image, grid: Grid) -> Problem:
        return Problem(projections, self.geometry, grid, self.projector)

    def scores(self, volume: Image, truth: Image | None) -> dict[str, float]:
        if truth is None:
            return {}
        volume = extract(volume, self.grid)
        ends = float(truth.array.min()), float(truth.array.max())
        cuts = self.thresholds if len(self.thresholds or ()) > 1 else None
        found, expected = (labels_at(i.array, cuts or midpoints(ends)) for i in (volume, truth))
        return {
            "E": relative_error(volume, truth),
            "MR": misclassification_rate(found, expected),
        }


def require_two_levels(method: Reconstruction, levels: tuple[float, ...] | None) -> None:
    if levels and len(levels) > 2:
        raise InputError(
            f"{type(method).__name__} takes two levels, not {len(levels)}. "
            "Use multilevel, dart or tvbox for more."
        )
