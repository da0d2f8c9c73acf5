"""fewview geometry"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import COUNT, NUMBER, PATH, POSITIVE, Group, Listed, flag, output

if TYPE_CHECKING:
    from fewview.geometry import ConeBeamGeometry, Grid, Poses

PICTURES = (".png", ".svg", ".pdf")
ORBIT = Group(
    flag("--views", COUNT, "The number of evenly spread views.", metavar="N"),
    flag("--angles", PATH, "Or a list of their angles.", metavar="FILE"),
    flag("--arc", NUMBER, "The arc, its end left out. [360; parallel: 180]"),
    flag("--first-angle", NUMBER, "The first view's angle. [0]"),
    flag("--sid", POSITIVE, "From the source to the axis."),
    flag("--sdd", NUMBER, "From the source to the detector. [0: parallel]"),
    flag("--detector-offset", Listed(NUMBER, 2), "In mm.", metavar="X,Y"),
    flag("--source-offset", Listed(NUMBER, 2), "In mm.", metavar="X,Y"),
    flag("--out-of-plane-angle", NUMBER, "The tilt about x."),
    flag("--in-plane-angle", NUMBER, "The tilt about the beam."),
)


@click.command()
@click.argument("source", metavar="[POSES]", type=PATH, required=False)
@output("RTK's XML, or a picture of the set-up: .png, .svg or .pdf.", "FILE")
@ORBIT
@click.option("--detector", type=Listed(COUNT, 2), metavar="U,V", help="Its pixels, to draw it.")
@click.option("--pixel-size", type=Listed(POSITIVE, 2), metavar="MM", help="Likewise.")
def geometry(
    source: Path | None, output: Path, overwrite: bool, detector: Any, pixel_size: Any, **flags: Any
) -> None:
    """Write or draw a geometry: a circular scan, or POSES from CSV, JSON or RTK's XML."""
    from fewview.geometry import Poses

    from .outputs import output_file

    if source and (given := ORBIT.given(flags)):
        raise click.UsageError(f"Give either POSES or --{next(iter(given)).replace('_', '-')}.")
    poses = Poses.read(source) if source else Poses(_orbit(**ORBIT.given(flags)))
    sized = (poses.size or detector) and (poses.pixel_size or pixel_size)
    panel = poses.detector(detector, pixel_size) if sized else None
    with output_file(output, overwrite) as file:
        if output.suffix.lower() in PICTURES:
            poses.geometry.draw(panel, panel and _seen(poses, panel)).savefig(file, dpi=120)
        else:
            if panel:
                poses.geometry.common_grid(panel)  # to refuse views with nothing in common
            poses.geometry.write(file)
    click.echo(f"Wrote {output}: {poses.geometry}")


def _seen(poses: Poses, panel: Grid) -> Grid | None:
    from fewview.geometry.errors import InputError, warn

    try:
        return poses.geometry.common_grid(panel)
    except InputError as error:  # The picture is how to find the fault.
        warn(str(error).split(". ")[0] + ".")
        return None


def _orbit(
    views: int | None = None,
    angles: Path | None = None,
    arc: float | None = None,
    first_angle: float = 0.0,
    sid: float | None = None,
    sdd: float | None = None,
    detector_offset: tuple[float, float] = (0, 0),
    source_offset: tuple[float, float] = (0, 0),
    out_of_plane_angle: float = 0.0,
    in_plane_angle: float = 0.0,
) -> ConeBeamGeometry:
    import numpy as np

    from fewview.filters.io.angles import read_angles
    from fewview.geometry import ConeBeamGeometry
    from fewview.geometry.cone_beam import PARALLEL_SID

    if (views is None) == (angles is None):
        raise click.UsageError("Give one of POSES, --views and --angles.")
    if (sdd and not sid) or (sid and sdd is None):
        raise click.UsageError("A cone beam needs both --sid and --sdd.")
    arc = (360 if sdd else 180) if arc is None else arc
    turns = np.arange(views) * arc / views if views else read_angles(Path(str(angles)))
    tilts = out_of_plane_angle, in_plane_angle
    return ConeBeamGeometry(
        sid or PARALLEL_SID, sdd or 0, first_angle + turns, *detector_offset, *tilts, *source_offset
    )
