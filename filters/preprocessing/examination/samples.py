"""Small, binned parts of a scan. They are all that the examination reads."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewview.geometry import Region
from fewview.geometry.errors import ignoring_data_warnings

from ...io.frames import ArrayFrames, Frames, ReducedFrames, window
from ...io.scan import Scan
from ..scan_stages import batch_size, line_integrals_of

_FIELD_FRAMES = 5  # of each series of flats or darks; binning averages the noise of so few
_EDGE_PARTS = 40  # An edge is one such part of the width.


class Sample(NamedTuple):
    """Line integrals [view, v, u] of some `views`, at the places `u` and `v` in mm. `light` is the
    brightness of each view's brightest pixels, in any one unit."""

    views: np.ndarray
    values: np.ndarray
    u: np.ndarray
    v: np.ndarray
    light: np.ndarray

    def of(self, kept: np.ndarray) -> "Sample":
        return Sample(self.views[kept], self.values[kept], self.u, self.v, self.light[kept])


def sample(
    scan: Scan,
    logged: bool,
    views: np.ndarray,
    strips: Sequence[slice],
    columns: slice,
    most_columns: int = 200,
) -> Sample:
    """`strips` are rising spans of rows. They and `columns` are counted with the flips undone."""
    part, numbers = _of_rows(scan, strips), np.unique(views)
    frames = part.frames
    assert isinstance(frames, _Rows)
    stack, rows = line_integrals_of(part, logged), part.frames.shape[1]
    across = -(-(columns.stop - columns.start) // most_columns)
    down = max(n for n in range(1, across + 1) if (strips[0].stop - strips[0].start) % n == 0)
    dark = float(np.median(part.dark.frame(0))) if part.dark else 0.0
    values, light = [], []
    with ignoring_data_warnings():
        for batch in np.array_split(numbers, -(-len(numbers) // batch_size(scan, rows))):
            region = Region.of(stack.grid.shape).with_axis(0, batch.tolist())
            lines = stack.update(region).array[..., columns]
            values.append(binned(binned(lines, across, 2), down, 1))
            raw = frames.last(batch)
            light.append(np.quantile(raw[:, :: max(rows // 16, 1)], 0.98, axis=(1, 2)) - dark)
    u, v = scan.detector.coordinates(0)[columns], scan.detector.coordinates(1)[np.r_[*strips]]
    whole = np.concatenate(values)
    return Sample(numbers, whole, binned(u, across), binned(v, down), np.concatenate(light))


def binned(array: np.ndarray, factor: int, axis: int = 0) -> np.ndarray:
    """What is left over at the end is dropped."""
    count = array.shape[axis] // factor
    kept = array[(*[slice(None)] * axis, slice(count * factor))]
    shape = (*array.shape[:axis], count, factor, *array.shape[axis + 1 :])
    return kept.reshape(shape).mean(axis=axis + 1, dtype=float)


def edges(profiles: np.ndarray, inward: int = 0) -> np.ndarray:
    """The means at the two ends of the last axis, or so many edges further in: [end, ...]."""
    width = -(-profiles.shape[-1] // _EDGE_PARTS)
    span = slice(inward * width, (inward + 1) * width)
    return np.array([ends[..., span].mean(axis=-1) for ends in (profiles, profiles[..., ::-1])])


def spread_over(count: int, most: int) -> np.ndarray:
    """So many of the numbers below `count`, evenly."""
    return np.arange(min(count, most)) * count // min(count, most)


def middle(rows: slice, most: int) -> slice:
    start = max((rows.start + rows.stop - most) // 2, rows.start)
    return slice(start, min(start + most, rows.stop))


def _of_rows(scan: Scan, strips: Sequence[slice]) -> Scan:
    """The scan as if its detector had only these rows."""
    stored = [window(strip, scan.frames.shape[1], scan.flip_rows) for strip in strips]
    stored.sort(key=lambda strip: strip.start)

    def held(frames: Frames | None) -> Frames | None:
        if not isinstance(frames, ReducedFrames):
            return None
        rows = _Rows(frames.thinned(_FIELD_FRAMES), stored)
        return ReducedFrames.each(ArrayFrames(frames.path, rows.last(np.arange(len(rows)))))

    frames = _Rows(scan.frames, stored)
    return replace(scan, frames=frames, flats=held(scan.flats), dark=held(scan.dark), origin=None)


class _Rows(Frames):
    """Strips of rows, joined. The frames of the latest reads are kept until `last` takes them."""

    def __init__(self, frames: Frames, strips: Sequence[slice]) -> None:
        self._frames, self._rows, self._kept = frames, np.r_[*strips], dict[int, np.ndarray]()
        self._spans = (
            [slice(strips[0].start, strips[-1].stop)] if frames.least_rows > 64 else strips
        )
        self.describe(frames.path, (len(frames), len(self._rows), frames.shape[2]), frames.dtype)

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        missing = [index for index in indices if index not in self._kept]
        whole, wanted = slice(0, self.shape[2]), np.isin(np.r_[*self._spans], self._rows)
        parts = [self._frames.read(missing, span, whole) for span in self._spans if missing]
        for index, *pieces in zip(missing, *parts, strict=True):
            self._kept[index] = np.concatenate(pieces)[wanted]
        return (self._kept[index][rows, columns] for index in indices)

    def last(self, indices: np.ndarray) -> np.ndarray:
        self.read(indices.tolist(), slice(None), slice(None))
        return np.nan_to_num(
            [self._kept.pop(index) for index in indices.tolist()], posinf=0, neginf=0
        )
