"""Wiring the preprocessing filters, from a scan to line integrals and their geometry."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.errors import DataWarning, InputError, warn
from fewview.geometry.field_of_view import is_displaced
from fewview.pipeline import Filter
from fewview.pipeline.threads import thread_count

from ..io.frames import Frames, window
from ..io.scan import Scan
from .axis import Axis, FindAxis
from .batches import InBatches
from .flat_field import FlatFieldCorrection, NegativeLog, OpenBeamCorrection, edges
from .physics import BeamHardeningCorrection, PaganinFilter
from .repair import RemoveRings, RemoveZingers, RepairPixels
from .sampling import Bin, Crop, SelectViews, spread_views

_AXIS_ROWS, _AXIS_VIEWS = 16, 200  # More add nothing to the search but time.
_BATCH_PIXELS = 1 << 21


@dataclass(frozen=True)
class Prepared:
    """Lazy line integrals and their geometry, with the choices that were made on the way."""

    projections: Filter
    geometry: ConeBeamGeometry
    views: tuple[int, ...]  # their numbers in the scan
    center: float  # the axis's column in the input file
    axis: Axis | None  # if it had to be found
    posed: bool = False

    @property
    def grid(self) -> Grid:
        """The volume that these projections see."""
        if self.posed:
            return self.geometry.common_grid(self.projections.grid)
        return self.geometry.default_grid(self.projections.grid)


def prepare(
    scan: Scan,
    *,
    views: int | None = None,
    rows: slice | None = None,
    columns: slice | None = None,
    bin: int = 1,
    center: float | None = None,
    zingers: float | None = None,
    rings: bool = False,
    delta_beta: float | None = None,
    beam_hardening: Sequence[float] = (),
) -> Prepared:
    """Make the pipeline that corrects a scan. Only finding the axis reads pixels now.

    `rows`, `columns` and `center` count in the input file, before any flip or binning. `views` are
    spread evenly. The other arguments switch on `RemoveZingers` (its threshold), `RemoveRings`,
    `PaganinFilter` and `BeamHardeningCorrection`.
    """
    base = _geometry(scan)
    if views is not None:
        spread_views(base, views)  # to refuse a wrong count before the search for the axis
    kept = (
        slice(None),
        _span("--rows", rows, scan.frames.shape[1], scan.flip_rows),
        _span("--columns", columns, scan.frames.shape[2], scan.flip_columns),
    )
    logged = holds_line_integrals(scan)
    if logged and (zingers or delta_beta):
        raise InputError(
            f"{scan.path} holds line integrals; --zingers and --delta-beta need counts."
        )

    stack = scan.reader() if logged else _transmission(scan)
    # Line integrals that come with their geometry are finished work: NaN there is an error.
    stack = RepairPixels(stack, logged=True) if logged and not scan.line_integrals else stack
    rows_read = kept[1].stop - kept[1].start
    if zingers:
        stack = RemoveZingers(stack, zingers)
    if delta_beta:
        stack = _phase_retrieved(scan, stack, delta_beta)
        rows_read += 2 * stack.halo[1]
    stack = Crop(stack, kept)
    stack = Bin(stack, bin) if bin != 1 else stack
    stack = stack if logged else NegativeLog(stack)
    stack = BeamHardeningCorrection(stack, tuple(beam_hardening)) if beam_hardening else stack
    stack = (RemoveRings if rings else InBatches)(stack, batch=_batch(scan, rows_read))
    stack.grid  # noqa: B018  (refuses what does not fit, still before the search)
    if not logged and scan.flats is None:
        warn(f"{scan.path} has no flat, so the open beam is taken from the air at the edges.")
    if scan.pixel_size is None:
        warn(f"{scan.path} gives no pixel size, so 1 mm is assumed. Set it with --pixel-size.")

    axis = find_axis(scan, kept[1]) if center is None and scan.geometry is None else None
    geometry, center = _centred(scan, base, axis.column if axis else center)
    chosen = list(range(len(geometry)))
    if views is not None and views < len(geometry):
        chosen = spread_views(geometry, views, displaced=is_displaced(geometry, stack.grid))
        stack, geometry = SelectViews(stack, tuple(chosen)), geometry[chosen]
    return Prepared(stack, geometry, tuple(chosen), center, axis, scan.posed)


def holds_line_integrals(scan: Scan) -> bool:
    """Unless the format says, the edges do: air is the brightest of counts, and 0 after the log."""
    if scan.line_integrals or scan.flats is not None:
        return bool(scan.line_integrals)
    frame = np.nan_to_num(_glimpse(scan.frames).astype(np.float32), posinf=0, neginf=0)
    air, (low, high) = np.median(edges(frame), axis=(1, 2)).max(), np.quantile(frame, [0.02, 0.98])
    if air > 0.8 * high and high > 0 and low >= 0 and air - low >= high - air:
        return False
    # Nothing lets line integrals go far beyond 10, but a simulation in voxels with air around it.
    if (
        scan.frames.dtype.kind == "f"
        and scan.dark is None
        and (high < 20 or air < high / 2 or scan.format in ("NumPy", "MATLAB", "ITK"))
    ):
        return True
    raise InputError(
        f"{scan.path} holds counts, but has no flat and no air at its edges. "
        "Give an image of the open beam with --flats."
    )


def _glimpse(frames: Frames) -> np.ndarray:
    """The first frame, or 32 rows spread over a large one."""
    _, height, width = frames.shape
    if height <= 256 or not frames.seekable:
        return frames.frame(0)
    rows = (slice(n, n + 1) for n in np.linspace(0, height - 1, 32, dtype=int).tolist())
    return np.concatenate([next(frames.read([0], row, slice(0, width))) for row in rows])


def find_axis(scan: Scan, rows: slice) -> Axis:
    """The axis as a column of the file, from `rows` if they show it well, as it may be tilted."""
    source = scan.closed or scan
    stack: Filter = (
        RepairPixels(source.reader(), logged=True)
        if holds_line_integrals(scan)
        else NegativeLog(_transmission(source))
    )
    geometry = _geometry(source)
    FindAxis(stack, geometry).validate()
    views, height = _telling_views(geometry.angles), stack.grid.size[1]

    def search(rows: slice) -> Axis:
        band = Crop(stack, np.s_[:, _richest_band(stack, rows)])
        lines = SelectViews(InBatches(band, batch=_batch(scan, _AXIS_ROWS)), views)
        return FindAxis(lines, geometry[views]).update()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # Faults are counted where they are used.
        found = search(rows)
        if found.uncertainty > 0.25 and max(rows.stop - rows.start, _AXIS_ROWS) < height:
            found = min(found, search(slice(0, height)), key=lambda axis: axis.uncertainty)
    column = scan.frames.shape[2] - 1 - found.column if scan.flip_columns else found.column
    if not found.sure:
        warn(
            f"The axis is uncertain: column {column:.2f} ± {found.uncertainty:.2g}, by the "
            f"{found.method}. Look at the slices, and set it with --center."
        )
    return Axis(column, found.uncertainty, found.method)


def _richest_band(stack: Filter, rows: slice) -> slice:
    """The rows with the most contrast in the first view. A thin crop borrows its neighbours."""
    if rows.stop - rows.start <= _AXIS_ROWS:
        start = (rows.start + rows.stop - _AXIS_ROWS) // 2
        start = max(min(start, stack.grid.size[1] - _AXIS_ROWS), 0)
    else:
        contrast = stack.update(np.s_[:1, rows]).array[0].std(axis=1)
        start = rows.start + int(np.convolve(contrast, np.ones(_AXIS_ROWS), "valid").argmax())
    return slice(start, start + _AXIS_ROWS)


def _telling_views(angles: np.ndarray) -> tuple[int, ...]:
    """Some views from all round, those that face them, and the two at each end."""
    order = np.argsort(angles % 360)
    turned, some = angles[order] % 360, order[:: max(len(order) // _AXIS_VIEWS, 1)]
    facing = np.rint(np.interp((angles[some] + 180) % 360, turned, np.arange(len(order))))
    ends = np.argsort(angles).take([0, 1, -2, -1], mode="wrap")
    return tuple(np.unique([*some, *order[facing.astype(int)], *ends]).tolist())


def _batch(scan: Scan, rows: int) -> int:
    """How many views to correct at a time."""
    views, height, width = scan.frames.shape
    if not scan.frames.seekable:
        return views
    return max(_BATCH_PIXELS // (min(rows, height) * width), thread_count())


def _geometry(scan: Scan) -> ConeBeamGeometry:
    if scan.geometry is None and scan.angles is None:
        raise InputError(
            f"{scan.path} gives no angles. Give --angles, as a file or like 0:180, or --geometry."
        )
    return scan.geometry or ConeBeamGeometry.parallel(angles=scan.angles)


def _centred(
    scan: Scan, geometry: ConeBeamGeometry, center: float | None
) -> tuple[ConeBeamGeometry, float]:
    """The geometry with its axis on the file's column `center`, or else the column that it has."""
    u = scan.detector.coordinates(0)
    first, step = (
        (u[-1], -scan.detector.spacing[0])
        if scan.flip_columns
        else (u[0], scan.detector.spacing[0])
    )
    now = float(np.median(geometry.locate([0, 0, 0])[:, 0, 0]))
    if center is None:
        return geometry, float((now - first) / step)
    if not -len(u) <= center <= 2 * len(u):
        raise InputError(f"--center {center:g} is far outside the scan's {len(u)} columns.")
    offsets = geometry.detector_offset_x + now - (first + center * step)
    return geometry.replace(detector_offset_x=offsets), float(center)


