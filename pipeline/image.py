"""Pixels on a grid, as an immutable value."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewview.geometry import Grid, InputError, Region

from .node import Node
from .runtime import layout


class Image(Node):
    """A volume [z, y, x] or a stack of projections [view, v, u], which never changes.

    The array is copied. Floats become float32, booleans uint8, and integers keep their type. A 2D
    array is one slice [z, x], or a sinogram [view, u]. A 4D array is a field of vectors
    [component, z, y, x]. `spacing` and `origin` are in (x, y, z) order; or give a whole `grid`.

    >>> Image(np.ones((4, 6)), spacing=0.5).grid.size
    (6, 1, 4)
    """

    __slots__ = ("_array", "_grid")

    def __init__(
        self,
        array: ArrayLike,
        spacing: float | Iterable[float] | None = None,
        origin: float | Iterable[float] | None = None,
        *,
        grid: Grid | None = None,
    ) -> None:
        if hasattr(array, "GetOrigin") and grid is None and spacing is None and origin is None:
            converted = self.from_itk(array)
            array, grid = converted.array, converted.grid
        pixels = as_pixels(array)
        if grid is None:
            grid = Grid(pixels.shape[:-4:-1], 1.0 if spacing is None else spacing, origin)
        elif spacing is not None or origin is not None:
            raise InputError("Give an image either a grid, or a spacing and an origin.")
        self._hold(layout.laid_out_copy(pixels, _stored_type(pixels)), grid)

    @classmethod
    def _adopt(cls, array: np.ndarray, grid: Grid) -> Image:
        """An image of an array that nobody will write to again, copied only to lay it out."""
        if array.dtype != _stored_type(array) or not layout.is_laid_out(array):
            array = layout.laid_out_copy(array, _stored_type(array))
        image = cls.__new__(cls)
        image._hold(array, grid)
        return image

    def _hold(self, array: np.ndarray, grid: Grid) -> None:
        if array.shape[-3:] != grid.shape:
            raise InputError(
                f"An array of shape {array.shape} does not fit a grid of shape {grid.shape}. "
                "A grid's size is (x, y, z), and an array's shape the reverse."
            )
        if isinstance(array.base, np.ndarray):  # or the flag below could be set back
            array.base.flags.writeable = False
        array.flags.writeable = False
        self._array, self._grid = array, grid

    @property
    def array(self) -> np.ndarray:
        """The pixels, read-only and not C-contiguous. See also `to_numpy`."""
        return self._array.view()

    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def components(self) -> int:
        return 1 if self._array.ndim == 3 else len(self._array)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    @property
    def size(self) -> tuple[int, ...]:
        return self._grid.size

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._grid.spacing

    @property
    def direction(self) -> np.ndarray:
        return self._grid.axes

    @property
    def origin(self) -> tuple[float, ...]:
        return self._grid.origin

    def to_numpy(self) -> np.ndarray:
        """A C-contiguous copy of the pixels that is the caller's to change."""
        return layout.c_ordered_copy(self._array)

    @staticmethod
    def from_itk(image: Any) -> Image:
        """From an image of ITK or SimpleITK, with its spacing, origin and direction."""
        from .foreign import from_foreign

        return from_foreign(image)

    def to_itk(self) -> Any:
        from .foreign import to_itk

        return to_itk(self)

    def to_simpleitk(self) -> Any:
        from .foreign import to_simpleitk

        return to_simpleitk(self)

    def update(self, region: Any = None) -> Image:
        shape = self._grid.shape
        return self._part(Region.of(shape, region), Region.of(shape), self._grid)

    def _part(self, region: Region, held: Region, whole: Grid) -> Image:
        """The `region` of the grid `whole`, of which this image is the part `held`."""
        if region == held:
            return self
        return Image(self._array[..., *region.index_in(held)], grid=whole.crop(region))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Image, grid=self._grid), (self._array,)

    def _repr_png_(self) -> bytes:
        from fewview.geometry.drawing import as_png

        from .pictures import slices

        values = np.linalg.norm(self._array, axis=0) if self._array.ndim == 4 else self._array
        return as_png(slices(Image(values, grid=self._grid), "value"))

    def __repr__(self) -> str:
        vectors = f"{self.components} × " if self.components > 1 else ""
        return f"<Image: {self._grid}, {vectors}{self._array.dtype}>"


def as_pixels(array: ArrayLike) -> np.ndarray:
    pixels = np.asarray(array)
    if pixels.dtype.kind not in "biuf" or pixels.ndim not in (2, 3, 4):
        raise InputError(
            "An image is made of real numbers in 2, 3 or 4 dimensions, "
            f"not of {pixels.dtype} with shape {pixels.shape}."
        )
    return pixels[:, None, :] if pixels.ndim == 2 else pixels


def _stored_type(array: np.ndarray) -> np.dtype:
    kind = array.dtype.kind
    return np.dtype("f4" if kind == "f" else "u1" if kind == "b" else array.dtype.newbyteorder("="))
