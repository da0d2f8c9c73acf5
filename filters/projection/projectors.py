"""The forward projector R and its exact transpose."""

from __future__ import annotations

from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid, InputError, Region
from fewview.geometry.field_of_view import rows_seeing, slices_seen
from fewview.pipeline import Image, Input, LinearFilter, Node, Parameter, checks

from .joseph import joseph


class ForwardProjector(LinearFilter):
    """The forward projector R, by Joseph's method. Its exact adjoint is `BackProjector`.

    `update()` gives the line integrals [view, v, u]. The volume is zero outside its grid. Cone-beam
    rays start at the source and go on through the detector's plane, so a virtual detector may stand
    at the axis.

    Parameters
    ----------
    volume : Image or Filter
        The attenuation per mm, [z, y, x].
    geometry : ConeBeamGeometry
        The views.
    detector : Grid
        The pixels (u, v) of one view.

    References
    ----------
    Joseph (1982).

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.filters import ForwardProjector
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> from fewview.pipeline import Image
    >>> square = Image(np.ones((4, 1, 4)), spacing=0.5)
    >>> views = ConeBeamGeometry.parallel(angles=[0])
    >>> ForwardProjector(square, views, Grid((6, 1), 0.5)).update().array.round(3).tolist()
    [[[0.0, 2.0, 2.0, 2.0, 2.0, 0.0]]]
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
        whole = Region.of(grid.shape)
        if region.shape[1] == stack.shape[1]:
            return whole
        return whole.with_axis(1, slices_seen(self.geometry, stack.crop(region), grid))

    def compute(self, volume: Image, region: Region) -> np.ndarray:
        all_views = region.shape[0] == len(self.geometry)
        geometry = self.geometry if all_views else self.geometry[region.axes[0]]
        detector = self.output_grid().crop(region).detector
        return joseph(geometry, volume.grid, detector).forward(volume.array)

    def adjoint(self) -> BackProjector:
        if self._is_free:
            raise InputError("Connect a volume to the ForwardProjector: its adjoint needs a grid.")
        return BackProjector(geometry=self.geometry, grid=self.volume.grid)  # type: ignore[call-arg]


class BackProjector(LinearFilter):
    """The back projector Rᵀ, the exact adjoint of `ForwardProjector`. It applies no ramp filter.

    `update()` gives the volume [z, y, x]: each ray's value, times its length in each voxel in mm,
    summed over the rays.

    Parameters
    ----------
    projections : Image or Filter
        The stack [view, v, u].
    geometry : ConeBeamGeometry
        Its views.
    grid : Grid
        The voxels of the volume.

    References
    ----------
    Joseph (1982).
    """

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
            raise InputError("Connect projections to the BackProjector: its adjoint needs a grid.")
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
