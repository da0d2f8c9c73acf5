"""Filtered back projection."""

import numpy as np

from fewview.geometry import Grid, Region
from fewview.geometry.field_of_view import corners
from fewview.pipeline import Image, Parameter, checks

from ..analysis.finite import check_finite
from ..analytic.ramp import ramp_filtered
from ..analytic.redundancy import ray_weights
from ..analytic.voxel_driven import back_project
from ..projection.projectors import rows_for
from .base import Reconstruction


class FDK(Reconstruction):
    """The method of Feldkamp, Davis and Kress (1984), which for parallel and fan beams is FBP.

    Short scans, displaced detectors and repeated views are weighted without being asked for.
    `hann` is the cut-off of a Hann window as a share of the Nyquist frequency, or 0 for none.
    `extrapolate` fades each row out beyond the detector, so that a wide object gets no bright rim.
    """

    hann: Parameter[float] = Parameter(default=0.0, check=checks.non_negative, kw_only=True)
    extrapolate: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)
    footprint, overlap = (2, 5), 0

    def input_region(self, name: str, region: Region) -> Region:
        return rows_for(region, self.projections.grid, self.geometry, self.grid)

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        check_finite(projections, "The projections")
        detector, (left, right) = projections.grid.detector, self._margins()
        weights = ray_weights(self.geometry, self.projections.grid.detector)
        filtered = ramp_filtered(
            projections.array,
            self.geometry,
            detector,
            weights,
            (left, right),
            self.hann,
            self.extrapolate,
        )
        self.notify("progress", 0.5)
        (columns, rows), (u0, v0), (du, dv) = detector.size, detector.origin, detector.spacing
        wide = Grid((left + columns + right, rows), (du, dv), (u0 - left * du, v0))
        return back_project(filtered, self.geometry, wide, self.grid.crop(region))

    def _margins(self) -> tuple[int, int]:
        """How many columns the volume's shadow overhangs on each side, within reason."""
        detector = self.projections.grid
        columns = detector.size[0]
        shadow = self.geometry.locate(corners(self.grid))[..., 0]
        u = (shadow - detector.origin[0]) / detector.spacing[0]
        overhangs = np.nan_to_num([-u.min(), u.max() - columns + 1], nan=columns)
        left, right = np.ceil(overhangs).clip(0, 2 * columns)
        return int(left), int(right)
