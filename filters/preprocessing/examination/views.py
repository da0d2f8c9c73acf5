"""Is each view a view of the sample, under the beam that the flats saw?"""

from dataclasses import replace

import numpy as np

from ...io.scan import Scan
from ...io.series import as_ranges
from .findings import CORRECTED, FAULT, FINE, UNDECIDED, Findings
from .samples import Sample, binned, edges

# All are empirical.
_BLOCKED = 0.25  # of the usual light
_ODD = 8  # times the usual difference between views
_AIR = 0.08, 0.2  # the line integral of air that draws a correction: usually, and in any one view
_FEWEST = 6  # views, below which none can be called unusual


def unusable_views(seen: Sample, angles: np.ndarray, logged: bool) -> dict[str, np.ndarray]:
    """The numbers of the views that are blocked, empty and stray."""
    if len(seen.views) < _FEWEST or len(seen.u) < 16:
        return {}
    profiles = seen.values.mean(axis=1)
    profiles = binned(profiles, max(len(seen.u) // 48, 1), 1)
    floor = np.quantile(profiles, 0.05, axis=1)
    shapes = profiles - floor[:, None]
    height = float(np.median(shapes.max(axis=1)))
    loss = (
        floor if logged else -np.log(np.maximum(seen.light, 1e-3 * abs(seen.light).max() + 1e-30))
    )
    # A plate that turns edge on darkens the views too, but little by little.
    sudden = max(-np.log(_BLOCKED), _ODD * np.median(abs(np.diff(loss))), logged * height / 2)
    blocked = loss - np.quantile(loss, 0.25) > sudden

    masses = shapes.mean(axis=1)
    usual = float(np.median(masses[~blocked]))
    scatter = max(float(np.median(abs(masses[~blocked] - usual))), 1e-3 * usual)
    empty = ~blocked & (masses < min(0.25 * usual, usual - _ODD * scatter))
    order = np.argsort(angles, kind="stable")
    rest: np.ndarray = order[~(blocked | empty)[order]]
    stray = np.zeros_like(empty)
    stray[rest] = _unlike_neighbours(shapes[rest], angles[rest], height)
    masks = {"blocked": blocked, "empty": empty, "stray": stray}
    return {kind: seen.views[mask] for kind, mask in masks.items() if mask.any()}


def _unlike_neighbours(shapes: np.ndarray, angles: np.ndarray, height: float) -> np.ndarray:
    """Views that differ from those on both sides by far more than neighbours usually do."""
    if len(shapes) < _FEWEST:
        return np.zeros(len(shapes), bool)
    # With the median of several neighbours, a run of two or three is found too.
    near = np.clip(np.arange(len(shapes))[:, None] + [-4, -3, -2, -1, 0, 1, 2, 3, 4], 0, None)
    near = np.where(near < len(shapes), near, len(shapes) - 1)
    apart = np.std(shapes - np.median(shapes[near], axis=1), axis=1)
    steps = np.std(np.diff(shapes, axis=0), axis=1)
    gaps = np.diff(angles)
    usual = np.median(steps) * np.maximum(
        np.ptp(angles[near], axis=1) / (8 * np.median(gaps) + 1e-9), 1
    )
    odd = apart > np.maximum(_ODD / 2 * usual, 0.05 * height)
    # A lattice lines up within a few views, but then these change from each to the next.
    for end, inner in ((0, 1), (-1, -2)):
        odd[end] = steps[end] > max(_ODD * np.median(steps), _ODD / 2 * steps[inner], 0.05 * height)
    jumps = np.r_[0, steps, 0] > _ODD / 2 * np.median(steps)
    return odd & (jumps[:-1] | jumps[1:] | (np.roll(odd, 1) & np.roll(odd, -1)))


def report_views(found: dict[str, np.ndarray], count: int, findings: Findings) -> None:
    """`count` views were looked at."""
    causes = {
        "blocked": f"got under {_BLOCKED:.0%} of the usual beam",
        "empty": "show no sample, as a flat does",
        "stray": "do not fit the views around them",
    }
    findings.add("views", FINE, f"None of the {count} looked at is blocked, empty or stray.")
    if found:
        told = "; ".join(f"{as_ranges(found[kind])} {causes[kind]}" for kind in found)
        message = f"Some views are left out. Counting from 0, views {told}."
        if "empty" in found:
            message += " If such frames took up no angle, give `angles` for each frame."
        findings.add("views", CORRECTED, message, np.sort(np.concatenate(list(found.values()))))


def air_of(seen: Sample) -> np.ndarray | None:
    """The line integral of air in each view; None if neither edge of the detector shows air."""
    if len(seen.u) < 16:
        return None
    profiles = seen.values.mean(axis=1)
    outer, inner = edges(profiles), edges(profiles, 1)
    level, slope = np.median(outer, axis=1), np.median(inner - outer, axis=1)
    usual = np.median(profiles - outer.min(axis=0)[:, None], axis=0)
    height, lowest = np.ptp(usual), np.quantile(usual, 0.05)
    scatter = np.median(abs(inner - outer - slope[:, None]), axis=1)
    # Air is level, and nothing is brighter. Matter that reaches past the edge is neither.
    even = np.maximum(abs(slope), scatter / 2) < np.minimum(
        0.01 + 0.01 * abs(level), 0.003 + 0.015 * height
    )
    even &= (level - level.min() - lowest < 0.015 + 0.02 * abs(level)) & (height > 0.05)
    if not even.any():
        return outer.min(axis=0) if level.min() < -_AIR[0] else None
    return outer[even].mean(axis=0)


def levelled(scan: Scan, seen: Sample, air: np.ndarray | None, findings: Findings) -> Scan:
    """With each view's beam scaled so that its air reads 1, if it is far from that."""
    if air is None:
        side = np.exp(-np.clip(np.median(edges(seen.values.mean(axis=1)), axis=1).min(), -20, 20))
        message = f"The brighter side of the views transmits {side:.2f}, but may not be air."
        findings.add("air", UNDECIDED, message)
        return scan
    low, high = (f"{t:.2f}" for t in np.exp(-np.clip([air.max(), air.min()], -20, 20)))
    reads = low if low == high else f"from {low} to {high}"
    # Computed line integrals may have any unit, and noise to match.
    scale = 1.0 if scan.flats else max(float(np.ptp(np.median(seen.values, axis=(0, 1)))) / 2, 1.0)
    if (
        "air" not in findings
        and abs(np.median(air)) < _AIR[0] * scale
        and abs(air).max() < _AIR[1] * scale
    ):
        findings.add("air", FINE, f"Air transmits {reads}.")
        return scan
    if not scan.flats:
        message = (
            f"The line integrals are {np.median(air):.3g} beside the sample, where air has 0. "
            "Subtract that from each view, or the volume reads wrong."
        )
        findings.add("air", FAULT, message)
        return scan
    levels = np.exp(-np.interp(np.arange(len(scan.frames)), seen.views, air))
    return with_air(scan, levels, reads, findings)


def with_air(scan: Scan, levels: np.ndarray, reads: str, findings: Findings) -> Scan:
    """With the beam of each view divided out, where air transmits these `levels`."""
    message = (
        f"Air transmits {reads}, and not 1: the flats had another exposure or beam than the "
        "projections, or an even layer covers the view. Each view is scaled so that it reads 1."
    )
    if "air" not in findings:  # or this refines a first, rough correction
        findings.add("air", CORRECTED, message)
    flats = scan.flat_beam
    if scan.beam is None or flats is None or not all(beam > 0 for beam in flats):
        return replace(
            scan, beam=levels.tolist(), flat_beam=[1.0] * len(scan.flats or ()), closed=None
        )
    beam = np.array([scan.beam[n] for n in range(len(levels))], float)
    return replace(
        scan, beam=(levels * np.where(beam > 0, beam, np.median(beam))).tolist(), closed=None
    )


def turns_about_rows(frames: np.ndarray) -> bool:
    """Whether the axis lies along u, for whole frames [view, v, u] from several angles.

    Each slice across the axis casts as much shadow in one view as in another.
    """
    frames = frames - frames.mean(axis=(1, 2), keepdims=True)
    by_row, by_column = (
        binned(frames.mean(axis=axis), max(frames.shape[3 - axis] // 32, 1), 1) for axis in (2, 1)
    )
    rows, columns = (float(np.sqrt(sums.var(axis=0).mean())) for sums in (by_row, by_column))
    return rows > 4 * columns and rows > 0.03 * frames.std()
