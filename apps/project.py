"""fewview project"""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import COUNT, PATH, POSITIVE, SEED, Listed, output

if TYPE_CHECKING:
    from fewview.geometry import ConeBeamGeometry, Grid
    from fewview.pipeline import Filter

FORMATS = ("edf", "nxtomo", "data-exchange", "tiff")
_BY_ENDING = {
    "": "edf",
    ".nx": "nxtomo",
    ".nxs": "nxtomo",
    ".h5": "data-exchange",
    ".hdf5": "data-exchange",
}


@click.command()
@click.argument("volume", type=PATH)
@output("A stack such as p.mha, or a scan: a folder (EDF), .nx or .h5.", "PATH")
@click.option("--format", type=click.Choice(FORMATS), help="Write a scan of counts in this format.")
@click.option("--geometry", type=PATH, metavar="FILE", help="RTK's XML, or poses as CSV or JSON.")
@click.option("--views", type=COUNT, metavar="N", help="Or N parallel views over 180°.")
@click.option("--detector", type=Listed(COUNT, 2), metavar="U,V", help="Its pixels. [to see all]")
@click.option("--pixel-size", type=Listed(POSITIVE, 2), metavar="MM", help="[the voxel, magnified]")
@click.option("--spacing", type=Listed(POSITIVE, 3), metavar="S", help="Overrides the voxel size.")
@click.option(
    "--scale", type=POSITIVE, default=1.0, help="Turns the values into attenuation per mm."
)
@click.option(
    "--water",
    type=POSITIVE,
    metavar="MU",
    help="The values are Hounsfield units, and water has this attenuation per mm. [DICOM: 0.02]",
)
@click.option(
    "--sigma", type=click.FloatRange(min=0), help="Add Gaussian noise to the line integrals."
)
@click.option("--photons", type=POSITIVE, help="Add Poisson noise, of so many photons a pixel.")
@SEED
def project(
    volume: Path,
    output: Path,
    overwrite: bool,
    format: str | None,
    geometry: Path | None,
    views: int | None,
    detector: tuple[int, int] | None,
    pixel_size: tuple[float, float] | None,
    spacing: tuple[float, ...] | None,
    scale: float,
    water: float | None,
    sigma: float | None,
    photons: float | None,
    seed: int | None,
) -> None:
    """Simulate the projections of a volume, or of a folder of DICOM slices."""
    from fewview import filters
    from fewview.filters.analysis.finite import check_finite
    from fewview.filters.io.formats.itk import ENDINGS
    from fewview.filters.io.scan_writer import check_describable
    from fewview.geometry import ConeBeamGeometry, Poses
    from fewview.geometry.pose_files import is_pose_file

    from .outputs import output_file
    from .terminal import update_with_progress

    format = format or _BY_ENDING.get(output.suffix.lower())
    if (views is None) == (geometry is None):
        raise click.UsageError("Give either --geometry or --views.")
    if not format and not output.name.lower().endswith(ENDINGS):
        raise click.UsageError(
            f"{output} is no ITK format, such as .mha. For a scan, give --format."
        )
    poses = Poses.read(geometry) if geometry else Poses(ConeBeamGeometry.parallel(views))
    scan, reader = poses.geometry, _attenuation(volume, spacing, water)
    if geometry and is_pose_file(geometry):
        panel = poses.detector(detector, pixel_size)
        _check_all_see(scan, panel, reader.grid)
    else:
        _check_on_axis(volume, reader.grid)
        panel = _panel(scan, reader.grid, detector, pixel_size)
    if format:
        check_describable(scan, panel, format)

    with output_file(output, overwrite) as file:
        check_finite(reader.update(), str(volume))
        stack: Filter = filters.ForwardProjector(reader, scan, panel) * scale
        if photons:
            stack = filters.PoissonNoise(stack, photons, seed=seed or 0)
        if sigma:
            stack = filters.GaussianNoise(stack, sigma, seed=(seed or 0) + bool(photons))
        if format:
            filters.write_scan(update_with_progress(stack), scan, file, format)
        else:
            filters.write_image(update_with_progress(stack), file)
    click.echo(f"Wrote {output}: {len(scan)} views of {panel}")


def _attenuation(volume: Path, spacing: tuple[float, ...] | None, water: float | None) -> Filter:
    from fewview.filters import BoxProjection, ImageReader
    from fewview.filters.io.formats.dicom import is_dicom

    reader = ImageReader(volume, spacing)
    if water := water or (0.02 if is_dicom(volume) else None):
        return BoxProjection(water * (reader / 1000 + 1), (0, math.inf))
    return reader


def _panel(geometry: ConeBeamGeometry, grid: Grid, size: Any, pixel: Any) -> Grid:
    """What is not given is chosen so that the detector sees the whole grid."""
    import numpy as np

    from fewview.geometry import Grid

    if size and pixel:
        return Grid(size, pixel)
    seen = geometry.default_detector(grid)
    steps = np.array(pixel or seen.spacing)
    return Grid(size or np.ceil(seen.size * (seen.spacing / steps)), steps)


def _check_on_axis(volume: Path, grid: Grid) -> None:
    from fewview.geometry.errors import warn

    if not all(grid.coordinates(axis)[0] < 0 < grid.coordinates(axis)[-1] for axis in (0, 2)):
        warn(f"{volume} lies beside the axis, by its origin. --spacing would centre it.")


def _check_all_see(geometry: ConeBeamGeometry, detector: Grid, grid: Grid) -> None:
    from fewview.geometry.errors import warn
    from fewview.geometry.field_of_view import is_seen

    for view in range(len(geometry)):
        if not is_seen(geometry[view], detector, grid):
            warn(f"View {view} misses the volume {grid}, so it is blank. Check its pose.")
