"""What each format makes of a volume's files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fewview.geometry import Grid

from ..frames import Frames
from ..units import LENGTHS, size_of

PER_CM = 0.1  # in 1/mm


class Volume(NamedTuple):
    frames: Frames
    grid: Grid
    sliced: bool = False  # The frames are slices across y, not planes across z.
    upwards: bool | None = False  # The first slice is the lowest. None if the files do not say.
    doubt: str = ""  # Why the voxel size may be wrong.


def of_slices(
    frames: Frames,
    steps: Sequence[float] | None,
    stored: Grid | None = None,
    upwards: bool | None = False,
    doubt: str = "",
) -> Volume:
    """`steps` are in mm along (slice, row, column). `stored` is the grid that fewview wrote.

    From the top down, (column, row, slice) is (x, z, -y), which is right-handed.
    """
    (ny, nz, nx), (dy, dz, dx) = frames.shape, steps or (1, 1, 1)
    if stored and stored.size == (nx, ny, nz):  # It may have been cropped since.
        return Volume(frames, stored, True)
    return Volume(frames, Grid((nx, ny, nz), (dx, dy, dz)), True, upwards, doubt)


def in_mm(path: Path, units: Sequence[str | None]) -> tuple[np.ndarray, str]:
    """The size of each unit, which is 1 if there is none, and the doubt about any unknown one."""
    named = [
        "mm" if (unit or "").lower() in ("", "pixel", "pixels") else str(unit) for unit in units
    ]
    sizes = [size_of(unit, LENGTHS) for unit in named]
    doubt = ""
    if None in sizes:
        doubt = f"{path} has the unknown unit '{named[sizes.index(None)]}', which is taken as mm."
    return np.array([size or 1.0 for size in sizes]), doubt


class Scaled(Frames):
    """The stored values times `factor`, as floats."""

    def __init__(self, frames: Frames, factor: float) -> None:
        self._frames, self._factor = frames, np.float32(factor)
        self.describe(frames.path, frames.shape, np.float32)

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        return (self._factor * frame for frame in self._frames.read(indices, rows, columns))
