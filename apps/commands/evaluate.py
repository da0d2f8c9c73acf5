"""fewview evaluate"""

from pathlib import Path
from typing import Any

import click

from fewview import filters
from fewview.filters.reports.tables import as_json, with_units

from ..flags import groups
from ..flags.help import Command
from ..flags.kinds import NUMBER, PATH, flag, switch
from ..terminal import show_table


@click.command(cls=Command, example="out truth.mha")
@click.argument("result", type=PATH)
@click.argument("truth", type=PATH)
@flag("--threshold", NUMBER, "Segment grey volumes at this value. [found]")
@flag("--difference IMAGE", PATH, "Save the map of wrong voxels.")
@switch("--overwrite", "Replace an earlier map.")
@groups.JSON
def evaluate(difference: Path | None, overwrite: bool, json: bool, **given: Any) -> None:
    """Score a result against the truth.

    RESULT is a volume, a segmentation or the folder of a reconstruction. MR, nMR and pMR are the
    percentages of wrong, missed and added voxels. E and RMSE need grey values on both sides.
    """
    from fewview.filters.workflow import outputs, scoring

    scores, wrong_voxels = scoring.evaluate(**given)
    if difference:
        with outputs.output_file(difference, overwrite) as file:
            filters.write_image(wrong_voxels, file)
    if json:
        click.echo(as_json(scores), nl=False)
    else:
        show_table(with_units(scores))
