"""Multiscale OME-Zarr, version 0.4."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.geometry.errors import extra

from .frames import Frames
from .units import millimetres
from .versions import IMAGE_FORMAT, check_version

ENDINGS = (".zarr",)
_CHUNK = (8, 256, 256)
_COARSEST = 256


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
        try:
            group = zarr.open_group(path, mode="r")
            scales = group.attrs.get("ome", group.attrs)["multiscales"][0]
            finest, units = scales["datasets"][0], [axis.get("unit") for axis in scales["axes"]]
            self._array = group[finest["path"]]
            steps = finest["coordinateTransformations"][0]["scale"]
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} cannot be read as OME-Zarr: {error}. Is it complete?"
            ) from None
        if self._array.ndim < 3 or np.prod(self._array.shape[:-3]) > 1:
            raise InputError(f"{path} has the shape {self._array.shape}. Save one volume of it.")
        self.describe(path, self._array.shape[-3:], self._array.dtype)
        sizes = (
            step * (millimetres(unit or "mm") or 1)
            for step, unit in zip(steps, units, strict=False)
        )
        self.steps, self.grid = tuple(sizes)[-3:], None
        if ours := group.attrs.get("fewview"):
            check_version(path, ours["format_version"], IMAGE_FORMAT)
            self.grid = Grid(ours["size"], ours["spacing"], ours["origin"])
            if self._array.nchunks_initialized < self._array.nchunks:
                raise InputError(f"{path} lacks some of its chunks. Copy it again.")

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        leading = (0,) * (self._array.ndim - 3)
        for _, group in itertools.groupby(indices, lambda index: index // self._array.chunks[-3]):
            first = min(together := list(group))
            block = self._array[*leading, first : max(together) + 1, rows, columns]
            yield from (block[index - first] for index in together)
