"""Frames that are made of others, or of one number, when they are read."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..frames import ArrayFrames, Frames, check_same_size


def level_frame(value: float, model: Frames) -> Frames:
    """One frame of the size of `model`, with one value throughout."""
    return ArrayFrames(model.path, np.broadcast_to(value, (1, *model.shape[1:])))


class JoinedFrames(Frames):
    """Several series, one after the other."""

    def __init__(self, parts: Sequence[Frames]) -> None:
        for part in parts:
            check_same_size(part, parts[0])
        self._parts, self._starts = parts, np.cumsum([0, *map(len, parts)])
        dtype = np.result_type(*(part.dtype for part in parts))
        self.describe(parts[0].path, (self._starts[-1], *parts[0].shape[1:]), dtype)
        self.least_rows = parts[0].least_rows

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        for number, group in itertools.groupby(indices, self._part_of):
            start = int(self._starts[number])
            yield from self._parts[number].read([index - start for index in group], rows, columns)

    def _part_of(self, index: int) -> int:
        return int(self._starts.searchsorted(index, "right")) - 1


class OffsetFrames(Frames):
    """Each of `frames` plus `weight` times the difference of two single frames."""

    def __init__(self, frames: Frames, weight: float, plus: Frames, minus: Frames) -> None:
        self._frames, self._weight, self._pair = frames, weight, (plus, minus)
        self.describe(frames.path, frames.shape, np.float32)
        self.least_rows = frames.least_rows

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        plus, minus = (next(one.read([0], rows, columns)).astype(np.float32) for one in self._pair)
        offset = np.float32(self._weight) * (plus - minus)
        return (frame + offset for frame in self._frames.read(indices, rows, columns))
