"""Reading and writing volumes, in the format that the file's ending names."""

import itertools
import os
from collections.abc import Hashable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fewview.geometry import Grid, InputError, Region
from fewview.geometry.errors import existing, extra
from fewview.geometry.files import staged
from fewview.pipeline import Filter, Node, Parameter, checks
from fewview.pipeline.image import upright
from fewview.pipeline.parameter import as_node
from fewview.pipeline.runtime import layout
from fewview.pipeline.streaming import pieces

from .formats import dicom, hdf5, itk, metaimage, npy, ome_zarr, tiff
from .frames import ArrayFrames, Frames, window
from .series import expand, places_in_series

WRITABLE = (*itk.ENDINGS, *tiff.ENDINGS, ".h5", ".hdf5", *ome_zarr.ENDINGS)
IN_PIECES = (".mha", *tiff.ENDINGS, ".h5", ".hdf5", *ome_zarr.ENDINGS)


class _Source(NamedTuple):
    frames: Frames
    grid: Grid
    top_down: bool  # The frames are slices across y from the top, not planes across z.


class ImageReader(Filter):
    """Read a volume from a file, or only the region that is asked for.

    `update()` gives the volume, as float32 or in the file's integer type. It is read again when
    the file has changed.

    Parameters
    ----------
    path : path
        An ITK format or a DICOM series, which keep their physical frame; a .npy array [z, y, x];
        or a TIFF stack or folder, HDF5 or OME-Zarr, which hold slices across the axis of rotation,
        the top one first.
    spacing : float or (float, float, float), optional
        The voxel size along (x, y, z), in mm. It overrides the file's, and centres the volume.

    See Also
    --------
    write_image
    """

    path: Parameter[Path] = Parameter(check=checks.path)
    spacing: Parameter[float | tuple[float, ...] | None] = Parameter(default=None)

    def fingerprint(self) -> Hashable:
        with suppress(OSError):
            status = self.path.stat()
            return status.st_mtime_ns, status.st_size, status.st_ino
        return None

    def output_grid(self) -> Grid:
        self._source = _open(self.path)
        grid = self._source.grid
        return grid if self.spacing is None else Grid(grid.size, self.spacing)

    def compute(self, region: Region) -> np.ndarray:
        frames, _, top_down = self._source
        z, y, x = region.slices
        dtype = np.float32 if frames.dtype.kind == "f" else frames.dtype
        volume = layout.empty(region.shape, dtype)
        if top_down:
            indices, rows, pages = window(y, len(frames), True), z, volume.swapaxes(0, 1)[::-1]
        else:
            indices, rows, pages = z, y, volume
        stored = frames.read(range(len(frames))[indices], rows, x)
        for page, frame in zip(pages, stored, strict=True):
            page[...] = frame
        return volume


def _open(path: Path) -> _Source:
    name = path.name.lower()
    if not name.endswith(WRITABLE) and dicom.is_dicom(path):
        series = dicom.read_series(path)
        return _Source(ArrayFrames(path, series.array), series.grid, False)
    if name.endswith(ome_zarr.ENDINGS):
        chunks = ome_zarr.ZarrFrames(existing(path))
        return _slices(chunks, chunks.grid, chunks.steps)
    if path.is_dir() or name.endswith(tiff.ENDINGS):
        files = expand(path, tiff.ENDINGS)
        if (gaps := np.flatnonzero(np.diff(places_in_series(files)) > 1)).size:
            raise InputError(f"A slice is missing after {files[gaps[0]]}. Complete the series.")
        pages = tiff.TiffFrames(files)
        return _slices(pages, pages.grid(), pages.spacing())
    existing(path)
    if name.endswith(hdf5.ENDINGS):
        return _slices(*hdf5.open_volume(path))
    if name.endswith(".npy"):
        frames = npy.NpyFrames(path)
        return _Source(frames, Grid(frames.shape[::-1]), False)
    planes = itk.ItkFrames(path)
    if planes.grid.ndim == 3:
        return _Source(planes, planes.grid, False)
    (nx, nz), (dx, dz), (x, z) = planes.grid.size, planes.grid.spacing, planes.grid.origin
    return _Source(planes, Grid((nx, 1, nz), (dx, dx, dz), (x, 0, z)), True)


def _slices(frames: Frames, stored: Grid | None, steps: tuple[float, ...] | None) -> _Source:
    (ny, nz, nx), (dy, dz, dx) = frames.shape, steps or (1, 1, 1)
    fits = stored is not None and stored.size == (nx, ny, nz)  # It may have been cropped since.
    return _Source(frames, stored if stored and fits else Grid((nx, ny, nz), (dx, dy, dz)), True)


def write_image(image: Any, path: str | os.PathLike[str], *, piece: int | None = None) -> None:
    """Update and save a volume, so that `ImageReader` gives it back.

    The file gets its name only when it is whole.

    Parameters
    ----------
    image : Image or Filter
        The volume, of scalars.
    path : path
        The file. Its ending names the format: .mha, .mhd, .nrrd, .nhdr, .nii, .nii.gz, .vtk, .mrc,
        .gipl, .tif, .tiff, .h5, .hdf5 or .zarr.
    piece : int, optional
        For MHA, TIFF, HDF5 and Zarr, about how many voxels to ask the pipeline for at a time.
        By default, all of them.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.filters import ImageReader, write_image
    >>> from fewview.pipeline import Image
    >>> write_image(Image(np.ones((4, 2, 4)), spacing=0.5), "volume.tif")
    >>> ImageReader("volume.tif").update().spacing
    (0.5, 0.5, 0.5)
    """
    path, image = Path(path), as_node(image)
    check_writable_format(path)
    if image.components != 1:
        raise InputError("Only images of scalars can be saved; save each component on its own.")
    ending = next(e for e in WRITABLE if path.name.lower().endswith(e))
    if image.grid.direction and ending not in itk.ENDINGS:  # These formats have no direction.
        image = upright(image.update())
    grid = image.grid
    is_old_zarr = ending in ome_zarr.ENDINGS and (path / ".zgroup").exists()
    with staged(path.parent, replace_folders=is_old_zarr) as stage:
        # ITK picks its writer by an ending in lower case.
        file = stage / (path.name[: -len(ending)] + ending)
        if ending == ".mha" and piece:
            metaimage.write(file, image, piece)
        elif ending in itk.ENDINGS:
            itk.write(file, image.update())
        else:
            pages = _top_down(image, piece or grid.count)
            first = next(pages)
            module = next(m for m in (tiff, hdf5, ome_zarr) if ending in m.ENDINGS)
            module.write_pages(file, itertools.chain([first], pages), first.dtype, grid)
        file.rename(stage / path.name)


def _top_down(image: Node, voxels: int) -> Iterator[np.ndarray]:
    for region in [*pieces(image.grid, 1, voxels)][::-1]:
        yield from image.update(region).to_numpy().swapaxes(0, 1)[::-1]


def check_writable_format(path: Path) -> None:
    if path.name.lower().endswith(ome_zarr.ENDINGS):
        extra("zarr", "cluster")
    if not path.name.lower().endswith(WRITABLE):
        raise InputError(f"{path} names no format. End it in one of {', '.join(WRITABLE)}.")
