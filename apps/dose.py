"""fewview dose"""

from pathlib import Path
from typing import Any

import click

from .method_flags import METHOD, SETTINGS, TakesLevels
from .options import COUNT, PATH, POSITIVE, PREPARE, SCAN, Group, Listed, output

FILES = ("dose.json", "dose.csv", "dose.html")
CORRECTIONS = Group(*(option for option in PREPARE.options if option.name != "views"))


@click.command(cls=TakesLevels)
@click.argument("source", metavar="INPUT", type=PATH)
@output("The folder for the page, JSON and CSV.", "DIR")
@click.option(
    "--views",
    type=Listed(COUNT, None),
    metavar="N,N,...",
    help="The counts to try. [from 96 down to 8]",
)
@click.option(
    "--within",
    type=POSITIVE,
    default=5.0,
    metavar="PERCENT",
    help="The error allowed in BV/TV and Tb.Th. [5]",
)
@click.option(
    "--volume",
    is_flag=True,
    help="INPUT is a volume. [if it is in an ITK format, with no --geometry]",
)
@click.option(
    "--noise",
    type=POSITIVE,
    default=2.0,
    metavar="PERCENT",
    help="For a volume: the noise, against the largest line integral. [2]",
)
@METHOD
@SETTINGS
@CORRECTIONS
@SCAN
def dose(
    source: Path,
    output: Path,
    overwrite: bool,
    views: tuple[int, ...] | None,
    within: float,
    **flags: Any,
) -> None:
    """Find how few views a scan can have.

    INPUT is a full scan, whose FDK reconstruction is the reference, or a volume of a like sample,
    whose projections are simulated. Unless --rows is given, the middle 16 rows or slices are used.
    """
    from .dose_study import Study, write_findings
    from .outputs import output_folder
    from .terminal import as_text, gathered_warnings

    with output_folder(output, FILES, overwrite) as stage:
        with gathered_warnings() as warnings:
            study = Study(source, flags)
            counts = study.counts(views)
        rows = []
        for count in counts:
            rows.append(row := study.row(count))
            click.echo("; ".join(f"{n} {as_text(_rounded(value))}" for n, value in row.items()))
        answer = write_findings(stage, study, rows, within, warnings)
    click.echo(f"{answer} See {output / FILES[2]}")


def _rounded(value: Any) -> Any:
    return round(value, 2) if isinstance(value, float) else value
