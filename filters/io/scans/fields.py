"""A scan's flats and darks, matched to the ring current and exposure time of its projections."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..frames import Frames, ReducedFrames
from ..scan import Scan
from .derived_frames import OffsetFrames

SAME_EXPOSURE = 0.02  # the fraction by which a camera's record of one exposure time may vary


class Field(NamedTuple):
    """A series of flats or darks that were taken alike. What is not known is NaN."""

    frames: Frames
    position: int  # of its first frame in the acquisition
    current: float = np.nan  # A
    exposure: float = np.nan  # s


def with_fields(
    scan: Scan,
    flats: Sequence[Field],
    darks: Sequence[Field],
    currents: np.ndarray | None,
    exposures: np.ndarray | None,
) -> Scan:
    """`currents` and `exposures` are those of the scan's views."""
    exposure = np.nan if exposures is None else float(np.median(exposures))
    dark, series = None, [flat.frames for flat in flats]
    if darks:
        dark, series = _dark_and_flats(darks, flats, exposure)
    beam, flat_beam = _beams(flats, currents, exposures)
    return replace(
        scan,
        flats=ReducedFrames(series, median=True) if flats else None,
        dark=dark,
        flat_positions=[flat.position for flat in flats],
        beam=beam,
        flat_beam=flat_beam,
    )


def _dark_and_flats(
    darks: Sequence[Field], flats: Sequence[Field], exposure: float
) -> tuple[Frames, list[Frames]]:
    """The dark of the projections, and flats from which that same dark is to be subtracted.

    A dark is an offset plus a dark current times the exposure. One exposure cannot tell them
    apart, and the offset is the larger by far, so that dark is never scaled. Two can.
    """
    timed = [dark for dark in darks if np.isfinite(dark.exposure + exposure)]
    near = min(timed, key=lambda dark: _mismatch(dark.exposure, exposure), default=darks[0])
    others = [dark for dark in timed if _mismatch(dark.exposure, near.exposure)]
    if not others:
        return near.frames, [flat.frames for flat in flats]
    far = max(others, key=lambda dark: _mismatch(dark.exposure, near.exposure))
    means = [ReducedFrames([dark.frames], median=False) for dark in (far, near)]

    def with_dark_current(frames: Frames, taken: float) -> Frames:
        if not _mismatch(taken, exposure) > 0:
            return frames
        return OffsetFrames(frames, (exposure - taken) / (far.exposure - near.exposure), *means)

    dark, *series = (with_dark_current(field.frames, field.exposure) for field in (near, *flats))
    return dark, series


def _mismatch(exposure: float, other: float) -> float:
    difference = abs(exposure - other)
    return 0.0 if difference <= SAME_EXPOSURE * other else difference


def _beams(
    flats: Sequence[Field], currents: np.ndarray | None, exposures: np.ndarray | None
) -> tuple[list[float] | None, list[float] | None]:
    """What the light of each view and of each flat is proportional to."""
    flat_currents, flat_exposures = np.reshape([flat[2:] for flat in flats], (-1, 2)).T
    beam, flat_beam = currents, flat_currents if (flat_currents > 0).all() else None
    times = np.append(flat_exposures, [np.nan] if exposures is None else exposures)
    if exposures is not None and flats and (times > 0).all() and np.ptp(times):
        beam, flat_beam = exposures, flat_exposures
        if currents is not None and (known := currents > 0).any() and (flat_currents > 0).all():
            filled = np.interp(np.arange(len(known)), np.flatnonzero(known), currents[known])
            beam, flat_beam = exposures * filled, flat_exposures * flat_currents
    if beam is None or flat_beam is None or not flats:
        return None if beam is None else beam.tolist(), None
    return beam.tolist(), flat_beam.tolist()
