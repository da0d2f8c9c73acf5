"""An acquisition as NXtomo and Bliss record it: all frames in order, each with its image key."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..scan import Scan
from .fields import SAME_EXPOSURE, Field, with_fields
from .stage_motion import shifts_of

PROJECTION, FLAT, DARK, RETURN = 0, 1, 2, -1


@dataclass(frozen=True)
class Record:
    """One value for each frame, or None where the file has none."""

    keys: np.ndarray
    angles: np.ndarray | None  # of the gantry, in degrees
    currents: np.ndarray | None  # A
    exposures: np.ndarray | None  # s
    sideways: np.ndarray | None  # mm along u
    upwards: np.ndarray | None  # mm along v


def sorted_by_key(
    whole: Scan,
    record: Record,
    pixel: float | None,
    flats: Sequence[Field] = (),
    darks: Sequence[Field] = (),
) -> Scan:
    """The scan of the projections among the frames of `whole`.

    `flats` and `darks` take the place of those among the frames. `pixel` is in mm.
    """
    keys, angles = record.keys, record.angles
    flats = [_completed(flat, record, FLAT) for flat in flats] or _fields(whole, record, FLAT)
    darks = [_completed(dark, record, DARK) for dark in darks] or _fields(whole, record, DARK)

    def with_views(chosen: np.ndarray) -> Scan:
        def of(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[chosen]

        scan = replace(whole, frames=whole.frames.take(chosen), positions=chosen, angles=of(angles))
        scan = with_fields(scan, flats, darks, of(record.currents), of(record.exposures))
        shifts = shifts_of(scan, of(record.sideways), of(record.upwards), pixel)
        return replace(scan, shifts=shifts, return_views=int(np.sum(keys == RETURN)))

    scan = with_views(views := np.flatnonzero(keys == PROJECTION))
    turned = np.zeros(len(keys)) if angles is None else (angles - angles[views[0]]) % 360
    closing = np.flatnonzero((keys == RETURN) & (abs(turned - 180) < 0.01))[:1]
    moved = (v[[*views, *closing]] for v in (record.sideways, record.upwards) if v is not None)
    if not len(closing) or scan.shifts is not None or any(np.ptp(v) > (pixel or 0) for v in moved):
        return scan
    return replace(scan, closed=with_views(np.append(views, closing)))


def axis_column(offset: float | None, columns: int) -> float | None:
    """From the axis's offset from the middle, in pixels. 0 is what an unset motor gives."""
    if not offset:
        return None
    # Some programs write the column itself, which shows when it is no possible offset.
    return next((c for c in ((columns - 1) / 2 + offset, offset) if 0 <= c <= columns - 1), None)


def _fields(whole: Scan, record: Record, key: int) -> list[Field]:
    """Each unbroken series of frames with this key and one exposure time."""
    indices = np.flatnonzero(record.keys == key)
    breaks = np.diff(indices) > 1
    if record.exposures is not None:
        times = record.exposures[indices]
        breaks |= abs(np.diff(times)) > SAME_EXPOSURE * times[1:]
    return [
        Field(whole.frames.take(run), int(run[0]), *_conditions(record, run))
        for run in np.split(indices, np.flatnonzero(breaks) + 1)
        if len(run)
    ]


def _conditions(record: Record, frames: Sequence[int] | np.ndarray) -> list[float]:
    series = record.currents, record.exposures
    return [np.nan if values is None else float(np.median(values[frames])) for values in series]


def _completed(field: Field, record: Record, key: int) -> Field:
    """A reduced frame was taken as the raw ones at its position were, unless it says otherwise."""
    if field.position >= len(record.keys) or record.keys[field.position] != key:
        return field
    stated = np.array(field[2:])
    current, exposure = np.where(stated > 0, stated, _conditions(record, [field.position]))
    return field._replace(current=float(current), exposure=float(exposure))
