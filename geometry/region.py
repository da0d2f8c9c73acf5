"""Parts of a grid, by index."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError


@dataclass(frozen=True)
class Region:
    """A part of a grid, by index.

    A region is a box, except that its first axis may have gaps: some of the views of a stack.

    Parameters
    ----------
    axes : tuple of sequence of int
        The indices kept along each axis, in NumPy's order. Each is a range, but a first axis with
        gaps is a rising tuple.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.geometry import Region
    >>> Region.of((4, 20, 30), np.s_[:, 8:16]).shape
    (4, 8, 30)
    """

    axes: tuple[Sequence[int], ...]

    @classmethod
    def of(cls, shape: Sequence[int], index: Any = None) -> Region:
        """Make a region from slices.

        Parameters
        ----------
        shape : sequence of int
            The shape of the whole, in NumPy's order.
        index : tuple of slice or Region, optional
            Slices without a step, such as `np.s_[:, 8:16]`. By default the whole.

        Returns
        -------
        Region
            The part of `shape` that the slices select.
        """
        whole = cls(tuple(map(range, shape)))
        if index is None:
            return whole
        if isinstance(index, Region):
            if len(index.axes) == len(shape) and whole.contains(index):
                return index
            raise InputError(f"{index} reaches outside an image of shape {tuple(shape)}.")
        parts = index if isinstance(index, tuple) else (index,)
        if len(parts) > len(shape) or not all(isinstance(part, slice) for part in parts):
            raise InputError(f"A region is one slice an axis, like np.s_[:, 8:16], not {index}.")
        axes = [axis[part] for axis, part in zip(whole.axes, parts, strict=False)]
        if not all(isinstance(axis, range) and axis.step == 1 and axis for axis in axes):
            raise InputError(
                f"The region {index} of shape {tuple(shape)} must not be empty or have a step."
            )
        return cls((*axes, *whole.axes[len(axes) :]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of indices along each axis."""
        return tuple(map(len, self.axes))

    @property
    def slices(self) -> tuple[slice, ...]:
        """The slices of the smallest box around the region."""
        return tuple(slice(axis[0], axis[-1] + 1) for axis in self.axes)

    @property
    def box(self) -> Region:
        """The region with its gaps filled."""
        return Region(tuple(range(axis[0], axis[-1] + 1) for axis in self.axes))

    def with_axis(self, axis: int, indices: Iterable[int]) -> Region:
        """Replace the indices of one axis.

        Parameters
        ----------
        axis : int
            The axis, in NumPy's order.
        indices : iterable of int
            Its new indices, in any order. Only the first axis may have gaps.

        Returns
        -------
        Region
            The changed copy.
        """
        return Region((*self.axes[:axis], _ordered(indices), *self.axes[axis + 1 :]))

    def contains(self, other: Region) -> bool:
        """Test whether another region lies within this one.

        Parameters
        ----------
        other : Region
            A region of the same grid.

        Returns
        -------
        bool
            Whether every index of `other` is kept here.
        """
        return self == other or all(
            b[0] in a and b[-1] in a if isinstance(a, range) else set(a).issuperset(b)
            for a, b in zip(self.axes, other.axes, strict=True)
        )

    def union(self, other: Region) -> Region:
        """Join two regions.

        Parameters
        ----------
        other : Region
            A region of the same grid.

        Returns
        -------
        Region
            The smallest that holds both. It has gaps only if this one has.
        """
        if self == other:
            return self
        pairs = zip(self.axes, other.axes, strict=True)
        box = Region(tuple(range(min(a[0], b[0]), max(a[-1], b[-1]) + 1) for a, b in pairs))
        return box.with_axis(0, [*self.axes[0], *other.axes[0]]) if self.has_gaps else box

    @property
    def has_gaps(self) -> bool:
        """Whether the first axis skips indices."""
        return not isinstance(self.axes[0], range)

    def padded(self, halo: Sequence[int], shape: Sequence[int]) -> Region:
        """Grow the region on both sides of each axis.

        Parameters
        ----------
        halo : sequence of int
            By how many samples, for each axis.
        shape : sequence of int
            The shape of the whole, which it does not grow beyond.

        Returns
        -------
        Region
            The grown copy.
        """
        return Region(
            tuple(
                range(max(axis[0] - pad, 0), min(axis[-1] + pad + 1, n)) if pad else axis
                for axis, pad, n in zip(self.axes, halo, shape, strict=True)
            )
        )

    def index_in(self, outer: Region) -> tuple[Any, ...]:
        """Find this region within a larger one.

        Parameters
        ----------
        outer : Region
            A region that contains this one.

        Returns
        -------
        tuple
            The NumPy index that takes this region from an array that holds `outer`.
        """
        index: list[Any] = [
            slice(a[0] - b[0], a[-1] - b[0] + 1) for a, b in zip(self.axes, outer.axes, strict=True)
        ]
        if self.has_gaps or outer.has_gaps:
            index[0] = np.searchsorted(outer.axes[0], self.axes[0])
        return tuple(index)


def _ordered(indices: Iterable[int]) -> Sequence[int]:
    if isinstance(indices, range) and indices.step == 1:
        return indices
    kept = sorted(set(map(int, indices)))
    return range(kept[0], kept[-1] + 1) if kept[-1] - kept[0] < len(kept) else tuple(kept)
