"""fewview phantom"""

from pathlib import Path
from typing import Any

import click

from ..flags import groups
from ..flags.help import Command
from ..flags.kinds import POSITIVE, flag
from ..terminal import progress_bar

KINDS = ("trabecular", "shepp-logan", "disk", "jaw")


@click.command(
    cls=Command, example="trabecular -o bone.mha --size 128,16,128 --spacing 0.03 --density 0.5"
)
@click.argument("kind", type=click.Choice(KINDS), default=KINDS[0])
@groups.output("IMAGE", "The volume to write.")
@groups.GRID
@flag("--density", POSITIVE, "Scales the attenuation per mm.", default=1.0)
@flag("--fraction", POSITIVE, "The volume fraction of bone.", default=0.25)
@groups.SEED
def phantom(output: Path, overwrite: bool, **flags: Any) -> None:
    """Make a test object, by default of 128³ voxels of 1 mm (the disk: 256 × 1 × 256)."""
    from fewview.filters.io.images import check_writable_format, write_image
    from fewview.filters.progress import stages
    from fewview.filters.workflow import keywords, messages, outputs, simulated

    check_writable_format(output)
    volume = simulated.phantom(**keywords.checked(flags))
    with outputs.output_file(output, overwrite) as file, progress_bar():
        write_image(messages.update_as(stages.SIMULATING, volume), file)
    click.echo(f"Wrote {output}: {volume.grid}")
