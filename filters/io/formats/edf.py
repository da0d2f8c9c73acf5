"""ESRF's EDF files.

A few rows are read without the rest. FabIO decodes the rarer layouts: compressed blocks and
detached data.
"""

import gzip
import itertools
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline.runtime.memory import require_memory

from ..errors import naming
from ..frames import Frames, wrong_size
from .edf_header import Block, read_blocks

ENDINGS = (".edf", ".edf.gz")


@contextmanager
def _opened(path: Path | str) -> Iterator[IO[bytes]]:
    damage = OSError, EOFError, zlib.error
    with naming(path, "read", "Copy it again.", damage), open(path, "rb") as file:
        yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file  # type: ignore[misc]


class EdfFrames(Frames):
    """The frames of a series of files. Of files with one frame, only the first is opened now."""

    def __init__(self, files: Sequence[Path | str]) -> None:
        here = "" if os.path.isabs(files[0]) else os.getcwd()
        self._files = [os.path.join(here, file) for file in files]
        self._blocks = dict[int, list[Block]]()
        path, first = Path(files[0]), self._blocks_of(0)[0]
        self.describe(path, first.shape, first.dtype)
        self.least_rows = 1 if first.plain and path.suffix != ".gz" else self.shape[1]
        self.counts = np.full(len(files), self._count(0))
        if self.counts[0] > 1:  # One as large as the first is taken to be like it.
            sizes = [_size(file) for file in files]
            for number in np.flatnonzero(np.not_equal(sizes, sizes[0])).tolist():
                self.counts[number] = self._count(number)
        self._starts = np.cumsum(self.counts) - self.counts
        self.describe(path, (self.counts.sum(), *first.shape[1:]), first.dtype)

    def block(self, index: int) -> Block:
        return self._locate(index)[1]

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        # A gzipped file is slow to seek in, so it stays open for all its frames.
        for number, group in itertools.groupby(indices, self._file_of):
            with _opened(path := self._files[number]) as file:
                if number not in self._blocks:
                    self._blocks[number] = read_blocks(path, file)
                for place, block, plane in map(self._locate, group):
                    if block.plain:
                        yield _rows(path, file, block, plane, rows)[:, columns]
                    else:
                        yield _decoded(Path(path), place, block)[plane, rows, columns]

    def _blocks_of(self, number: int) -> list[Block]:
        if number not in self._blocks:
            with _opened(self._files[number]) as file:
                self._blocks[number] = read_blocks(self._files[number], file)
        return self._blocks[number]

    def _count(self, number: int) -> int:
        return sum(block.shape[0] for block in self._blocks_of(number))

    def _file_of(self, index: int) -> int:
        return int(self._starts.searchsorted(index, "right")) - 1

    def _locate(self, index: int) -> tuple[int, Block, int]:
        """The number of the frame's block in its file, the block, and the frame's plane in it."""
        number = self._file_of(index)
        path, plane = self._files[number], index - int(self._starts[number])
        if self._count(number) != self.counts[number]:
            raise InputError(f"{path} holds {self._count(number)} frames, unlike {self.path}.")
        for place, block in enumerate(self._blocks_of(number)):
            if block.shape[1:] != self.shape[1:]:
                raise wrong_size(Path(path), block.shape, self)
            if plane < block.shape[0]:
                return place, block, plane
            plane -= block.shape[0]
        raise IndexError(index)


def _size(path: Path | str) -> int:
    with naming(path, "read", kinds=OSError):
        return os.path.getsize(path)


def _rows(path: Path | str, file: Any, block: Block, plane: int, rows: slice) -> np.ndarray:
    _, height, width = block.shape
    pixels = np.empty((rows.stop - rows.start, width * block.dtype.itemsize), np.uint8)
    file.seek(block.start + (plane * height + rows.start) * pixels.shape[1])
    if file.readinto(pixels) < pixels.size:
        raise InputError(f"{path} is truncated. Copy it again.")
    return pixels.view(block.dtype)


def _decoded(path: Path, number: int, block: Block) -> np.ndarray:
    from fabio.edfimage import EdfImage

    size = math.prod(block.shape) * block.dtype.itemsize
    require_memory(2 * size, f"One frame of {path}")
    if side := block.header.get("edf_binaryfilename"):  # FabIO would make up what it lacks.
        end = size + (block.number("edf_binaryfileposition") or 0)
        if _size(path.parent / side) < end and not side.endswith(".gz"):
            raise InputError(f"{path.parent / side}, the pixels of {path}, is truncated.")
    with naming(path, "decoded"), EdfImage().read(str(path)) as image:
        return np.array(image.get_frame(number).data).reshape(block.shape)
