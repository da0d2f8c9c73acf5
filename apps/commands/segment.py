"""fewview segment"""

from pathlib import Path
from typing import Any

import click

from fewview.filters.reports.summary import phase_rows
from fewview.filters.workflow.registry import FORMATS

from ..flags import groups, labelling
from ..flags.help import Command
from ..flags.kinds import PATH, flag
from ..terminal import show_table


@click.command(cls=Command, example="out -o clean --threshold 0.2 --drop-fragments 50")
@click.argument("result", type=PATH)
@groups.output("DIR", "The folder for the new result.")
@groups.PHASE
@labelling.LABELLING
@flag("--format", click.Choice(list(FORMATS)), "Of the volumes. [that of RESULT]")
@groups.MEMORY
def segment(result: Path, **flags: Any) -> None:
    """Segment and measure a result again, without solving again.

    RESULT is the folder of a reconstruction. DIR gets a whole result, with its own report.
    """
    from fewview.filters.workflow import segmenting

    found = segmenting.segment(result, **flags)
    rows = {"thresholds": found.parameters["thresholds"]} | phase_rows(vars(found))
    if indices := found.morphometry:
        rows |= {"measured in": indices.region} | indices.table()
    show_table(rows | {"report": flags["output"] / "report.html"})
