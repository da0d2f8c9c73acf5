"""fewview reconstruct"""

from pathlib import Path
from typing import Any

import click

from fewview.filters.reports.summary import phase_rows, summary
from fewview.filters.workflow.registry import DEFAULT_FORMAT, FORMATS

from ..flags import groups
from ..flags.help import OTHER, RESOURCES, under
from ..flags.kinds import COUNT, PATH, TakesLevels, flag
from ..terminal import progress_bar, show_table


@click.command(cls=TakesLevels, example="scan.nx -o out --views 30 --rows 100:132")
@groups.INPUT
@groups.output("DIR", "The folder for the volume, segmentation, report and result.json.")
@flag(
    "--format",
    click.Choice(list(FORMATS)),
    "Of the volumes.",
    default=DEFAULT_FORMAT,
    heading=OTHER,
)
@groups.METHOD
@groups.PHASE
@groups.SETTINGS
@groups.BACKGROUND
@groups.VIEWS
@groups.CORRECTIONS
@groups.GRID
@groups.MEMORY
@under(
    RESOURCES,
    flag("--slab N", COUNT, "At most N slices a slab, so that a stop loses little."),
    flag("--workers N", COUNT, "Share the slabs, and --memory, among N processes."),
    flag("--scheduler ADDRESS", str, "Use this Dask cluster. --memory is then a worker's."),
)
@flag("--truth IMAGE", PATH, "Score the result against this volume.", heading=OTHER)
def reconstruct(source: Path, **flags: Any) -> None:
    """Reconstruct and segment a scan.

    INPUT is an EDF folder, an NXtomo, Bliss or Data Exchange file, a SkyScan, Nikon or Helsinki
    folder, a TIFF series, a .npy or .mat sinogram, or a stack with --geometry.

    What does not fit in memory is done in slabs. If such a run stops, the same command resumes it.
    """
    from fewview.filters.workflow import reconstruction

    with progress_bar() as progress:
        result = reconstruction.reconstruct(source, progress=progress, **flags)
    reason = {"why": result.reason} if result.reason else {}
    rows = summary(vars(result)) | phase_rows(vars(result))
    show_table(rows | reason | {"report": flags["output"] / "report.html"})
