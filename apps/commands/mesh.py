"""fewview mesh"""

from pathlib import Path
from typing import Any

import click

from ..flags import groups, labelling
from ..flags.help import Command
from ..flags.kinds import POSITIVE, Listed, flag
from ..terminal import show_table


@click.command(cls=Command, example="out -o bone.stl --region cylinder:4 --drop-fragments all")
@groups.INPUT
@groups.output("FILE", "The mesh, ending in .stl or .ply.")
@labelling.LABELLING
@flag("--spacing S", Listed(POSITIVE, 3), "The voxel size in mm, or three. [the file's]")
def mesh(source: Path, **flags: Any) -> None:
    """Write the bone's surface as a closed mesh, in mm.

    INPUT is the folder of a reconstruction, a segmentation or a grey volume.
    """
    from fewview.filters.workflow import keywords, meshing

    threshold = meshing.mesh_of(source, **keywords.checked(flags))
    show_table(({} if threshold is None else {"threshold": threshold}) | {"mesh": flags["output"]})
