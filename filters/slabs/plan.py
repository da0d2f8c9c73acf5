"""Cutting a reconstruction into overlapping slabs that fit a budget."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.geometry.field_of_view import layers, rows_seeing, slices_seen
from fewview.geometry.text import in_units
from fewview.pipeline.runtime.memory import OVERHEAD

from ..methods.base import Reconstruction
from ..model.support import place
from ..preprocessing.sampling import Crop

_VECTOR = 16  # A part of the projector's vector along y costs as much as all of it.


@dataclass(frozen=True)
class Slab:
    """Slices are counted in the grid that holds the whole object."""

    rows: tuple[int, int]  # of the detector
    solved: tuple[int, int]
    kept: tuple[int, int]

    def of(self, method: Reconstruction, support: Grid) -> Reconstruction:
        """The method on this slab alone. Its request for rows goes up the pipeline."""
        stacks = method.inputs.keys() & {"projections", "ray_weights"}
        rows = {name: Crop(method.inputs[name], np.s_[:, slice(*self.rows)]) for name in stacks}
        return method(**rows, grid=layers(support, range(*self.solved)))

    def window(self, grid: Grid, support: Grid) -> tuple[slice, ...]:
        """What is kept of the solved volume."""
        z, _, x = place(grid, support)
        return z, slice(self.kept[0] - self.solved[0], self.kept[1] - self.solved[0]), x


class Planner:
    def __init__(self, method: Reconstruction, support: Grid) -> None:
        self._method, self._support = method, support
        self._stack, self._wanted = method.projections.grid, place(method.grid, support)[1]

    def slabs(self, memory: int, most: int | None = None) -> list[Slab]:
        """As few slabs as fit, each of which keeps `most` slices or fewer."""
        if self.least_memory() > memory:
            thin = self._method.overlap is not None and self._splits()
            raise InputError(
                f"{type(self._method).__name__} on {self._method.grid} needs about "
                f"{in_units(self.least_memory())} of memory{' even in thin slabs' * thin}, and has "
                f"{in_units(memory)}.{' This scan cannot be cut into slabs for it.' * (not thin)} "
                "Raise `memory`, or ask for less by `bin`, `columns` or `size`."
            )
        if not self._splits():
            return [self._whole()]
        found, start = [], self._wanted.start
        while start < self._wanted.stop:
            found.append(self._thickest(start, memory, most))
            start = found[-1].kept[1]
        return found

    def memory(self, slab: Slab) -> int:
        stack = layers(self._stack, range(*slab.rows))
        grid = layers(self._support, range(*slab.solved))
        return self._method._memory(stack, grid) + OVERHEAD

    def least_memory(self) -> int:
        return max(map(self.memory, self._thinnest() if self._splits() else [self._whole()]))

    def _whole(self) -> Slab:
        return self._around(self._wanted.start, self._wanted.stop)

    def _thinnest(self) -> list[Slab]:
        """At the ends, where a cone is steepest, and in the middle."""
        first, stop, count = self._wanted.start, self._wanted.stop, self._method.overlap or 1
        starts = first, (first + stop) // 2, max(stop - count, first)
        return [self._around(start, min(start + count, stop)) for start in starts]

    def _splits(self) -> bool:
        """A wide cone ties each slice to most others, so that its slabs would save little."""
        if self._method.overlap is None:
            return False
        widest = max(slab.solved[1] - slab.solved[0] for slab in self._thinnest())
        return bool(widest <= max(4 * self._method.overlap, self._support.size[1] / 2, 1))

    def _thickest(self, start: int, memory: int, most: int | None) -> Slab:
        stops = range(start + 1, min(self._wanted.stop, start + (most or 2**31)) + 1)

        def last_within(measure: Callable[[Slab], int], limit: int) -> Slab:
            count = bisect.bisect(stops, limit, key=lambda stop: measure(self._around(start, stop)))
            return self._around(start, stops[max(count - 1, 0)])

        slab = last_within(self.memory, memory)
        if slab.kept[1] < stops[-1] and _depth(slab) > 2 * _VECTOR:
            even = last_within(_depth, _depth(slab) // _VECTOR * _VECTOR)
            return even if 3 * (even.kept[1] - start) > 2 * (slab.kept[1] - start) else slab
        return slab

    def _around(self, start: int, stop: int) -> Slab:
        geometry, overlap = self._method.geometry, self._method.overlap
        margin = max((overlap or 0) - 1, 0)  # `rows_seeing` adds one.
        near = range(max(start - margin, 0), min(stop + margin, self._support.size[1]))
        rows = rows_seeing(geometry, self._stack, layers(self._support, near))
        solved = start, stop
        if overlap != 0:  # Every slice that these rays cross must be there to explain them.
            seen = slices_seen(geometry, layers(self._stack, rows), self._support)
            solved = min(seen.start, start), max(seen.stop, stop)
        return Slab((rows.start, rows.stop), solved, (start, stop))


def _depth(slab: Slab) -> int:
    return slab.solved[1] - slab.solved[0]
