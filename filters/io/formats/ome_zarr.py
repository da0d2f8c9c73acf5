"""Multiscale OME-Zarr, version 0.4."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.geometry.errors import extra

from ..errors import naming
from ..frames import Frames, by_chunks
from ..units import LENGTHS, size_of
from .stored_grid import IMAGE_FORMAT, stored_grid

ENDINGS = (".zarr",)
_CHUNK = (8, 256, 256)  # 2 MB of floats, and few slices to hold while they are written
_COARSEST = 256  # Scales are added until no side has more voxels: one chunk shows a slice.


def write_pages(path: Path, pages: Iterable[np.ndarray], dtype: Any, grid: Grid) -> None:
    """Each scale halves the one before: grey values by their mean, and labels by taking one."""
    (nx, ny, nz), (dx, dy, dz) = grid.size, grid.spacing
    group = extra("zarr", "cluster").open_group(path, mode="w", zarr_format=2)
    options = {
        "dtype": dtype,
        "chunk_key_encoding": {"name": "v2", "separator": "/"},
        "config": {"write_empty_chunks": True},  # so that a lost chunk can be told from zeros
    }
    shape, factors = np.array([ny, nz, nx]), np.ones(3, int)
    datasets: list[dict[str, Any]] = []
    while True:
        chunks = np.minimum(_CHUNK, shape).tolist()
        array = group.create_array(
            str(len(datasets)), shape=shape.tolist(), chunks=chunks, **options
        )
        remaining = iter(pages)
        for first in range(0, shape[0], chunks[0]):
            array[first : first + chunks[0]] = np.stack([*itertools.islice(remaining, chunks[0])])
        steps = np.array([dy, dz, dx])
        shift = (factors - 1) / 2 * steps * (array.dtype.kind == "f")
        moves = {"scale": factors * steps, "translation": shift}
        placed = [{"type": name, name: values.tolist()} for name, values in moves.items()]
        datasets.append({"path": array.basename, "coordinateTransformations": placed})
        if shape.max() <= _COARSEST:
            break
        halving = np.minimum(shape, 2)
        pages, shape, factors = _halved(array, halving), shape // halving, factors * halving
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    group.attrs["fewview"] = {"format_version": IMAGE_FORMAT, **asdict(grid)}


def _halved(array: Any, by: np.ndarray) -> Iterator[np.ndarray]:
    pages, rows, columns = np.array(array.shape) // by
    for first in range(0, pages * by[0], _CHUNK[0]):
        stop = min(first + _CHUNK[0], pages * by[0])
        block = array[first:stop, : rows * by[1], : columns * by[2]]
        cells, grey = block.reshape(-1, by[0], rows, by[1], columns, by[2]), block.dtype.kind == "f"
        yield from cells.mean(axis=(1, 3, 5)) if grey else cells[:, 0, :, 0, :, 0]


class ZarrFrames(Frames):
    """The finest scale, of one time and channel."""

    def __init__(self, path: Path) -> None:
        zarr = extra("zarr", "cluster")
        with naming(path, "read as OME-Zarr", "Is it complete?"):
            group = zarr.open_group(path, mode="r")
            scales = group.attrs.get("ome", group.attrs)["multiscales"][0]
            finest, units = scales["datasets"][0], [axis.get("unit") for axis in scales["axes"]]
            self._array = group[finest["path"]]
            steps = finest["coordinateTransformations"][0]["scale"]
        if self._array.ndim < 3 or np.prod(self._array.shape[:-3]) > 1:
            raise InputError(f"{path} has the shape {self._array.shape}. Save one volume of it.")
        self.describe(path, self._array.shape[-3:], self._array.dtype)
        sizes = [size_of(unit or "mm", LENGTHS) or 1 for unit in units]
        self.steps = tuple(step * size for step, size in zip(steps, sizes, strict=False))[-3:]
        ours = group.attrs.get("fewview") or {}
        self.grid = stored_grid(path, ours.get("format_version"), ours.get)
        if ours and self._array.nchunks_initialized < self._array.nchunks:
            raise InputError(f"{path} lacks some of its chunks. Copy it again.")

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        leading, chunk = (0,) * (self._array.ndim - 3), self._array.chunks[-3]
        return by_chunks(indices, chunk, lambda span: self._array[*leading, span, rows, columns])
