"""fewview compare"""

from pathlib import Path
from typing import Any

import click

from fewview.filters.workflow.registry import COMPARED_METHODS, METHODS

from ..flags import groups
from ..flags.kinds import PATH, Listed, TakesLevels, flag
from ..terminal import progress_bar, show_rows

FILES = ("compare.html", "compare.csv", "compare.json")
NAMES = Listed(click.Choice(list(METHODS)))


@click.command(
    cls=TakesLevels,
    example="scan.nx -o compared --views 30 --rows 100:116 --methods auto,tvbox,fdk",
)
@groups.INPUT
@groups.output("DIR", "The folder for the page, the tables, and each method's result.")
@flag("--methods A,B,...", NAMES, "See 'fewview methods'.", default=COMPARED_METHODS)
@groups.PHASE
@groups.SETTINGS
@groups.BACKGROUND
@groups.VIEWS
@groups.CORRECTIONS
@groups.GRID
@flag("--truth IMAGE", PATH, "The reference. [the first method]")
def compare(source: Path, output: Path, overwrite: bool, methods: Any, **flags: Any) -> None:
    """Reconstruct one scan by several methods, and set the results side by side.

    A flag goes to each method that has a use for it. --set dart.free=0.1 goes to dart alone.
    """
    from fewview.filters.workflow.comparison import Comparison
    from fewview.filters.workflow.job import Job
    from fewview.filters.workflow.keywords import checked
    from fewview.filters.workflow.outputs import output_folder

    from ..studies.pages import write_comparison

    names = list(dict.fromkeys(methods))
    with output_folder(output, [*FILES, *names], overwrite, last=FILES[-1]) as stage:
        with progress_bar():
            job = Job(source, names, checked(flags))
            comparison = Comparison(job, names, stage)
        rows = write_comparison(stage, job, comparison)
    show_rows(rows)
    click.echo(f"See {output / FILES[0]}")
