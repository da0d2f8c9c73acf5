"""fewview check"""

from pathlib import Path
from typing import Any

import click

from ..flags import groups
from ..flags.help import Command
from ..terminal import show_table

FILES = "check.html", "check.json"


@click.command(cls=Command, example="scan.nx -o checked")
@groups.INPUT
@groups.output("DIR", f"The folder for {' and '.join(FILES)}.")
@groups.SKIP
@groups.WINDOW
@groups.CENTER
@groups.SCAN
def check(source: Path, output: Path, overwrite: bool, **flags: Any) -> None:
    """Check a scan against its own data, in seconds.

    This is the examination with which every reconstruction starts. The page shows a projection, a
    sinogram, the air level of each view, and one slice with the axis in several places.
    """
    from fewview.filters.workflow import checking, job, keywords, messages, outputs

    from ..studies.pages import write_check

    given = keywords.checked(flags)
    with outputs.output_folder(output, FILES, overwrite, last=FILES[-1]) as stage:
        with messages.recorded_warnings() as warnings:
            found = checking.check(job.scan_of(source, given), given)
        verdicts = write_check(stage, source, found, warnings)
    show_table(verdicts | {"page": output / FILES[0]})
