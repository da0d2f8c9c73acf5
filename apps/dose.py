"""fewview dose"""

from pathlib import Path
from typing import Any

import click

from .methods import METHOD, SETTINGS, TakesLevels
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
    from importlib.metadata import version

    from fewview.pipeline.pictures import slices

    from . import figures, outputs
    from .dose_study import Study, fewest_views
    from .report import write_page
    from .tables import write_csv
    from .terminal import as_text, gathered_warnings

    with outputs.output_folder(output, FILES, overwrite) as stage:
        with gathered_warnings() as warnings:
            study = Study(source, flags)
            counts = study.counts(views)
        rows = []
        for count in counts:
            rows.append(study.row(count))
            click.echo(
                "; ".join(f"{name} {as_text(_rounded(value))}" for name, value in rows[-1].items())
            )
        fewest = fewest_views(rows, within)
        limit = f"BV/TV and Tb.Th within {within:g}% of the reference"
        answer = (
            f"{fewest} views keep {limit}."
            if fewest
            else f"Even {counts[0]} views do not keep {limit}."
        )
        result = {
            "format_version": 1,
            "fewview_version": version("fewview"),
            "input": source,
            "reference": study.description,
            "within_percent": within,
            "fewest_views": fewest,
            "warnings": warnings,
            "rows": rows,
        }
        (stage / FILES[0]).write_text(outputs.as_json(result), encoding="utf-8")
        write_csv(stage / FILES[1], rows)
        write_page(
            stage / FILES[2],
            title=f"How few views for {source.absolute().name}?",
            subtitle=f"{source} · fewview {result['fewview_version']}",
            warnings=warnings,
            summary={"fewest views": fewest, "reference": study.description},
            note=answer,
            pictures={
                "Errors against the number of views": figures.dose_curves(rows, within),
                "The reference": slices(study.reference),
            },
            tables={"Morphometry of the reference": study.indices.table()},
        )
    click.echo(f"{answer} See {output / FILES[2]}")


def _rounded(value: Any) -> Any:
    return round(value, 2) if isinstance(value, float) else value
