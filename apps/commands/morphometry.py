"""fewview morphometry"""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from fewview.filters.reports.tables import as_json

from ..flags import groups, labelling
from ..flags.help import Command
from ..flags.kinds import NUMBER, POSITIVE, Listed, flag, switch
from ..flags.spelling import spelt
from ..terminal import show_table

FILES = ("morphometry.json", "morphometry.csv", "morphometry.html")
FORMAT_VERSION = 1


@click.command(cls=Command, example="out -o measured")
@groups.INPUT
@flag("--mask IMAGE|auto", str, "Measure in this image, or the sample's envelope. [see above]")
@labelling.REGION
@flag("--spacing S", Listed(POSITIVE, 3), "The voxel size in mm, or three. [the file's]")
@flag("--threshold", NUMBER, "Bone is what lies above this. [found]")
@switch("--bonej", "Also give BV/TV, Tb.Th and Tb.Sp as BoneJ does.")
@groups.JSON
@groups.MEMORY
@groups.output("DIR", "Write JSON, CSV and a page with thickness maps here.", required=False)
def morphometry(
    source: Path, bonej: bool, json: bool, output: Any, overwrite: bool, **flags: Any
) -> None:
    """Measure the structure of trabecular bone.

    INPUT is a segmentation, a grey volume or the folder of a reconstruction. Gives BV/TV, BS/BV,
    Tb.Th, Tb.Sp, Tb.N, Conn.D and DA, as defined by Bouxsein et al. (2010).

    Without --mask or --region, a file is measured whole, and a folder where its run was.
    """
    from fewview.filters.workflow import keywords, measurement, messages, outputs

    from ..studies.pages import write_morphometry

    folder = outputs.output_folder(output, FILES, overwrite) if output else nullcontext()
    with folder as stage, messages.recorded_warnings() as warnings:
        found = measurement.Measurement(source, bonej=bonej, **keywords.checked(flags))
        mask = flags["mask"] or (
            "none" if found.shape else "auto" if found.region else "whole volume"
        )
        spacing = found.labels.grid.spacing
        record = outputs.stamp(source, FORMAT_VERSION) | {
            "mask": mask,
            "threshold": found.threshold,
        }
        record |= {"spacing": spacing, "blocks": len(found.blocks), **vars(found.indices)}
        record |= {"da_bonej": found.indices.da_bonej, "bonej": found.bonej}
        record |= {"region": found.region, "warnings": spelt(warnings)}
        table = {n: "undefined" if v is None else v for n, v in found.table().items()}
        settings = {
            "Mask": "auto (the sample's envelope)" if mask == "auto" else mask,
            **({"Measured in": found.region} if found.region else {}),
            "Threshold": "none (already segmented)" if found.threshold is None else found.threshold,
            "Spacing (mm)": spacing,
        }
        if stage:
            write_morphometry(stage, found, record, table, settings)
    if json:
        click.echo(as_json(record), nl=False)
    else:
        show_table(table | settings | ({"Results": output} if output else {}))
