"""Finding where the axis of rotation falls on the detector."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from fewview.geometry import ConeBeamGeometry, InputError
from fewview.geometry.field_of_view import angular_gaps, is_full_turn
from fewview.pipeline import Estimator, Image, Input, Parameter, checks

from ..analysis.finite import check_finite
from ..projection.projectors import check_views

# These are empirical.
_LEAST_SPAN = 150  # degrees: on a shorter arc, no view is near enough to mirroring another
_BANDS = 8  # of rows, each averaged: fewer have less noise, and more keep more detail
_PAIRS = 100  # of opposite views: more take time and add little
_CORRELATED = 8  # neighbouring columns, or views, whose errors count as one
_FINEST = 0.02  # columns: the least uncertainty that is claimed
_POOR_MATCH = 0.5  # misfit over variance, which is 0 for mirror images and 1 for unrelated rows
_AIR = 0.1  # of the peak line integral: with more at an edge, the object is not all in view


@dataclass(frozen=True)
class Axis:
    """Where the axis of rotation falls on the detector, as `FindAxis` gives it.

    Parameters
    ----------
    column : float
        The column, counted from 0. The middle of 128 columns is 63.5.
    uncertainty : float
        About how many columns it may be off.
    method : str
        The evidence, such as "opposite views" or "centre of mass".
    """

    column: float
    uncertainty: float
    method: str

    @property
    def sure(self) -> bool:
        """Whether the uncertainty is at most half a column."""
        return self.uncertainty <= 0.5


class FindAxis(Estimator[Axis]):
    """Find the centre of rotation of a circular scan.

    Opposite views are mirror images about the axis. After half a turn there may be none, but the
    last view nearly mirrors the first; and while the whole object is in view, its centre of mass
    swings about the axis. The most precise of these estimates is taken, and another checks it.

    `update()` gives an `Axis`, with its `column`, its `uncertainty` in columns and the `method`.

    Parameters
    ----------
    projections : Image or Filter
        Line integrals [view, v, u].
    geometry : ConeBeamGeometry
        Their views, over at least 150°. The detector's offsets are ignored.
    guess : float, optional
        A column that the axis is said to be near. It is used only if the views leave a doubt, as
        when the halves of a half acquisition overlap by a few columns.

    Examples
    --------
    >>> from fewview.filters import Ellipsoid, EllipsoidProjections, FindAxis
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> geometry = ConeBeamGeometry.parallel(angles=range(0, 360, 10), detector_offset_x=-3)
    >>> stack = EllipsoidProjections(Ellipsoid((5, 0, 0), 12), geometry, Grid((65, 1)))
    >>> round(FindAxis(stack, geometry).update().column)
    35
    """

    projections: Input = Input(stack=True)
    geometry: Parameter[ConeBeamGeometry] = Parameter(check=checks.geometry)
    guess: Parameter[float | None] = Parameter(default=None, check=checks.finite, kw_only=True)

    def validate(self) -> None:
        check_views(self.projections, self.geometry)
        distinct, gaps = angular_gaps(self.geometry.angles, 360)
        span = 360 - gaps.max()
        if span < _LEAST_SPAN or (len(distinct) < 4 and abs(span - 180) > 0.1):
            raise InputError(
                f"The axis cannot be found from {len(distinct)} view(s) over {span:.0f}°: that "
                "takes views from nearly opposite sides. Give its column with `center`."
            )

    def compute(self, projections: Image) -> Axis:
        check_finite(projections, "The projections")
        bands = np.array_split(projections.array, min(projections.shape[1], _BANDS), axis=1)
        views = np.stack([band.mean(axis=1, dtype=float) for band in bands], axis=1)
        if not np.ptp(views, axis=2).any():
            raise InputError("The views are blank, so the axis cannot be found. Give `center`.")
        views = ndimage.gaussian_filter1d(views, 1, axis=2, mode="nearest")
        angles = self.geometry.angles
        if not self.geometry.is_parallel and is_full_turn(self.geometry):
            fan = np.degrees(projections.spacing[0] / np.median(self.geometry.sdd))
            return _from_opposite_rays(views, angles, fan)
        centres, wobble = _from_centres_of_mass(views, angles)
        found = [_from_opposite_views(views, angles) or _from_seam(views, angles, wobble), centres]
        if is_full_turn(self.geometry) and found[0].method != "opposite views":
            found[0] = _from_opposite_rays(views, angles, 0.0)
        best, other = sorted(found, key=lambda axis: axis.uncertainty)
        width = views.shape[2]
        if self.guess is not None and not best.sure:
            near = _from_opposite_views(views, angles, self.guess)
            if near and near.uncertainty < min(best.uncertainty, width / 8):
                return near
            if best.uncertainty >= width / 8:
                return Axis(self.guess, width / 4, "position that the scan states")
        if best.uncertainty >= width / 8:
            return Axis((width - 1) / 2, width / 4, "middle of the detector, for lack of evidence")
        doubt = abs(best.column - other.column) - 3 * other.uncertainty
        return Axis(best.column, max(best.uncertainty, doubt / 2), best.method)


def _mirror(
    first: np.ndarray, second: np.ndarray, near: float | None = None
) -> tuple[float, float]:
    """The column about which rows of `second` best mirror those of `first`, and its uncertainty."""
    width = first.shape[-1]
    a, b = first.reshape(-1, width), second.reshape(-1, width)
    length = fft.next_fast_len(2 * width, real=True)
    products = fft.irfft((fft.rfft(a, length) * fft.rfft(b, length)).sum(axis=0), length)
    # At the sum s of two mirrored columns, both rows overlap in the columns low to high.
    s = np.arange(2 * width - 1)
    low, high = np.maximum(s - width + 1, 0), np.minimum(s, width - 1) + 1

    def overlap_sums(values: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
        return running[..., high] - running[..., low]

    count, sums_a, sums_b = high - low, overlap_sums(a), overlap_sums(b)
    spread = overlap_sums((a**2 + b**2).sum(axis=0)) - (sums_a**2 + sums_b**2).sum(axis=0) / count
    misfit = spread - 2 * (products[s] - (sums_a * sums_b).sum(axis=0) / count)
    # Without a floor, air against air would match perfectly.
    floor = 1e-4 * spread[width - 1] / width * count + 1e-300
    allowed = count >= max(width // 16, 6)
    if near is not None:  # A chance match is then unlikely, so a narrow overlap will do.
        allowed = (count >= 4) & (abs(s / 2 - near) <= max(width / 50, 2))
    score = np.where(allowed, (misfit + floor) / (spread + floor), np.inf)
    best = int(score.argmin())
    if not np.isfinite(score[max(best - 1, 0) : best + 2]).all() or not 0 < best < len(s) - 1:
        return best / 2, width / 4
    before, at, after = misfit[best - 1 : best + 2] / count[best - 1 : best + 2]
    curvature = before - 2 * at + after
    if curvature <= 0 or score[best] > _POOR_MATCH:
        return best / 2, width / 4
    shift = float(np.clip((before - after) / (2 * curvature), -1, 1))
    least = max(at - curvature * shift**2 / 2, 0)
    # Errors are alike in neighbouring pixels and in all rows, so they average out slowly.
    independent = count[best] / _CORRELATED * np.sqrt(len(a))
    return (best + shift) / 2, float(np.hypot(_FINEST, np.sqrt(least / curvature / independent)))


def _from_opposite_views(
    views: np.ndarray, angles: np.ndarray, near: float | None = None
) -> Axis | None:
    order = np.argsort(angles % 360)
    turned = angles[order] % 360
    # Within this many degrees, the object's rim moves by under a tenth of a pixel.
    tolerance = np.degrees(0.2 / views.shape[2])
    partner = np.searchsorted(turned, (turned + 180 - tolerance) % 360) % len(turned)
    paired = np.flatnonzero(abs((turned[partner] - turned) % 360 - 180) <= tolerance)
    if not len(paired):
        return None
    paired = paired[:: max(len(paired) // _PAIRS, 1)]
    return Axis(
        *_mirror(views[order[paired]], views[order[partner[paired]]], near), "opposite views"
    )


def _from_opposite_rays(views: np.ndarray, angles: np.ndarray, fan: float) -> Axis:
    """For a full turn. Each column is `fan` degrees further round, and views are interpolated."""
    distinct, kept = np.unique(angles % 360, return_index=True)
    _, bands, width = views.shape
    chosen = distinct[:: max(len(distinct) // _PAIRS, 1)]
    rays = views[kept].reshape(len(kept), -1).T
    turns = np.tile(np.arange(width) * fan, bands)

    def parallel_views(directions: np.ndarray) -> np.ndarray:
        pairs = zip(rays, turns, strict=True)
        return np.transpose([np.interp(directions + t, distinct, r, period=360) for r, t in pairs])

    first, second = (parallel_views(chosen + t).reshape(-1, width) for t in (0, 180))
    return Axis(*_mirror(first, second), "opposite rays")


def _from_seam(views: np.ndarray, angles: np.ndarray, wobble: float) -> Axis:
    """Mirror the first view on the one most nearly opposite, less the object's motion between."""
    distinct, gaps = angular_gaps(angles, 360)
    start = distinct[(gaps.argmax() + 1) % len(gaps)]
    turned, kept = np.unique(np.round(angles - start + 1e-3, 3) % 360, return_index=True)
    last = max(int(abs(turned - 180).argmin()), 1)
    first, second, before, end = views[kept[[0, 1, last - 1, last]]]
    column, uncertainty = _mirror(first, end)
    middle = (views.shape[2] - 1) / 2
    # A view mirrored on its own reverse shows its shift, in columns a degree.
    leaving = 2 * (_mirror(second, first[:, ::-1])[0] - middle) / (turned[1] - turned[0])
    arriving = 2 * (_mirror(end, before[:, ::-1])[0] - middle) / (turned[last] - turned[last - 1])
    short = 180 - (turned[last] - turned[0])
    doubt = abs((arriving + leaving) * short) / 4 + 0.02 * abs(short)
    column += (arriving - leaving) / 2 * short / 2
    # It rests on two views and their neighbours, so their wobble does not average out.
    return Axis(
        float(column), float(np.linalg.norm([uncertainty, doubt, wobble])), "first and last view"
    )


