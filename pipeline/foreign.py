"""Images of ITK and SimpleITK. Neither library is imported until it is needed."""

import itertools
from typing import Any

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.geometry.errors import extra, warn

from .image import Image


def is_foreign(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("GetSpacing", "GetOrigin", "GetDirection"))


def is_simpleitk(value: Any) -> bool:
    """For images, filters and functions alike."""
    return str(getattr(value, "__module__", "")).startswith("SimpleITK")


def from_foreign(image: Any) -> Image:
    """A 2D image becomes one slice, with its second axis along z."""
    if not is_foreign(image):
        raise InputError(f"An image of ITK or SimpleITK is needed, not {type(image).__name__}.")
    if is_simpleitk(image):
        import SimpleITK as sitk

        pixels, count = sitk.GetArrayViewFromImage(image), image.GetNumberOfComponentsPerPixel()
    else:
        if image.GetSource():  # the output of a filter, which may not have run
            image.UpdateOutputInformation()
            image.SetRequestedRegionToLargestPossibleRegion()
            image.Update()
        pixels, count = extra("itk", "rtk").array_view_from_image(image), 1
    size, spacing, origin, direction = _frame(image)
    if pixels.ndim > len(size) or count > 1:
        pixels = np.moveaxis(pixels, -1, 0)
    if not np.allclose(direction.T @ direction, np.eye(len(size)), atol=1e-4):
        if not is_simpleitk(image) or len(size) != 3:
            raise InputError("The image's axes are not perpendicular. Resample it first.")
        warn("The image's axes are not perpendicular, so it is resampled along x, y and z.")
        return from_foreign(resampled(image, upright_grid(Grid(size, spacing, origin), direction)))
    grid = grid_of(image)
    return Image(pixels.reshape(*pixels.shape[: -len(size)], *grid.shape), grid=grid)


def grid_of(image: Any) -> Grid:
    size, spacing, origin, direction = _frame(image)
    if len(size) == 3:
        return Grid(size, spacing, origin, direction)
    turned = np.eye(3)
    turned[::2, ::2] = direction
    return Grid((size[0], 1, size[1]), spacing[[0, 0, 1]], (origin[0], 0, origin[1]), turned)


def _frame(image: Any) -> tuple[tuple[int, ...], np.ndarray, np.ndarray, np.ndarray]:
    spacing, origin = np.array(image.GetSpacing()), np.array(image.GetOrigin())
    if len(spacing) not in (2, 3):
        raise InputError(f"Images have 2 or 3 axes, not {len(spacing)}. Extract a volume first.")
    if is_simpleitk(image):
        return image.GetSize(), spacing, origin, np.reshape(image.GetDirection(), (len(origin), -1))
    region = image.GetLargestPossibleRegion()
    direction = extra("itk", "rtk").array_from_matrix(image.GetDirection())
    first = origin + direction @ (spacing * tuple(region.GetIndex()))  # Crops keep their indices.
    return tuple(region.GetSize()), spacing, first, direction


def to_simpleitk(image: Image) -> Any:
    import SimpleITK as sitk

    result = sitk.GetImageFromArray(_channels_last(image), isVector=image.components > 1)
    return _placed(result, image.grid, image.grid.axes.ravel().tolist())


def to_itk(image: Image) -> Any:
    itk = extra("itk", "rtk")
    result = itk.image_from_array(_channels_last(image), is_vector=image.components > 1)
    result.SetRegions(image.size)  # ITK reverses a shape that could be in either order.
    return _placed(result, image.grid, image.grid.axes)


def empty_itk(grid: Grid) -> Any:
    """A float image with a grid but no pixels."""
    itk = extra("itk", "rtk")
    image = itk.Image[itk.F, 3].New()
    image.SetRegions(grid.size)
    return _placed(image, grid, grid.axes)


def _channels_last(image: Image) -> np.ndarray:
    array = image.to_numpy()
    return np.ascontiguousarray(np.moveaxis(array, 0, -1)) if array.ndim == 4 else array


def _placed(image: Any, grid: Grid, direction: Any) -> Any:
    image.SetSpacing(grid.spacing)
    image.SetOrigin(grid.origin)
    image.SetDirection(direction)
    return image


def upright(image: Image) -> Image:
    """The same object on a grid along x, y and z. Flips and quarter turns lose nothing."""
    if image.grid.direction is None:
        return image
    if is_oblique(image.grid.axes):
        warn("The image lies at an angle to the axes, so it is resampled along them.")
    return from_foreign(resampled(to_simpleitk(image), upright_grid(image.grid, image.grid.axes)))


def upright_stack(stack: Image) -> Image:
    """As in RTK, views are taken by their index, wherever the third axis points."""
    if (grid := stack.grid).direction is None or abs(grid.axes[2, 2]) < 1 - 1e-9:
        return stack
    axes = grid.axes * (1, 1, grid.axes[2, 2])
    return upright(Image(stack.array, grid=Grid(grid.size, grid.spacing, grid.origin, axes)))


def is_oblique(direction: np.ndarray) -> bool:
    return not np.allclose(abs(direction).max(axis=0), 1, rtol=0, atol=1e-9)


def upright_grid(stored: Grid, direction: np.ndarray) -> Grid:
    """The grid along x, y and z that covers one whose axes are the columns of `direction`."""
    ends = np.array(list(itertools.product(*((0, n - 1) for n in stored.size))))
    points = stored.origin + (ends * stored.spacing) @ direction.T
    spacing = np.array(stored.spacing)[abs(direction).argmax(axis=1)]
    return Grid(np.rint(np.ptp(points, axis=0) / spacing) + 1, spacing, points.min(axis=0))


def resampled(image: Any, grid: Grid) -> Any:
    """A SimpleITK image on its `upright_grid`. Empty corners get 0, or its least value if lower."""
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
