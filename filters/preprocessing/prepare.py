"""Wiring the preprocessing filters, from a scan to line integrals and their geometry."""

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
    """What `prepare` returns: line integrals and their geometry, with the choices made on the way.

    Parameters
    ----------
    projections : Filter
        The lazy line integrals [view, v, u].
    geometry : ConeBeamGeometry
        Their views, with the axis in its place.
    views : tuple of int
        The numbers of those views in the scan.
    center : float
        The column of the input file on which the axis falls, counted from 0.
    axis : Axis or None
        The estimate with its uncertainty, if the axis had to be found.
    posed : bool
        Whether the views are free poses, with no axis of rotation.
    """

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
    """Make the pipeline that turns a scan into line integrals. Only finding the axis reads now.

    Rows and columns are those of the input file, counted from 0, before any flip or binning.

    Parameters
    ----------
    scan : Scan
        What `open_scan` returned.
    views : int, optional
        How many views to keep, spread evenly over the distinct directions. By default, all.
    rows, columns : slice, optional
        The part of the detector to keep, in pixels. By default, all.
    bin : int
        How many pixels to average along each side.
    center : float, optional
        The column on which the axis of rotation falls. By default the scan's geometry places
        it, or else `FindAxis` finds it.
    zingers : float, optional
        The threshold of `RemoveZingers`, in transmission. By default none are removed.
    rings : bool
        Whether to apply `RemoveRings`.
    delta_beta : float, optional
        The ratio δ/β for `PaganinFilter`, which needs the scan's energy, distance and pixel
        size. By default there is no phase retrieval.
    beam_hardening : sequence of float
        The coefficients of `BeamHardeningCorrection`.

    Returns
    -------
    Prepared
        Its `projections`, `geometry` and `grid` are what a reconstruction takes. It also has
        the `views` that were kept, the `center`, and the `axis` if that was estimated.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.filters import open_scan, prepare
    >>> counts, flat = np.full((180, 4, 16), 500), np.full((4, 16), 1000)
    >>> scan = open_scan(counts, flats=flat, angles="0:180", pixel_size=0.01)
    >>> ready = prepare(scan, views=4, bin=2, center=7.5)
    >>> ready.geometry.angles.tolist()
    [0.0, 45.0, 90.0, 135.0]
    >>> ready.projections.update().shape
    (4, 2, 8)
    """
    base = geometry_of(scan)
    if views is not None:
        spread_views(base, views)  # to refuse a wrong count before the search for the axis
    rows = _span("`rows`", rows, scan.frames.shape[1], scan.flip_rows)
    columns = _span("`columns`", columns, scan.frames.shape[2], scan.flip_columns)
    logged = holds_line_integrals(scan)
    if logged and (zingers or delta_beta):
        raise InputError(
            f"{scan.source} holds line integrals; `zingers` and `delta_beta` need counts."
        )

    stack = scan.reader() if logged else transmission_of(scan)
    # Line integrals that come with their geometry are finished work: NaN there is an error.
    stack = RepairPixels(stack, logged=True) if logged and not scan.line_integrals else stack
    rows_read = rows.stop - rows.start
    if zingers:
        stack = RemoveZingers(stack, zingers)
    if delta_beta:
        stack = _phase_retrieved(scan, stack, delta_beta)
        rows_read += 2 * stack.halo[1]
    stack = Crop(stack, (slice(None), rows, columns))
    stack = Bin(stack, bin) if bin != 1 else stack
    stack = stack if logged else NegativeLog(stack)
    stack = BeamHardeningCorrection(stack, tuple(beam_hardening)) if beam_hardening else stack
    stack = (RemoveRings if rings else InBatches)(stack, batch=batch_size(scan, rows_read))
    stack.grid  # noqa: B018  (refuses what does not fit, still before the search)
    if not logged and scan.flats is None:
        warn(f"{scan.source} has no flat, so the open beam is taken from the air at the edges.")
    if scan.pixel_size is None:
        warn(f"{scan.source} gives no pixel size, so 1 mm is assumed. Set it with `pixel_size`.")

    axis = find_axis(scan, rows) if center is None and scan.geometry is None else None
    geometry, center = centred(scan, base, axis.column if axis else center)
    chosen = list(range(len(geometry)))
    if views is not None and views < len(geometry):
        chosen = spread_views(geometry, views, displaced=is_displaced(geometry, stack.grid))
        stack, geometry = SelectViews(stack, tuple(chosen)), geometry[chosen]
    return Prepared(stack, geometry, tuple(chosen), center, axis, scan.posed)


def _span(name: str, given: slice | None, count: int, flipped: bool) -> slice:
    given = given or slice(None)
    span = range(count)[given]
    if not span or span.step != 1 or (given.stop or 0) > count:
        shown = f"{given.start or 0}:{given.stop or ''}"
        raise InputError(f"{name} {shown} must be a part of 0:{count}.")
    return window(slice(span.start, span.stop), count, flipped)


def _phase_retrieved(scan: Scan, transmission: Filter, delta_beta: float) -> PaganinFilter:
    if not (scan.energy and scan.distance and scan.pixel_size):
        raise InputError(
            f"Phase retrieval needs the energy, the distance and the pixel size, and {scan.source} "
            "lacks one. Give `energy`, `distance` and `pixel_size`."
        )
    return PaganinFilter(transmission, delta_beta, scan.energy, scan.distance)
