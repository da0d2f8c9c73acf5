"""Bare voxels, whose layout a header or a side file gives."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fewview.geometry import InputError

from ..errors import naming
from ..frames import Frames


class RawFrames(Frames):
    def __init__(self, path: Path, shape: Sequence[int], dtype: str, start: int = 0) -> None:
        self.describe(path, shape, dtype)
        self._stored, self._start = np.dtype(dtype), start
        self.end = start + math.prod(self.shape) * self._stored.itemsize
        if (size := path.stat().st_size) < self.end:
            raise InputError(
                f"{path} is truncated: it has {size:,} of {self.end:,} bytes. Copy it again."
            )

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        _, height, width = self.shape
        row = width * self._stored.itemsize
        with naming(self.path, "read", "Copy it again."), self.path.open("rb") as file:
            for index in indices:
                file.seek(self._start + (index * height + rows.start) * row)
                data = file.read((rows.stop - rows.start) * row)
                yield np.frombuffer(data, self._stored).reshape(-1, width)[:, columns]
