"""Finding a scan's axis in a part of it, and putting the geometry on that column."""

import warnings

import numpy as np

from fewview.geometry import ConeBeamGeometry
from fewview.geometry.errors import DataWarning, InputError, warn
from fewview.pipeline import Filter

from ..io.scan import Scan
from .axis import Axis, FindAxis
from .batches import InBatches
from .flat_field import NegativeLog
from .repair import RepairPixels
from .sampling import Crop, SelectViews
from .scan_stages import batch_size, geometry_of, holds_line_integrals, transmission_of

_AXIS_ROWS, _AXIS_VIEWS = 16, 200  # More add nothing to the search but time.
_PRECISE = 0.25  # columns, half of what draws a warning: above it, other rows are tried too


def find_axis(scan: Scan, rows: slice) -> Axis:
    """The axis as a column of the file, from `rows` if they show it well, as it may be tilted."""
    source = scan.closed or scan
    stack: Filter = (
        RepairPixels(source.reader(), logged=True)
        if holds_line_integrals(scan)
        else NegativeLog(transmission_of(source))
    )
    geometry = geometry_of(source)
    FindAxis(stack, geometry).validate()
    views, height = _informative_views(geometry.angles), stack.grid.size[1]

    def search(rows: slice) -> Axis:
        band = Crop(stack, np.s_[:, _informative_rows(stack, rows)])
        lines = SelectViews(InBatches(band, batch=batch_size(scan, _AXIS_ROWS)), views)
        return FindAxis(lines, geometry[views]).update()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # Faults are counted where they are used.
        found = search(rows)
        if found.uncertainty > _PRECISE and max(rows.stop - rows.start, _AXIS_ROWS) < height:
            found = min(found, search(slice(0, height)), key=lambda axis: axis.uncertainty)
    column = scan.frames.shape[2] - 1 - found.column if scan.flip_columns else found.column
    if not found.sure:
        warn(
            f"The axis is uncertain: column {column:.2f} ± {found.uncertainty:.2g}, by the "
            f"{found.method}. Look at the slices, and set it with `center`."
        )
    return Axis(column, found.uncertainty, found.method)


def _informative_rows(stack: Filter, rows: slice) -> slice:
    """The rows with the most contrast in the first view. A thin crop borrows its neighbours."""
    if rows.stop - rows.start <= _AXIS_ROWS:
        start = (rows.start + rows.stop - _AXIS_ROWS) // 2
        start = max(min(start, stack.grid.size[1] - _AXIS_ROWS), 0)
    else:
        contrast = stack.update(np.s_[:1, rows]).array[0].std(axis=1)
        start = rows.start + int(np.convolve(contrast, np.ones(_AXIS_ROWS), "valid").argmax())
    return slice(start, start + _AXIS_ROWS)


def _informative_views(angles: np.ndarray) -> tuple[int, ...]:
    """Some views from all round, those that face them, and the two at each end."""
    order = np.argsort(angles % 360)
    turned, some = angles[order] % 360, order[:: max(len(order) // _AXIS_VIEWS, 1)]
    facing = np.rint(np.interp((angles[some] + 180) % 360, turned, np.arange(len(order))))
    ends = np.argsort(angles).take([0, 1, -2, -1], mode="wrap")
    return tuple(np.unique([*some, *order[facing.astype(int)], *ends]).tolist())


def centred(
    scan: Scan, geometry: ConeBeamGeometry, center: float | None
) -> tuple[ConeBeamGeometry, float]:
    """The geometry with its axis on the file's column `center`, or else the column that it has."""
    u = scan.detector.coordinates(0)
    du = scan.detector.spacing[0]
    first, step = (u[-1], -du) if scan.flip_columns else (u[0], du)
    now = float(np.median(geometry.locate([0, 0, 0])[:, 0, 0]))
    if center is None:
        return geometry, float((now - first) / step)
    if not -len(u) <= center <= 2 * len(u):
        raise InputError(f"`center` {center:g} is far outside the scan's {len(u)} columns.")
    offsets = geometry.detector_offset_x + now - (first + center * step)
    return geometry.replace(detector_offset_x=offsets), float(center)
