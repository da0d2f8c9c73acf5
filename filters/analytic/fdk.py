"""The method of Feldkamp, Davis and Kress (1984): weight, filter, and project back."""

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid, Region
from fewview.geometry.field_of_view import corners
from fewview.pipeline import Image

from .ramp import ramp_filtered
from .redundancy import ray_weights
from .voxel_driven import back_project


def fdk(
    projections: Image,
    geometry: ConeBeamGeometry,
    grid: Grid,
    hann: float = 0.0,
    extrapolate: bool = True,
    part: tuple[Grid, Region] | None = None,
) -> np.ndarray:
    """With a `part`, they are some rows of that detector, and only that region is computed."""
    rows = projections.grid.detector
    detector, region = part or (rows, Region.of(grid.shape))
    weights, (left, right) = ray_weights(geometry, detector), _margins(geometry, detector, grid)
    filtered = ramp_filtered(
        projections.array, geometry, rows, weights, (left, right), hann, extrapolate
    )
    (nu, nv), (u0, v0), (du, dv) = rows.size, rows.origin, rows.spacing
    wide = Grid((left + nu + right, nv), (du, dv), (u0 - left * du, v0))
    return back_project(filtered, geometry, wide, grid.crop(region))


def _margins(geometry: ConeBeamGeometry, detector: Grid, grid: Grid) -> tuple[int, int]:
    """How many columns the volume's shadow overhangs on each side, up to twice the width."""
    columns, shadow = detector.size[0], geometry.locate(corners(grid))[..., 0]
    u = (shadow - detector.origin[0]) / detector.spacing[0]
    overhangs = np.nan_to_num([-u.min(), u.max() - columns + 1], nan=columns)
    left, right = np.ceil(overhangs).clip(0, 2 * columns)
    return int(left), int(right)
