"""Are the values what they are said to be? Are the darks dark, and do the flats hold a beam?"""

from dataclasses import replace

import numpy as np

from fewview.geometry import InputError

from ...io.frames import Frames, ReducedFrames, window
from ...io.scan import Scan
from ...io.series import as_ranges
from .findings import CORRECTED, FAULT, FINE, Findings
from .samples import Sample, binned, edges, middle, spread_over
from .views import with_air

_FULL_SCALES = 255, 1023, 4095, 16383, 65520, 65535  # The last but one is 12 bits, stored high.
# These are empirical, and are fractions of the open beam.
_NO_BEAM = 0.05
_UNLIKE = 0.1  # by so much may one dark be brighter than another


def examine_counts(scan: Scan, rows: slice, findings: Findings) -> Scan:
    """Compare the projections, the flats and the darks as they are stored."""
    rows = window(middle(rows, 4), scan.frames.shape[1], scan.flip_rows)
    views = _profiles(scan.frames, rows, spread_over(len(scan.frames), 7))
    if scan.line_integrals:
        return _unless_transmission(scan, views, findings)
    bright, dim = np.median(np.quantile(views, [0.98, 0.1], axis=1), axis=1)
    flats, dark = _levels(scan.flats, rows), _levels(scan.dark, rows).mean() if scan.dark else 0.0
    _examine_clipping(scan, views, rows, findings)
    flat = float(np.median(flats)) if scan.flats else bright
    if scan.flats and scan.frames.dtype.kind == "f" and bright < 20 and flat > 5 * max(bright, 10):
        message = f"The projections reach only {bright:.3g} and the flats {flat:.3g}, so they are "
        findings.add("values", CORRECTED, message + "corrected already. The flats are not used.")
        return replace(
            scan, flats=None, dark=None, flat_positions=None, flat_beam=None, closed=None
        )
    if np.ptp([bright, dim, flat, dark if scan.dark else flat]) <= 0.2 * abs(bright):
        return scan  # There is too little contrast to tell one kind of frame from another.
    if scan.flats and scan.dark and flat < dim and dark - flat > 0.5 * (bright - flat):
        message = (
            f"The darks ({dark:.5g} counts) are brighter than the flats ({flat:.5g}), so they "
        )
        findings.add("darks", CORRECTED, message + "were mixed up. Each is used as the other.")
        swapped = {"flats": _pooled(scan.dark, True), "dark": _pooled(scan.flats, False)}
        return replace(scan, flat_positions=None, flat_beam=None, closed=None, **swapped)  # type: ignore[arg-type]
    if isinstance(scan.dark, ReducedFrames):
        scan = _with_dark_darks(scan, scan.dark, rows, dim, max(flat, bright), findings)
        dark = _levels(scan.dark, rows).mean() if scan.dark else 0.0
    if not scan.flats:
        return scan
    scan = _with_lit_flats(scan, flats - dark, bright - dark, findings)
    # The flat field takes a far brighter pixel for faulty, so the level of air would not show.
    if (
        flats.max() > dark
        and (times := _exposure_ratio(scan) * (bright - dark) / (flats.max() - dark)) > 4
    ):
        return with_air(scan, np.full(len(scan.frames), times), f"about {times:.2g}", findings)
    return scan


def _examine_clipping(scan: Scan, views: np.ndarray, rows: slice, findings: Findings) -> None:
    """A pixel that is full in the flat too passes for air, so no repair notices it."""
    full = views.max()
    if full not in _FULL_SCALES or (share := np.mean(views == full)) < 0.03:
        return
    if not scan.flats or _profiles(scan.flats, rows, np.arange(1)).max() >= full:
        message = (
            f"The detector is saturated: {share:.0%} of the pixels read {full:.0f}, as does the "
            "open beam. The sample reads too low and too small. Scan with a shorter exposure."
        )
        findings.add("saturation", FAULT, message, full)


def _with_dark_darks(
    scan: Scan, darks: ReducedFrames, rows: slice, dim: float, flat: float, findings: Findings
) -> Scan:
    [frames, *_] = darks.series
    levels = np.median(_profiles(frames, rows, np.arange(len(frames))), axis=1) * darks.scale
    # A projection that is darker than the dark shows that the dark had light.
    lit = (levels > dim + _NO_BEAM * abs(flat)) | (abs(levels - flat) < 0.2 * (flat - dim))
    lit |= levels - levels.min() > _UNLIKE * abs(flat - levels.min())
    if not lit.any() or not flat > 0:
        findings.add("darks", FINE, f"They read {levels.mean():.5g} counts.")
        return scan
    if lit.all():
        message = (
            f"The darks are not dark: they read {levels.mean():.5g} counts, and the sample's "
            f"shadow {dim:.5g}. Was the shutter open? They are not used, so dense parts read too "
            "low. Give true ones with `darks`."
        )
        findings.add("darks", FAULT, message)
        return replace(scan, dark=None, closed=None)
    numbers = np.flatnonzero(lit)
    message = f"Of the darks, {as_ranges(numbers)} (from 0) had light, and are left out."
    findings.add("darks", CORRECTED, message, numbers)
    kept = ReducedFrames([frames.take(np.flatnonzero(~lit))], False, darks.scale)
    return replace(scan, dark=kept, closed=None)


