"""fewview reconstruct"""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from fewview.filters.reports.summary import phase_rows, summary
from fewview.filters.workflow.registry import DEFAULT_FORMAT, FORMATS

from ..flags import groups, labelling
from ..flags.help import OTHER, RESOURCES, under
from ..flags.kinds import COUNT, PATH, TakesLevels, flag, switch
from ..terminal import progress_bar, show_line, show_rows, show_table

_SHOWN = "sample", "status", "BV/TV", "Tb.Th (mm)", "Tb.Sp (mm)"


@click.command(cls=TakesLevels, example="scan.nx -o out --views 30 --rows 100:132")
@click.argument("source", metavar="INPUT [INPUT ...]", type=PATH, nargs=-1, required=True)
@groups.output("DIR", "The folder for the volume, segmentation, report and result.json.")
@flag("--settings FILE", PATH, "A TOML file of flags, or an earlier result. Flags given here win.")
@switch("--calibrate-once", "Of several inputs, calibrate on the first and use that for all.")
@flag(
    "--format",
    click.Choice(list(FORMATS)),
    "Of the volumes.",
    default=DEFAULT_FORMAT,
    heading=OTHER,
)
@groups.METHOD
@groups.PHASE
@labelling.LABELLING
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
def reconstruct(source: tuple[Path, ...], **flags: Any) -> None:
    """Reconstruct and segment a scan.

    INPUT is an EDF folder, an NXtomo, Bliss or Data Exchange file, a SkyScan, Nikon or Helsinki
    folder, a TIFF series, a .npy or .mat sinogram, or a stack with --geometry.

    What does not fit in memory is done in slabs. If such a run stops, the same command resumes it.

    Several inputs each get a folder in DIR, beside a table and a page that compare them. One that
    fails does not stop the rest, and the same command again does only what is missing.
    """
    from fewview.filters.workflow import reconstruction

    origin = click.get_current_context().get_parameter_source
    flags = {n: v for n, v in flags.items() if origin(n) is not ParameterSource.DEFAULT}
    if source[1:]:
        return _several(source, flags)
    with progress_bar():
        result = reconstruction.reconstruct(source[0], **flags)
    reason = {"why": result.reason} if result.reason else {}
    rows = summary(vars(result)) | phase_rows(vars(result))
    show_table(rows | reason | {"report": flags["output"] / "report.html"})


def _several(sources: tuple[Path, ...], flags: dict[str, Any]) -> None:
    from fewview.filters.progress.stages import runs
    from fewview.filters.workflow.batch import PAGE, TABLE, Batch

    from ..studies.batch_page import write_batch_page

    batch = Batch(sources, flags["output"], flags)
    with batch.opened(), progress_bar():
        try:
            pending = batch.pending()
            for number, sample in enumerate(runs("scan", pending), 1):
                show_line(f"Scan {number} of {len(pending)}: {sample.folder}", err=True)
                batch.run(sample)
                if sample.error:
                    show_line("It failed. The cause follows at the end.", err=True)
        except KeyboardInterrupt as stop:
            stop.add_note(f"Finished scans are kept in {batch.output}; run again for the rest.")
            raise
        finally:
            write_batch_page(batch)
    show_rows(
        [
            {n: row[n] for n in _SHOWN if n in row} | {"warnings": len(row["warnings"])}
            for row in batch.rows()
        ]
    )
    show_table({"table": batch.output / TABLE, "page": batch.output / PAGE})
    batch.raise_failures()
