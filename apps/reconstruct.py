"""fewview reconstruct"""

from pathlib import Path
from typing import Any

import click

from .methods import METHOD, SETTINGS, TakesLevels
from .options import BACKGROUND, GRID, PATH, PREPARE, SCAN, output

FORMATS = {"mha": ".mha", "nrrd": ".nrrd", "nifti": ".nii", "tiff": ".tif", "hdf5": ".h5"}


@click.command(cls=TakesLevels)
@click.argument("source", metavar="INPUT", type=PATH)
@output("The folder for the volume, segmentation, report and result.json.", "DIR")
@click.option(
    "--format", type=click.Choice(list(FORMATS)), default="mha", help="Of the volumes. [mha]"
)
@METHOD
@SETTINGS
@BACKGROUND
@PREPARE
@SCAN
@GRID
@click.option("--truth", type=PATH, metavar="IMAGE", help="Score the result against this volume.")
def reconstruct(source: Path, output: Path, overwrite: bool, format: str, **flags: Any) -> None:
    """Reconstruct and segment a scan.

    INPUT is an EDF folder, an NXtomo or Data Exchange file, a TIFF series, a .npy or .mat
    sinogram, or a stack with --geometry.
    """
    from .outputs import output_folder
    from .run import RESULT, reconstruct_into, result_files, summary
    from .terminal import show_table

    with output_folder(output, result_files(FORMATS.values()), overwrite, last=RESULT) as stage:
        result = reconstruct_into(stage, source, FORMATS[format], flags)
    reason = {"why": result["reason"]} if result["reason"] else {}
    show_table(summary(result) | reason | {"report": output / "report.html"})
