"""Joseph's projector for one or two slices in a parallel beam, with vectors across the rays.

Column u meets plane k at the line start + u * stride + k * slope. Both directions so read a row at
evenly spaced places. With columns at least a line apart, two of them reach each voxel.
"""

from typing import Any, NamedTuple

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.permutes import NATIVE, WIDTH, look_up
from fewview.pipeline.runtime.simd import (
    load,
    positive_part,
    ramp,
    store,
    to_float,
    to_index,
    zeros,
)
from fewview.pipeline.runtime.threads import in_threads, inlined, lean_kernel

from .blocks import fraction, padded
from .columns import ONE
from .matrix import ray_table

_DEPTH = 24  # planes that stay in cache across views
_RIM = 2 * _DEPTH + 32  # zeros around each row, which a vector that touches the row may reach into
_WIDEST = 1.85  # the stride up to which a vector's samples lie within two registers


class Views(NamedTuple):
    """Those that step along one axis. Columns are reversed where that makes `stride` positive."""

    numbers: np.ndarray
    reversed: np.ndarray
    start: np.ndarray
    stride: np.ndarray
    slope: np.ndarray
    length: np.ndarray


class SliceRays:
    def __init__(self, geometry: ConeBeamGeometry, grid: Grid, detector: Grid) -> None:
        table, self._columns = ray_table(geometry, grid, detector), detector.size[0]
        along_z = abs(table[:, 1, 0, 2]) > abs(table[:, 1, 0, 0])
        self._sweeps = []
        for main, across, chosen in ((2, 0, along_z), (0, 2, ~along_z)):
            points, direction = table[chosen, 0, :2], table[chosen, 1, 0]
            slope = direction[:, across] / direction[:, main]
            start, stride = points[..., across].T - points[..., main].T * slope
            start = start + np.minimum(stride, 0) * (self._columns - 1)
            length = np.hypot(grid.spacing[main], slope * grid.spacing[across], dtype=np.float32)
            views = Views(np.flatnonzero(chosen), stride < 0, start, abs(stride), slope, length)
            self._sweeps += [(main == 0, views)] * bool(chosen.any())
        strides = np.concatenate([views.stride for _, views in self._sweeps])
        self.suits = strides.min() > 1 - 1e-7 and strides.max() < _WIDEST

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        for y in range(volume.shape[2]):
            self._project_slice(volume[..., y], stack[..., y])

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        for y in range(volume.shape[2]):
            self._back_project_slice(stack[..., y], volume[..., y])

    def _project_slice(self, volume: np.ndarray, lines: np.ndarray) -> None:
        """Fill lines[view, u] from one slice, volume[z, x]."""
        for transposed, views in self._sweeps:
            planes = _with_rim(_transposed(volume) if transposed else volume)
            sums = np.zeros((len(views.numbers), padded(self._columns)), np.float32)
            _run(_project, planes, views, sums, len(planes))
            lines[views.numbers] = _in_order(sums[:, : self._columns], views)

    def _back_project_slice(self, lines: np.ndarray, volume: np.ndarray) -> None:
        for transposed, views in self._sweeps:
            rows = _with_rim(_in_order(lines[views.numbers], views))
            planes, width = volume.shape[:: -1 if transposed else 1]
            sums = np.empty((planes, padded(width)), np.float32)
            _run(_back_project, rows, views, sums, len(rows))
            volume += _transposed(sums)[:width] if transposed else sums[:, :width]


def _run(work: Any, rows: np.ndarray, views: Views, sums: np.ndarray, terms: int) -> None:
    in_threads(lambda a, b: work(rows, views, sums, a, b), len(sums), sums.size * terms / 2)


def _transposed(plane: np.ndarray) -> np.ndarray:
    return layout.c_ordered_copy(plane.T[None])[0]


def _with_rim(rows: np.ndarray) -> np.ndarray:
    wider = np.zeros((len(rows) + 1, rows.shape[1] + 2 * _RIM), np.float32)
    wider[:-1, _RIM:-_RIM] = rows
    return wider[:-1]  # `look_up` may load from the spare row.


def _in_order(lines: np.ndarray, views: Views) -> np.ndarray:
    return np.where(views.reversed[:, None], lines[:, ::-1], lines) * views.length[:, None]


@inlined
def _around(rows: np.ndarray, position: int, steps: Any, registers: int) -> tuple[Any, Any, Any]:
    """The samples on either side of position + steps, and how far past the lower each place is."""
    # Without its last bits, the fraction cannot round the last lane up and out of its register.
    places = steps + fraction(position & -(ONE >> 19))
    index, at = to_index(places), position >> 32
    low, high = look_up(rows, at, index, registers), look_up(rows, at + 1, index, registers)
    return low, high, places - to_float(index)


@lean_kernel
def _project(planes: np.ndarray, views: Views, sums: np.ndarray, start: int, stop: int) -> None:
    pitch = planes.shape[1]
    for k0 in range(0, len(planes), _DEPTH):
        k1 = min(k0 + _DEPTH, len(planes))
        for n in range(start, stop):
            stride, slope = views.stride[n], views.slope[n]
            steps, step = ramp(NATIVE) * stride, int(slope * ONE) + pitch * ONE
            for u in range(0, sums.shape[1], WIDTH):
                first, total = views.start[n] + u * stride + k0 * slope + _RIM, zeros(NATIVE)
                if _DEPTH < first < pitch - _RIM + _DEPTH:
                    position = int(first * ONE) + k0 * pitch * ONE
                    for _ in range(k0, k1):
                        low, high, past = _around(planes, position, steps, 2)
                        total += low + (high - low) * past
                        position += step
                    at = n * sums.shape[1] + u
                    store(sums, at, load(sums, at, NATIVE) + total)


@lean_kernel
def _back_project(rows: np.ndarray, views: Views, sums: np.ndarray, start: int, stop: int) -> None:
    pitch, width = rows.shape[1], sums.shape[1]
    for k0 in range(start, stop, _DEPTH):
        sums[k0 : min(k0 + _DEPTH, stop)] = 0
        for n in range(len(rows)):
            stride, per_line = np.float32(views.stride[n]), 1 / views.stride[n]
            steps, step = ramp(NATIVE) * min(per_line, 1.0), int(WIDTH * per_line * ONE)
            for k in range(k0, min(k0 + _DEPTH, stop)):
                origin = views.start[n] + k * views.slope[n]
                begin = max(int(origin - stride), 0) & -WIDTH
                end = min(int(origin + (pitch - 2 * _RIM) * stride + 1), width)
                position = int(((begin - origin) * per_line + _RIM) * ONE) + n * pitch * ONE
                for at in range(k * width + begin, k * width + end, WIDTH):
                    low, high, past = _around(rows, position, steps, 1)
                    total = load(sums, at, NATIVE) + low * positive_part(1 - stride * past)
                    store(sums, at, total + high * positive_part(1 - stride + stride * past))
                    position += step
