"""Regular grids of voxels or pixels."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .errors import InputError
from .region import Region


@dataclass(frozen=True, init=False)
class Grid:
    """Where samples lie: a volume (x, y, z), a detector (u, v) or a stack (u, v, view).

    It is an immutable value. Its parameters are in ITK's order, and `shape` is the size in NumPy's.

    Parameters
    ----------
    size : int or sequence of int
        The number of samples along each axis. One number makes a cube.
    spacing : float or sequence of float
        The distance between samples, in mm. One number stands for all axes.
    origin : float or sequence of float, optional
        The centre of the first sample, in mm. By default the grid is centred on zero.
    direction : array_like, optional
        As in ITK, a 3 × 3 matrix whose columns are the axes. None is the identity.

    Examples
    --------
    >>> from fewview.geometry import Grid
    >>> Grid(size=(4, 2, 3), spacing=2.0).origin
    (-3.0, -1.0, -2.0)
    """

    size: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    direction: tuple[tuple[float, ...], ...] | None

    def __init__(
        self,
        size: int | Iterable[int],
        spacing: float | Iterable[float] = 1.0,
        origin: float | Iterable[float] | None = None,
        direction: Any = None,
    ) -> None:
        counts = _numbers("size", size, 3 if np.ndim(size) == 0 else len(size))  # type: ignore[arg-type]
        if len(counts) not in (2, 3) or any(n < 1 or n != int(n) for n in counts):
            raise InputError(f"size must be 2 or 3 whole numbers of at least 1, not {size}.")
        steps = _numbers("spacing", spacing, len(counts))
        if min(steps) <= 0:
            raise InputError(f"spacing must be above 0, not {spacing}.")
        object.__setattr__(self, "direction", _direction(direction, len(counts)))
        if origin is None:
            origin = [(1 - n) * step / 2 for n, step in zip(counts, steps, strict=True)]
            if self.direction:
                origin = np.dot(self.direction, origin)
        object.__setattr__(self, "size", tuple(int(n) for n in counts))
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "origin", _numbers("origin", origin, len(counts)))

    @property
    def ndim(self) -> int:
        """The number of axes: 2 or 3."""
        return len(self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size in NumPy's order."""
        return self.size[::-1]

    @property
    def count(self) -> int:
        """The number of samples."""
        return math.prod(self.size)

    @property
    def axes(self) -> np.ndarray:
        """`direction` as a matrix."""
        return np.array(self.direction or np.eye(self.ndim))

    @property
    def affine(self) -> np.ndarray:
        """The matrix from (index, 1) to (place, 1)."""
        matrix = np.eye(self.ndim + 1)
        matrix[:-1] = np.column_stack([self.axes * self.spacing, self.origin])
        return matrix

    def points(self, indices: Any) -> np.ndarray:
        """Find the places of samples.

        Parameters
        ----------
        indices : array_like
            The indices of one sample or of several, in ITK's order. They need not be whole.

        Returns
        -------
        ndarray
            The places in mm, in the shape of `indices`.
        """
        steps = np.multiply(indices, self.spacing)
        return self.origin + (steps @ self.axes.T if self.direction else steps)

    @cached_property
    def detector(self) -> Grid:
        """The (u, v) grid of a stack of projections."""
        return Grid(self.size[:2], self.spacing[:2], self.origin[:2])

    def stack(self, views: int) -> Grid:
        """Make the grid of a stack of projections on this detector.

        Parameters
        ----------
        views : int
            The number of projections.

        Returns
        -------
        Grid
            (u, v, view). A stack that has so many views stays as it is.
        """
        if self.size[2:] == (views,):
            return self
        origin = (*self.origin[:2], (1 - views) / 2)
        return Grid((*self.size[:2], views), (*self.spacing[:2], 1.0), origin)

    def coordinates(self, axis: int) -> np.ndarray:
        """List the positions of the samples along one axis, ignoring `direction`.

        Parameters
        ----------
        axis : int
            0 for x or u, 1 for y or v, and 2 for z.

        Returns
        -------
        ndarray
            The positions, in mm.
        """
        return self.origin[axis] + self.spacing[axis] * np.arange(self.size[axis])

    def crop(self, region: Region) -> Grid:
        """Cut out a region.

        Parameters
        ----------
        region : Region
            The indices to keep.

        Returns
        -------
        Grid
            The grid of the region, which stays where it was.
        """
        if region.shape == self.shape:
            return self
        first = np.array([axis[0] for axis in region.axes[::-1]])
        return Grid(region.shape[::-1], self.spacing, self.points(first), self.direction)

    def matches(self, other: Grid) -> bool:
        """Compare two grids, allowing for the rounding of a file's header.

        Parameters
        ----------
        other : Grid
            The grid to compare with.

        Returns
        -------
        bool
            Whether they have the same samples, to about a thousandth of the spacing.
        """
        if self == other:
            return True
        alike = self.size == other.size and np.allclose(self.axes, other.axes, atol=1e-5)
        return alike and all(
            np.allclose(self.coordinates(a), other.coordinates(a), rtol=1e-6, atol=1e-3 * step)
            for a, step in enumerate(self.spacing)
        )

    def __str__(self) -> str:
        size = " × ".join(map(str, self.size))
        spacing, origin = (", ".join(f"{x:g}" for x in v) for v in (self.spacing, self.origin))
        return f"{size} (spacing {spacing}; origin {origin}{'; turned' * bool(self.direction)})"


def _direction(given: Any, count: int) -> tuple[tuple[float, ...], ...] | None:
    if given is None:
        return None
    matrix = np.reshape(_numbers("direction", np.ravel(given), count**2), (count, count))
    if np.allclose(matrix, np.eye(count), rtol=0, atol=1e-9):
        return None
    if count != 3 or not np.allclose(matrix.T @ matrix, np.eye(3), atol=1e-4):
        raise InputError("direction must be a volume's three perpendicular unit vectors.")
    return tuple(map(tuple, matrix.tolist()))


def _numbers(name: str, given: Any, count: int) -> tuple[float, ...]:
    try:
        values = tuple(map(float, given)) if np.ndim(given) else (float(given),) * count
    except (TypeError, ValueError):
        values = ()
    if len(values) != count or not all(map(math.isfinite, values)):
        raise InputError(f"{name} must be one finite number or {count} of them, not {given}.")
    return values
