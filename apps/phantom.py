"""fewview phantom"""

from pathlib import Path
from typing import Any

import click

from .options import GRID, POSITIVE, SEED, output

KINDS = ("trabecular", "shepp-logan", "disk", "jaw")


@click.command()
@click.argument("kind", type=click.Choice(KINDS), default="trabecular")
@output("The volume to write.", "IMAGE")
@GRID
@click.option("--density", type=POSITIVE, default=1.0, help="Scales the attenuation per mm. [1]")
@click.option("--fraction", type=POSITIVE, default=0.25, help="The share that is bone. [0.25]")
@SEED
def phantom(
    kind: str,
    output: Path,
    overwrite: bool,
    density: float,
    fraction: float,
    seed: int,
    **flags: Any,
) -> None:
    """Make a test object, by default of 128³ voxels of 1 mm (the disk: 256 × 1 × 256)."""
    from fewview import filters
    from fewview.filters.io.images import check_writable_format
    from fewview.geometry import Grid

    from .grids import choose_grid
    from .outputs import output_file
    from .terminal import update_with_progress

    check_writable_format(output)
    default = Grid((256, 1, 256) if kind == "disk" else 128, flags["spacing"] or 1.0)
    grid = choose_grid(default, **GRID.given(flags))
    width = min(grid.size[axis] * grid.spacing[axis] for axis in (0, 2))
    if kind == "trabecular":
        volume = filters.TrabecularPhantom(grid, fraction=fraction, seed=seed or 0) * density
    else:
        shapes = {
            "disk": filters.disk(width / 3),
            "shepp-logan": filters.shepp_logan(width / 2),
            "jaw": filters.jaw(width),
        }[kind]
        volume = filters.EllipsoidPhantom(shapes, grid) * density
    with output_file(output, overwrite) as file:
        filters.write_image(update_with_progress(volume), file)
    click.echo(f"Wrote {output}: {grid}")