def _from_centres_of_mass(views: np.ndarray, angles: np.ndarray) -> tuple[Axis, float]:
    """The axis, and the RMS in columns by which the views stray from their swing about it."""
    rows, width = views.mean(axis=1), views.shape[2]
    edge, columns = max(width // 50, 1), np.arange(width)
    left, right = rows[:, :edge].mean(axis=1), rows[:, -edge:].mean(axis=1)
    height = np.median(rows.max(axis=1))
    unusable = Axis((width - 1) / 2, float(width), "centre of mass"), 0.0
    # A beam that fades lifts both edges alike, and not in its first views.
    level = (left + right) / 2
    lifted = max(np.quantile(abs(right - left), 0.9), np.quantile(level, 0.1))
    if len(angles) < 4 or lifted > _AIR * height:
        return unusable
    # A drift of the flat field would weigh on one side.
    rows = rows - (right - left).mean() * (columns / (width - 1) - 0.5)
    # Each view's own level is noisy, so it is taken only if it steadies the object's mass.
    rows = min(rows - level.mean(), rows - level[:, None], key=lambda r: r.sum(axis=1).std())
    masses = rows.sum(axis=1)
    if masses.min() <= 0:
        return unusable
    centres, theta = rows @ columns / masses, np.radians(angles)
    design = np.column_stack([np.ones(len(theta)), np.cos(theta), np.sin(theta)])
    inverse = np.linalg.pinv(design)
    fit = inverse @ centres
    scatter = np.sqrt(np.sum((centres - design @ fit) ** 2) / (len(theta) - 3))
    # The misfit of real data is smooth in angle, and counts as that of a few views.
    spread = scatter * np.linalg.norm(inverse[0]) * np.sqrt(max(len(theta) / _CORRELATED, 1))
    # Mass that comes and goes, or a background that is not level, shifts the centre too.
    bias = np.std(masses) / masses.mean() * width / 8
    tilt = abs(right - left).mean() * width**2 / 48 / masses.mean()
    uncertainty = np.linalg.norm([_FINEST, spread, bias, tilt])
    return Axis(float(fit[0]), float(uncertainty), "centre of mass"), float(scatter)
