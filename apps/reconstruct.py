"""fewview reconstruct"""

from pathlib import Path
from typing import Any

import click

from .method_flags import METHOD, SETTINGS, TakesLevels
from .options import BACKGROUND, GRID, PATH, PREPARE, SCAN, SLABS, UNFINISHED, output

FORMATS = {
    "mha": ".mha",
    "nrrd": ".nrrd",
    "nifti": ".nii",
    "tiff": ".tif",
    "hdf5": ".h5",
    "zarr": ".zarr",
}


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
@SLABS
@click.option("--truth", type=PATH, metavar="IMAGE", help="Score the result against this volume.")
def reconstruct(source: Path, output: Path, overwrite: bool, format: str, **flags: Any) -> None:
    """Reconstruct and segment a scan.

    INPUT is an EDF folder, an NXtomo or Data Exchange file, a TIFF series, a .npy or .mat
    sinogram, or a stack with --geometry.

    What does not fit in memory is done in slabs. If such a run stops, the same command resumes it.
    """
    from fewview.filters.slabs.store import MANIFEST

    from .outputs import output_folder
    from .result import RESULT, result_files, summary
    from .run import reconstruct_into
    from .solving import slabs_until_done
    from .terminal import show_table

    if flags["scheduler"]:  # Workers have a current folder of their own.
        source = source.absolute()
        flags |= {
            name: value.absolute() for name, value in flags.items() if isinstance(value, Path)
        }
    work, flags["overwrite"] = output / UNFINISHED, overwrite
    # A run that is resumed had leave to replace what is there.
    replace = overwrite or (work / MANIFEST).exists()
    files = result_files(FORMATS.values())
    with slabs_until_done(work), output_folder(output, files, replace, last=RESULT) as stage:
        result = reconstruct_into(stage, source, FORMATS[format], flags)
    reason = {"why": result["reason"]} if result["reason"] else {}
    show_table(summary(result) | reason | {"report": output / "report.html"})
