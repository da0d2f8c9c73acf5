"""What all reconstruction methods share."""

from __future__ import annotations

from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from fewview.geometry import ConeBeamGeometry, Grid, InputError
from fewview.geometry.field_of_view import is_seen
from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.process import Kind

from ..calibration.record import Calibration
from ..model.problem import Problem
from ..projection.projectors import check_views
from ..segmentation.phases import PhaseLevels
from ..segmentation.threshold import midpoints


@dataclass
class Outcome:
    """How the latest update went."""

    history: list[Mapping[str, float]] = field(default_factory=list)
    converged: bool | None = None
    diverged: bool = False
    estimates: dict[str, Any] = field(default_factory=dict)
    levels: tuple[float, ...] | None = None
    phases: PhaseLevels | None = None  # as the volume shows them, if the levels are not known
    extended: Image | None = None  # the volume before it was cropped, if it was solved on more
    rings: Image | None = None  # those of the scanner that it was solved through, as one view


# That of the last method to end since the last one began: a composite's own solver.
_inner: ContextVar[Outcome | None] = ContextVar("inner", default=None)


class Reconstruction(Filter):
    """The base of all methods: a volume from line integrals.

    Derive from it, and write `compute(self, projections)`. To report on the run, call
    `notify("iteration", progress, values)` and set `converged`. A method that does neither
    reports what the last method that it ran reported.

    Parameters
    ----------
    projections : Node
        Line integrals [view, v, u].
    geometry : ConeBeamGeometry
        Their views.
    grid : Grid
        The voxels of the volume, in mm.

    Returns
    -------
    Image
        The attenuation per mm, on `grid`.

    Attributes
    ----------
    footprint : (float, float)
        How many volumes and stacks the method holds at its peak, its input included.
    overlap : int or None
        How many slices a slab needs beyond those it keeps; None if it cannot run in slabs.
    """

    projections: Input = Input(stack=True)
    geometry: Parameter[ConeBeamGeometry] = Parameter(check=checks.geometry)
    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)

    footprint: ClassVar[tuple[float, float]] = (16, 4)
    overlap: ClassVar[int | None] = None

    def problem(self, projections: Image, grid: Grid) -> Problem:
        """The problem that this method fits.

        Parameters
        ----------
        projections : Image
            Its input, or some rows of it.
        grid : Grid
            The voxels to solve for, in mm.
        """
        return Problem(projections, self.geometry, grid)

    def shared_settings(self, sample: Problem, whole: Grid) -> dict[str, Any]:
        """Override to give, by name, the parameters that slabs must not each estimate.

        Parameters
        ----------
        sample : Problem
            A few informative rows of the scan.
        whole : Grid
            The grid that the slabs make up, in mm.
        """
        return {}

    @classmethod
    def memory_needed(cls, stack: Grid, grid: Grid) -> int:
        """About how many bytes an update takes.

        Parameters
        ----------
        stack, grid : Grid
            The grids of the projections and of the volume.
        """
        volumes, stacks = cls.footprint
        return int(4 * (volumes * grid.count + stacks * stack.count))

    def _memory(self, stack: Grid, grid: Grid) -> int:
        """`memory_needed`, or less if these parameters allow it."""
        return self.memory_needed(stack, grid)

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

    def notify(
        self, kind: Kind, progress: float = 0.0, values: Mapping[str, float] | None = None
    ) -> None:
        if kind == "start":
            self._outcome = Outcome()
            _inner.set(None)
        outcome, inner = self._outcome, _inner.get()
        if kind == "iteration":
            values = {"iteration": len(outcome.history) + 1, **(values or {})}
            outcome.history.append(values)
        if kind == "end":
            if inner and not outcome.history and outcome.converged is None:
                outcome.history, outcome.converged = inner.history, inner.converged
            _inner.set(outcome)
        super().notify(kind, progress, values)

    @cached_property
    def _outcome(self) -> Outcome:
        return Outcome()

    @property
    def history(self) -> tuple[Mapping[str, float], ...]:
        """A record of each iteration of the latest update."""
        return tuple(self._outcome.history)

    @property
    def converged(self) -> bool | None:
        """Whether the latest update met its rule for stopping; None if the method does not say."""
        return self._outcome.converged

    @converged.setter
    def converged(self, value: bool) -> None:
        self._outcome.converged = bool(value)

    @property
    def diverged(self) -> bool:
        """Whether the latest update ran away from the data, so that more iterations cannot help."""
        return self._outcome.diverged

    @property
    def estimates(self) -> dict[str, Any]:
        """The values that the latest update found from the data, by name."""
        return dict(self._outcome.estimates)

    @property
    def calibration(self) -> Calibration:
        """The values that describe the scan and its object, whether given or estimated."""
        return Calibration.of(self.parameters | self.estimates)

    @property
    def threshold(self) -> float | None:
        """The attenuation per mm above which the structure lies, if the method knows it.

        It parts the lowest two `levels`; or, where `AutoReconstruction` has found the phases in its
        volume, the densest from the rest.
        """
        if found := self._outcome.phases:
            return found.thresholds[-1]
        return self.thresholds[0] if self.thresholds else None

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """The values that part all phases, likewise."""
        if found := self._outcome.phases:
            return found.thresholds
        return self._outcome.levels and midpoints(self._outcome.levels)
