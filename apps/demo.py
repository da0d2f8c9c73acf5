"""fewview demo"""

from contextlib import suppress
from pathlib import Path

import click

from .options import output


@click.command()
@output("The folder to write. [fewview-demo]", "DIR", default="fewview-demo")
def demo(output: Path, overwrite: bool) -> None:
    """Simulate an ESRF scan of bone with 16 views, and reconstruct it."""
    import json

    from fewview import filters
    from fewview.geometry import ConeBeamGeometry, Grid

    from . import figures
    from .outputs import output_folder
    from .result import RESULT, result_files, summary
    from .run import reconstruct_into
    from .terminal import show_table

    # The demo may be run again over itself, but not over a user's result.
    with suppress(OSError, ValueError, LookupError, TypeError):
        overwrite = overwrite or json.loads((output / RESULT).read_text())["name"] == "demo_scan"
    files = [*result_files([".mha"]), "truth.mha", "demo_scan", "demo.png"]
    with output_folder(output, files, overwrite, last=RESULT) as stage:
        click.echo("Simulating a scan. The first run also compiles the kernels.", err=True)
        bone = filters.TrabecularPhantom(Grid((112, 16, 112), spacing=0.03), density=0.5)
        # The axis is off centre, as in real scans, and is found from the data.
        geometry = ConeBeamGeometry.parallel(16, detector_offset_x=-3.25 * 0.03)
        stack = filters.ForwardProjector(bone, geometry, Grid((128, 16), spacing=0.03))
        noisy = filters.PoissonNoise(stack, 5000)
        filters.write_scan(noisy, geometry, stage / "demo_scan", "edf")
        truth = stage / "truth.mha"
        filters.write_image(bone, truth)

        flags = {"method": "auto", "iterations": 240, "like": truth, "truth": truth}
        result = reconstruct_into(stage, stage / "demo_scan", ".mha", flags, output / "demo_scan")
        pictures = {
            "The bone": bone,
            "FDK, from 16 views": filters.FDK(noisy, geometry, bone.grid),
            "fewview, from the same 16": filters.ImageReader(stage / "volume.mha"),
        }
        figures.in_a_row(pictures, top=0.5).savefig(
            stage / "demo.png", dpi=90, metadata={"Software": None}
        )
    show_table(summary(result) | {"report": output / "report.html"})