def _with_lit_flats(scan: Scan, flats: np.ndarray, bright: float, findings: Findings) -> Scan:
    """`flats` and `bright` are above the dark."""
    assert isinstance(scan.flats, ReducedFrames)
    if flats.max() <= _NO_BEAM * bright * _exposure_ratio(scan) and bright > 0:
        raise InputError(
            f"The flats of {scan.source} hold no beam: they read {flats.max():.5g} counts above "
            f"the dark, and the projections {bright:.5g}. Give the open beam with `flats`."
        )
    findings.add("flats", FINE, f"They read {np.median(flats):.5g} counts above the dark.")
    if (lit := flats > _UNLIKE * flats.max()).all() or flats.max() <= 0:
        return scan
    numbers, kept = np.flatnonzero(~lit), np.flatnonzero(lit).tolist()
    message = (
        f"Of the series of flats, {as_ranges(numbers)} (from 0) had no beam, and are left out."
    )
    findings.add("flats", CORRECTED, message, numbers)
    places, beam = (
        None if values is None else [values[n] for n in kept]
        for values in (scan.flat_positions, scan.flat_beam)
    )
    series = ReducedFrames([scan.flats.series[n] for n in kept], median=True)
    return replace(scan, flats=series, flat_positions=places, flat_beam=beam, closed=None)


def _exposure_ratio(scan: Scan) -> float:
    if scan.beam is None or scan.flat_beam is None or not scan.beam[0] > 0:
        return 1.0
    return scan.flat_beam[0] / scan.beam[0] if scan.flat_beam[0] > 0 else 1.0


def _unless_transmission(scan: Scan, views: np.ndarray, findings: Findings) -> Scan:
    """Line integrals are 0 in air and rise in the sample. Light is brightest, and even, in air."""
    if views.shape[1] < 8:
        return scan
    ends = np.median(edges(views), axis=1)
    air, inner = ends.max(), np.median(edges(views, 1), axis=1)[ends.argmax()]
    dim, bright = np.median(np.quantile(views, [0.1, 0.9], axis=1), axis=1)
    is_even = abs(inner - air) < 0.05 * air and np.ptp(edges(views)[ends.argmax()]) < 0.2 * air
    if not (
        is_even and 0 <= dim < 0.95 * air and bright < 1.15 * air and air - dim > 2 * (bright - air)
    ):
        return scan
    if not (abs(air - 1) < 0.2 or air > 20):  # No measured line integral is as large as 20.
        return scan
    kind = "transmission" if air < 20 else "counts"
    findings.add(
        "values",
        CORRECTED,
        f"{scan.source} holds {kind}, and not line integrals: air reads {air:.5g}, and the sample "
        "less. The logarithm is taken.",
    )
    # Only line integrals are placed as RTK places them.
    return replace(scan, line_integrals=False, flip_rows=scan.flip_rows ^ scan.unoriented)


def examine_signs(seen: Sample, scan: Scan, logged: bool, findings: Findings) -> None:
    """Line integrals are not below those of air, and are greatest in the middle of the view."""
    profiles = binned(seen.values.mean(axis=1), len(seen.u) // 24, 1)
    low, high = np.median(np.quantile(profiles, [0.05, 0.95], axis=1), axis=1)
    ends, usual = np.median(edges(profiles), axis=1), np.median(profiles, axis=0)
    air = 0.0 if abs(ends).min() < 0.04 else min(ends.min(), 0)
    noise = 5 * np.median(abs(np.diff(profiles, 2, axis=1)))
    hollow = ends.min() - np.median(np.array_split(usual, 3)[1])
    at_end = usual.argmax() in (0, len(usual) - 1)
    findings.add("values", FINE, f"They are {'line integrals' if logged else 'counts'}.")
    if logged and air - low > max(3 * abs(high), noise):
        message = "The line integrals are negative in the sample. Save -ln T, and not ln T."
        findings.add("values", FAULT, message)
    elif scan.flats and air - np.median(profiles.min(axis=1)) > max(0.1, 0.4 * (high - air)):
        message = (
            "Parts of most projections are brighter than the flats. Was the sample still in the "
            "beam for the flats, or has the beam moved? Give other `flats`."
        )
        findings.add("flats", FAULT, message)
    elif logged and 0 < low < high < 1.05 and at_end and hollow > max((high - low) / 4, noise):
        message = (
            f"{scan.source} is taken for line integrals, but looks like transmission: it lies "
            "between 0 and 1, and is lowest in the middle. If it is, give `flats` that read 1."
        )
        findings.add("values", FAULT, message)


def _profiles(frames: Frames, rows: slice, numbers: np.ndarray) -> np.ndarray:
    parts = frames.read(numbers.tolist(), rows, slice(0, frames.shape[2]))
    return np.array([np.nan_to_num(p, posinf=0, neginf=0).mean(axis=0, dtype=float) for p in parts])


def _levels(frames: Frames | None, rows: slice) -> np.ndarray:
    if not isinstance(frames, ReducedFrames):
        return np.zeros(0)
    return np.median(_profiles(frames.thinned(5), rows, np.arange(len(frames))), axis=1)


def _pooled(frames: Frames, median: bool) -> ReducedFrames:
    assert isinstance(frames, ReducedFrames)
    return ReducedFrames(frames.series[:1], median, frames.scale)
