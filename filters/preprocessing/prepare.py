"""Wiring the preprocessing filters, from a scan to line integrals and their geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.errors import InputError, warn
from fewview.geometry.field_of_view import is_displaced
from fewview.pipeline import Filter

from ..io.frames import window
from ..io.scan import Scan
from .axis import Axis
from .batches import InBatches
from .centring import centred, find_axis
from .flat_field import NegativeLog
from .physics import BeamHardeningCorrection, PaganinFilter
from .repair import RemoveRings, RemoveZingers, RepairPixels
from .sampling import Bin, Crop, SelectViews, spread_views
from .scan_stages import batch_size, geometry_of, holds_line_integrals, transmission_of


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
    base = geometry_of(scan)
    if views is not None:
        spread_views(base, views)  # to refuse a wrong count before the search for the axis
    kept = (
        slice(None),
        _span("`rows`", rows, scan.frames.shape[1], scan.flip_rows),
        _span("`columns`", columns, scan.frames.shape[2], scan.flip_columns),
    )
    logged = holds_line_integrals(scan)
    if logged and (zingers or delta_beta):
        raise InputError(
            f"{scan.source} holds line integrals; `zingers` and `delta_beta` need counts."
        )

    stack = scan.reader() if logged else transmission_of(scan)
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
    stack = (RemoveRings if rings else InBatches)(stack, batch=batch_size(scan, rows_read))
    stack.grid  # noqa: B018  (refuses what does not fit, still before the search)
    if not logged and scan.flats is None:
        warn(f"{scan.source} has no flat, so the open beam is taken from the air at the edges.")
    if scan.pixel_size is None:
        warn(f"{scan.source} gives no pixel size, so 1 mm is assumed. Set it with `pixel_size`.")

    axis = find_axis(scan, kept[1]) if center is None and scan.geometry is None else None
    geometry, center = centred(scan, base, axis.column if axis else center)
    chosen = list(range(len(geometry)))
    if views is not None and views < len(geometry):
        chosen = spread_views(geometry, views, displaced=is_displaced(geometry, stack.grid))
        stack, geometry = SelectViews(stack, tuple(chosen)), geometry[chosen]
    return Prepared(stack, geometry, tuple(chosen), center, axis, scan.posed)


def _span(flag: str, given: slice | None, count: int, flipped: bool) -> slice:
    given = given or slice(None)
    span = range(count)[given]
    if not span or span.step != 1 or (given.stop or 0) > count:
        raise InputError(
            f"{flag} {given.start or 0}:{given.stop or ''} must be a part of 0:{count}."
        )
    return window(slice(span.start, span.stop), count, flipped)


def _phase_retrieved(scan: Scan, transmission: Filter, delta_beta: float) -> PaganinFilter:
    if not (scan.energy and scan.distance and scan.pixel_size):
        raise InputError(
            f"Phase retrieval needs the energy, the distance and the pixel size, and {scan.source} "
            "lacks one. Give `energy`, `distance` and `pixel_size`."
        )
    return PaganinFilter(transmission, delta_beta, scan.energy, scan.distance)
