"""The surface of a file or of a result's folder, as a mesh."""

from pathlib import Path

from fewview.pipeline.runtime.memory import default_budget

from ..morphometry.mesh import check_mesh_format, write_mesh
from ..morphometry.region import Shape, Within
from ..preprocessing.sampling import Crop
from ..segmentation.fragments import WithoutFragments, check_room
from .measurement import bone_in
from .outputs import output_file


def mesh_of(
    source: Path,
    output: Path,
    overwrite: bool = False,
    spacing: tuple[float, ...] | None = None,
    threshold: float | None = None,
    drop_fragments: int | str | None = None,
    region: str | None = None,
) -> float | None:
    """Gives the threshold that was used, or None if the source is segmented already."""
    check_mesh_format(output)
    with output_file(output, overwrite) as file:
        _, labels, threshold = bone_in(source, spacing, threshold)
        if region:
            shape = Shape.read(region).on(labels.grid)
            labels = Within(Crop(labels, shape.window(labels.grid)), shape)
        if drop_fragments:  # After the cut, which loosens more. A corner carries no load.
            check_room(labels.grid, default_budget())
            labels = WithoutFragments(labels, drop_fragments, by_faces=True)
        write_mesh(labels, file)
    return threshold
