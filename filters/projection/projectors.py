"""The forward projector R and its exact transpose."""

from __future__ import annotations

from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid, InputError, Region
from fewview.geometry.field_of_view import rows_seeing, slices_seen
from fewview.pipeline import Image, Input, LinearFilter, Node, Parameter, checks

from .joseph import joseph


class ForwardProjector(LinearFilter):
    """Line integrals through the volume, by Joseph's method (Joseph 1982).

    The volume is zero outside its grid. Cone-beam rays start at the source and go on through the
    detector's plane, so a virtual detector may stand at the axis.
    """

    volume: Input = Input()
    geometry: Parameter[ConeBeamGeometry] = Parameter(check=checks.geometry)
    detector: Parameter[Grid] = Parameter(check=checks.detector_grid)
    skips_views = True

    def validate(self) -> None:
        if self.volume.components != 1:
            raise InputError("Only a volume of scalars can be projected, not one of vectors.")

    def output_grid(self) -> Grid:
        return self.detector.stack(len(self.geometry))

    def input_region(self, name: str, region: Region) -> Region:
        grid, stack = self.volume.grid, self.output_grid()
        if region.shape[1] == stack.shape[1]:
            return Region.of(grid.shape)
        return Region.of(grid.shape).with_axis(
            1, slices_seen(self.geometry, stack.crop(region), grid)
        )

    def compute(self, volume: Image, region: Region) -> np.ndarray:
        all_views = region.shape[0] == len(self.geometry)
        geometry = self.geometry if all_views else self.geometry[region.axes[0]]
        detector = self.output_grid().crop(region).detector
        return joseph(geometry, volume.grid, detector).forward(volume.array)

    def adjoint(self) -> BackProjector:
        if self._is_free:
            raise InputError(
                "Connect a volume to the ForwardProjector: its adjoint needs the grid."
            )
        return BackProjector(geometry=self.geometry, grid=self.volume.grid)  # type: ignore[call-arg]


class BackProjector(LinearFilter):
    """The transpose of `ForwardProjector`: each ray's value, smeared along the ray."""

    projections: Input = Input(stack=True)
    geometry: Parameter[ConeBeamGeometry] = Parameter(check=checks.geometry)
    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)

    def validate(self) -> None:
        check_views(self.projections, self.geometry)

    def input_region(self, name: str, region: Region) -> Region:
        return rows_for(region, self.projections.grid, self.geometry, self.grid)

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        projector = joseph(self.geometry, self.grid.crop(region), projections.grid.detector)
        return projector.back(projections.array)

    def adjoint(self) -> ForwardProjector:
        if self._is_free:
            raise InputError(
                "Connect projections to the BackProjector: its adjoint needs the grid."
            )
        return ForwardProjector(geometry=self.geometry, detector=self.projections.grid)  # type: ignore[call-arg]


def check_views(projections: Node, geometry: ConeBeamGeometry) -> None:
    views = projections.grid.size[2]
    if projections.grid.direction:
        raise InputError("The projections have a direction. Connect their update(), to turn them.")
    if views != len(geometry) or projections.components != 1:
        raise InputError(
            f"There are {views} projections but the geometry has {len(geometry)} views. "
            "Give a stack [view, v, u] and the geometry of the same scan."
        )


def require_own_projector(method: Any) -> None:
    if method.projector is not ForwardProjector:
        raise InputError(
            f"{type(method).__name__} takes single rays or voxels, so only our projector will do."
        )


def rows_for(region: Region, stack: Grid, geometry: ConeBeamGeometry, grid: Grid) -> Region:
    """The part of a stack that a region of the volume is seen in."""
    if region.shape[1] == grid.shape[1]:
        return Region.of(stack.shape)
    return Region.of(stack.shape).with_axis(1, rows_seeing(geometry, stack, grid.crop(region)))