def _span(flag: str, given: slice | None, count: int, flipped: bool) -> slice:
    given = given or slice(None)
    span = range(count)[given]
    if not span or span.step != 1 or (given.stop or 0) > count:
        raise InputError(
            f"{flag} {given.start or 0}:{given.stop or ''} must be a part of 0:{count}."
        )
    return window(slice(span.start, span.stop), count, flipped)


def _transmission(scan: Scan) -> Filter:
    counts, dark = scan.reader(), scan.reader(scan.dark) if scan.dark else None
    if scan.flats is None:
        return RepairPixels(OpenBeamCorrection(counts, dark))
    dtype = scan.frames.dtype
    corrected = FlatFieldCorrection(
        counts,
        scan.reader(scan.flats),
        dark,
        positions=scan.positions,
        flat_positions=scan.flat_positions or None,
        beam=scan.beam,
        flat_beam=scan.flat_beam,
        saturation=np.iinfo(dtype).max if dtype.kind in "iu" else None,
    )
    return RepairPixels(corrected)


def _phase_retrieved(scan: Scan, transmission: Filter, delta_beta: float) -> PaganinFilter:
    if not (scan.energy and scan.distance and scan.pixel_size):
        raise InputError(
            f"Phase retrieval needs the energy, the distance and the pixel size, and {scan.path} "
            "lacks one. Give --energy, --distance and --pixel-size."
        )
    return PaganinFilter(transmission, delta_beta, scan.energy, scan.distance)
