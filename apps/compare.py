"""fewview compare"""

from pathlib import Path
from typing import Any

import click

from .method_flags import SETTINGS, TakesLevels
from .options import BACKGROUND, GRID, PATH, PREPARE, SCAN, Listed, output
from .registry import METHODS

FILES = ("compare.html", "compare.csv", "compare.json")


@click.command(cls=TakesLevels)
@click.argument("source", metavar="INPUT", type=PATH)
@output("The folder for the page, the tables, and each method's result.", "DIR")
@click.option(
    "--methods",
    "names",
    type=Listed(click.Choice(list(METHODS)), None),
    default="auto,tvbox,dart,sirt,fdk",
    metavar="A,B,...",
    help="See 'fewview methods'. [auto,tvbox,dart,sirt,fdk]",
)
@SETTINGS
@BACKGROUND
@PREPARE
@SCAN
@GRID
@click.option("--truth", type=PATH, metavar="IMAGE", help="The reference. [the first method]")
def compare(
    source: Path, output: Path, overwrite: bool, names: tuple[str, ...], **flags: Any
) -> None:
    """Reconstruct one scan by several methods, and set the results side by side.

    A flag goes to each method that has a use for it. --set dart.free=0.1 goes to dart alone.
    """
    from .comparison import compare_into
    from .outputs import output_folder
    from .terminal import show_rows

    names = tuple(dict.fromkeys(names))
    with output_folder(output, [*FILES, *names], overwrite, last=FILES[-1]) as stage:
        rows = compare_into(stage, source, names, flags)
    show_rows(rows)
    click.echo(f"See {output / FILES[0]}")
