"""Is each view a view of the sample, under the beam that the flats saw?"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...io.scan import Scan
from ...io.series import as_ranges
from .findings import CORRECTED, FAULT, FINE, UNDECIDED, Findings
from .samples import Sample, binned, edges

# All are empirical.
_BLOCKED = 0.25  # of the usual light
_ODD = 8  # times the usual difference between views
_AIR = 0.08, 0.2  # the line integral of air that draws a correction: usually, and in any one view
_JUMP = 5  # times the steps between the views nearby
_FEWEST = 6  # views, below which none can be called unusual


def unusable_views(seen: Sample, angles: np.ndarray, logged: bool) -> dict[str, np.ndarray]:
    """The numbers of the views that are blocked, empty and stray, and of those after which the
    picture has jumped for good."""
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
    stray, jumped = np.zeros((2, len(empty)), bool)
    stray[rest], jumped[rest] = _jumps(shapes[rest], angles[rest])
    masks = {"blocked": blocked, "empty": empty, "stray": stray, "jumped": jumped}
    return {kind: seen.views[mask] for kind, mask in masks.items() if mask.any()}


def _jumps(shapes: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Which views lie between a jump and the jump back, and after which it does not jump back.

    Blurred, the shadow of a turning sample changes little by little, even as a plate turns edge on.
    """
    stray, jumped = found = np.zeros((2, count := len(shapes)), bool)
    if count < 2 * _FEWEST:
        return found
    shapes = ndimage.gaussian_filter1d(shapes, shapes.shape[1] / 24, mode="nearest")
    gaps = np.diff(angles)
    steps = np.std(np.diff(shapes, axis=0), axis=1)
    rates = steps / np.maximum(gaps / (np.median(gaps) + 1e-9), 1)
    usual = np.maximum(ndimage.median_filter(rates, 7, mode="mirror"), np.median(rates))
    least = 0.05 * np.median(shapes.std(axis=1))
    # One of a pair need only be half as plain.
    plain = (rates > _JUMP * usual) & (steps > least)
    jumps = np.flatnonzero(rates > _JUMP / 2 * usual).tolist()
    longest = max(count // 10, 1)
    while jumps:
        first = jumps.pop(0)
        returns = (
            last
            for last in jumps
            if last - first <= longest
            and plain[[first, last]].any()
            and np.std(shapes[last + 1] - shapes[first])
            < steps[first] / 3 + 2 * (last - first) * usual[first]
        )
        if (last := next(returns, None)) is not None:
            stray[first + 1 : last + 1], jumps = True, [n for n in jumps if n > last]
        elif not plain[first]:
            continue
        elif first < longest:
            stray[: first + 1] = True
        elif count - first - 1 <= longest:
            stray[first + 1 :] = True
        else:
            jumped[first] = True
    return found


def report_jumps(views: np.ndarray, findings: Findings) -> None:
    message = (
        f"The picture jumps after view {as_ranges(views, 3)}, counting from 0. The sample moved "
        "there, or the frames are not in the order of their angles."
    )
    findings.add("agreement", FAULT, message, views)


def report_views(found: dict[str, np.ndarray], count: int, findings: Findings) -> None:
    """`count` views were looked at."""
    causes = {
        "blocked": f"got under {_BLOCKED:.0%} of the usual beam",
        "empty": "show no sample, and may be flats or saturated",
        "stray": "do not fit the views around them",
    }
    findings.add("views", FINE, f"None of the {count} looked at is blocked, empty or stray.")
    if found := {kind: found[kind] for kind in causes if kind in found}:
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
    outer, inner, third = (edges(profiles, n) for n in range(3))
    level, floor = np.median(outer, axis=1), np.quantile(profiles, 0.05, axis=1)
    height = np.median(profiles.max(axis=1) - floor)
    noise = 1.5 * np.median(abs(np.diff(inner - outer, axis=1))) if len(floor) > 1 else 0
    slack = min(0.01 + 0.01 * abs(level).min(), 0.003 + 0.015 * height)
    # Air is level, and nothing is brighter. Matter that reaches past the edge is neither.
    is_air = (abs(inner - outer) < slack + 2 * noise) & (outer - floor < 1.5 * slack + 2 * noise)
    even = (is_air.mean(axis=1) > 0.5) & (abs(np.median(inner - outer, axis=1)) < slack)
    even &= (np.median(outer - floor, axis=1) < 0.015 + 0.02 * abs(level)) & (noise < 2 * slack)
    if not even.all():  # One side alone must also be wide and steady, unless it reads 1 or more.
        wide = abs(np.median(third - outer, axis=1)) < slack
        steady = np.median(abs(outer - level[:, None]), axis=1) < slack
        even &= (level < _AIR[0]) | (wide & steady)
    if not even.any() or height < 0.02:
        return outer.min(axis=0) if level.min() < -_AIR[0] else None
    sides = (is_air & even[:, None]).sum(axis=0)
    levels = np.sum(outer * (is_air & even[:, None]), axis=0)[sides > 0] / sides[sides > 0]
    return np.interp(seen.views, seen.views[sides > 0], levels)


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
    height = float(np.ptp(np.median(seen.values, axis=(0, 1))))
    scale = 1.0 if scan.flats else max(height / 2, 1.0)
    usual = np.clip(0.4 * height, 0.02, _AIR[0] * scale)  # A faint sample bears less.
    if "air" not in findings and abs(np.median(air)) < usual and abs(air).max() < _AIR[1] * scale:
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
