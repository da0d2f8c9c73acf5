"""A scan on disk, as its metadata describes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Filter

from .frames import FrameReader, Frames, ReducedFrames


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What `open_scan` found. It holds no pixels; what the files do not say is None."""

    path: Path | None  # None for a scan in memory
    format: str
    frames: Frames  # the projections
    name: str = ""
    angles: np.ndarray | None = None  # in degrees
    line_integrals: bool | None = None  # or else counts
    pixel_size: tuple[float, float] | None = None  # (u, v) in mm; at the sample, unless a cone
    origin: tuple[float, float] | None = None  # of the first pixel; centred by default
    geometry: ConeBeamGeometry | None = None  # if the files place the axis and the source
    posed: bool = False  # The views are free poses, with no axis.
    flip_rows: bool = True  # Cameras store the top row first, and v points up.
    flip_columns: bool = False
    energy: float | None = None  # keV
    distance: float | None = None  # of propagation, in mm

    flats: Frames | None = None
    dark: Frames | None = None
    # Places in the order of acquisition, between which the flats are interpolated.
    positions: np.ndarray | None = None
    flat_positions: Sequence[float] | None = None
    # Ring current or exposure, of each view and each flat.
    beam: Sequence[float] | None = None
    flat_beam: Sequence[float] | None = None

    # Which of `planned_views` each frame is, if some are missing.
    places: np.ndarray | None = None
    planned_views: int | None = None
    return_views: int = 0  # left out of `frames`
    # The same scan with the return view that faces the first, which helps to find the axis.
    closed: Scan | None = None

    def __post_init__(self) -> None:
        flats, dark = self.flats, self.dark
        if flats is not None and not isinstance(flats, ReducedFrames):
            timed = any(np.size(v) > 1 for v in (self.flat_positions, self.flat_beam))
            series = [flats.take([n]) for n in range(len(flats))] if timed else [flats]
            object.__setattr__(self, "flats", ReducedFrames(series, median=True))
        if dark is not None and not isinstance(dark, ReducedFrames):
            object.__setattr__(self, "dark", ReducedFrames([dark], median=False))
        if self.angles is not None:
            object.__setattr__(self, "angles", np.asarray(self.angles, float))

    @property
    def source(self) -> str:
        """What messages call the scan: its path, or "the array"."""
        return str(self.path or self.frames.path)

    @property
    def detector(self) -> Grid:
        return Grid(self.frames.shape[:0:-1], self.pixel_size or 1.0, self.origin)

    def reader(self, frames: Frames | None = None) -> Filter:
        """A lazy stack of the projections as stored, or of other frames of this scan."""
        return FrameReader(frames or self.frames, self.detector, self.flip_rows, self.flip_columns)

    def __repr__(self) -> str:
        views, rows, columns = self.frames.shape
        return f"<Scan: {self.format}, {views} views of {columns} × {rows}, {self.source}>"
