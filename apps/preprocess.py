"""fewview preprocess"""

from pathlib import Path
from typing import Any

import click

from .options import PATH, PREPARE, SCAN, output

FILES = STACK, GEOMETRY = "projections.mha", "geometry.xml"


@click.command()
@click.argument("source", metavar="INPUT", type=PATH)
@output(f"The folder for {STACK} and {GEOMETRY}.", "DIR")
@PREPARE
@SCAN
def preprocess(source: Path, output: Path, overwrite: bool, **flags: Any) -> None:
    """Turn a scan into line integrals and a geometry, which RTK reads too."""
    from fewview.filters import open_scan, prepare, write_image
    from fewview.filters.analysis.finite import check_finite
    from fewview.geometry.files import require_disk

    from .outputs import output_folder
    from .terminal import gathered_warnings, show_table, update_with_progress

    with output_folder(output, FILES, overwrite, last=GEOMETRY) as stage, gathered_warnings():
        prepared = prepare(open_scan(source, **SCAN.given(flags)), **PREPARE.given(flags))
        require_disk(stage, 4 * prepared.projections.grid.count)
        projections = update_with_progress(prepared.projections)
        check_finite(projections, str(source))
        write_image(projections, stage / STACK)
        prepared.geometry.write(stage / GEOMETRY)
    show_table({"center": prepared.center, "stack": projections.grid, "folder": output})
