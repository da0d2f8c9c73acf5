"""fewview dose"""

from pathlib import Path
from typing import Any

import click

from fewview.filters.reports.tables import as_text
from fewview.filters.workflow.registry import DOSE_NOISE, DOSE_WITHIN

from ..flags import groups
from ..flags.help import SIMULATION, under
from ..flags.kinds import COUNT, POSITIVE, Listed, TakesLevels, flag, switch
from ..flags.simulation import EFFECTS
from ..terminal import progress_bar, show_line

FILES = ("dose.json", "dose.csv", "dose.html")


@click.command(cls=TakesLevels, example="scan.nx -o dose --views 48,24,12")
@groups.INPUT
@groups.output("DIR", "The folder for the page, JSON and CSV.")
@flag("--views N,N,...", Listed(COUNT), "The counts to try. [from 96 down to 8]")
@flag("--within PERCENT", POSITIVE, "The error allowed in BV/TV and Tb.Th.", default=DOSE_WITHIN)
@switch("--volume", "INPUT is a volume. [if it is in an ITK format, with no --geometry]")
@under(
    SIMULATION,
    switch("--ideal", "For a volume: simulate only noise, and the effects whose flags are given."),
    flag(
        "--noise PERCENT",
        POSITIVE,
        f"White noise in place of photons, in % of the largest integral. [ideal: {DOSE_NOISE:g}]",
    ),
)
@EFFECTS
@groups.METHOD
@groups.SETTINGS
@groups.CORRECTIONS
def dose(source: Path, output: Path, views: Any, within: float, **flags: Any) -> None:
    """Find how few views a scan can have.

    INPUT is a full scan, whose FDK reconstruction is the reference, or a volume of a like sample,
    of which a realistic scan is simulated; --delta-beta, --energy and --distance then describe its
    fringes. Unless --rows is given, the middle 16 rows or slices are used.
    """
    from fewview.filters.progress import stages
    from fewview.filters.workflow.dose import DoseStudy
    from fewview.filters.workflow.keywords import checked
    from fewview.filters.workflow.messages import recorded_warnings
    from fewview.filters.workflow.outputs import output_folder

    from ..studies.pages import write_dose

    with output_folder(output, FILES, flags["overwrite"]) as stage:
        with progress_bar():
            stages.begin_run()
            with recorded_warnings() as warnings:
                study, rows = DoseStudy(source, checked(flags)), []
            for count in stages.runs("count", study.counts(views)):
                rows.append(row := study.row(count))
                show_line("; ".join(f"{name} {as_text(value, 3)}" for name, value in row.items()))
        answer = write_dose(stage, source, study, rows, within, warnings)
    click.echo(f"{answer} See {output / FILES[2]}")
