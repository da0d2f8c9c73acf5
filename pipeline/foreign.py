"""Images of SimpleITK, which may lie at any angle to the axes."""

import itertools
from typing import Any

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.geometry.errors import warn

from .image import Image


def from_simpleitk(image: Any) -> Image:
    import SimpleITK as sitk

    if image.GetNumberOfComponentsPerPixel() > 1 or image.GetDimension() != 3:
        raise InputError("Give a grey image in 3D.")
    stored = Grid(image.GetSize(), image.GetSpacing(), image.GetOrigin())
    direction = np.reshape(image.GetDirection(), (3, 3))
    grid = upright_grid(stored, direction)
    if is_oblique(direction):
        warn("The image lies at an angle to the axes, so it is resampled along them.")
    image = upright(image, grid)
    return Image(sitk.GetArrayViewFromImage(image), grid=grid)


def is_oblique(direction: np.ndarray) -> bool:
    return not np.allclose(abs(direction).max(axis=0), 1, rtol=0, atol=1e-9)


def upright_grid(stored: Grid, direction: np.ndarray) -> Grid:
    """The grid along x, y and z that covers one whose axes are the columns of `direction`."""
    ends = np.array(list(itertools.product(*((0, n - 1) for n in stored.size))))
    points = stored.origin + (ends * stored.spacing) @ direction.T
    spacing = np.array(stored.spacing)[abs(direction).argmax(axis=1)]
    return Grid(np.rint(np.ptp(points, axis=0) / spacing) + 1, spacing, points.min(axis=0))


def upright(image: Any, grid: Grid) -> Any:
    """A SimpleITK image on its `upright_grid`. Corners that it leaves get 0, or less if it has."""
    import SimpleITK as sitk

    oblique = is_oblique(np.reshape(image.GetDirection(), (grid.ndim, -1)))
    return sitk.Resample(
        image,
        grid.size,
        sitk.Transform(grid.ndim, sitk.sitkIdentity),
        sitk.sitkLinear if oblique else sitk.sitkNearestNeighbor,
        grid.origin,
        grid.spacing,
        np.eye(grid.ndim).ravel(),
        min(float(sitk.GetArrayViewFromImage(image).min()), 0.0),
    )
