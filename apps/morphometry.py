"""fewview morphometry"""

from contextlib import nullcontext
from pathlib import Path

import click

from . import options

FILES = ("morphometry.json", "morphometry.csv", "morphometry.html")


@click.command()
@click.argument("source", metavar="INPUT", type=options.PATH)
@click.option(
    "--mask",
    metavar="IMAGE|auto",
    help="Measure within this image, or within the sample's envelope. [the whole volume]",
)
@click.option(
    "--spacing",
    type=options.Listed(options.POSITIVE, 3),
    metavar="S",
    help="The voxel size in mm, or three. [the file's]",
)
@click.option("--threshold", type=options.NUMBER, help="Bone is what lies above this. [found]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.Group(options.MEMORY)
@options.output("Write JSON, CSV and a page with thickness maps here.", "DIR", required=False)
def morphometry(
    source: Path,
    mask: str | None,
    spacing: tuple[float, ...] | None,
    threshold: float | None,
    as_json: bool,
    memory: str | None,
    output: Path | None,
    overwrite: bool,
) -> None:
    """Measure the structure of trabecular bone.

    INPUT is a segmentation, a grey volume or the folder of a reconstruction. Gives BV/TV, BS/BV,
    Tb.Th, Tb.Sp, Tb.N, Conn.D and DA, as defined by Bouxsein et al. (2010).
    """
    from . import outputs
    from .morphometry_study import Measurement
    from .terminal import gathered_warnings, show_table

    folder = outputs.output_folder(output, FILES, overwrite) if output else nullcontext()
    with folder as stage, gathered_warnings() as warnings:
        found = Measurement(source, mask, spacing, threshold, memory)
        result = found.record() | {"warnings": warnings}
        if stage:
            found.write(stage, result)
    if as_json:
        click.echo(outputs.as_json(result), nl=False)
    else:
        show_table(found.table() | found.settings() | ({"Results": output} if output else {}))
