"""The morphometry of a file or a result's folder, in blocks if it does not fit in memory."""

import re
from collections.abc import Sequence
from pathlib import Path

from fewview.geometry.errors import InputError, warn
from fewview.pipeline import Image, Node
from fewview.pipeline.runtime.memory import OVERHEAD, default_budget
from fewview.pipeline.streaming import PIECE, pieces, sample

from ..analysis.finite import check_finite
from ..io.images import ImageReader
from ..morphometry.blocks import BYTES_PER_VOXEL, blocks, coarse_envelope, measure_in_blocks
from ..morphometry.phases import foreground, is_segmented
from ..morphometry.thickness import LocalThickness
from ..preprocessing.sampling import Crop, Placed
from ..segmentation.phases import OneLabel
from ..segmentation.threshold import GlobalThreshold, two_means
from .grids import middle
from .outputs import file_in, record_in

_LEAST_BLOCK = 64**3  # voxels; a smaller block would be only a few pores wide


class Measurement:
    """`threshold` ends as the one that was used: None if the file is segmented already.

    Unless a `mask` is given, a result's folder is measured in the `region` that its run measured.
    """

    def __init__(
        self,
        source: Path,
        mask: str | None = None,
        spacing: tuple[float, ...] | None = None,
        threshold: float | None = None,
        memory: int | None = None,
    ) -> None:
        voxels = max(((memory or default_budget()) - OVERHEAD) // BYTES_PER_VOXEL, _LEAST_BLOCK)
        self.labels, self.threshold = _read_bone(source, spacing, threshold)
        record = record_in(source)
        self.region: str | None = None if mask else (record.get("morphometry") or {}).get("region")
        if self.region and (size := re.findall(r"(\d+) × (\d+) × (\d+)", self.region)):
            self.labels = middle_of(self.labels, [*map(int, size[0])])
        matter = as_sample(self.labels, record.get("phase") if threshold is None else None)
        mask = "auto" if self.region else mask
        self.mask = None if mask is None else _read_mask(mask, matter, not spacing, voxels)
        self.blocks = [*blocks(self.labels.grid, voxels)]
        self.indices = indices = measure_in_blocks(self.labels, self.mask, voxels)
        if self.blocks[1:]:
            warn(
                f"For lack of memory this is measured in {len(self.blocks)} blocks. BV/TV is "
                "exact, and the other indices are means over the blocks. Raise `memory`."
            )
        if indices.dimensions < 3:
            warn("This is one slice: the values are 2D counterparts, and Conn.D is undefined.")
        if indices.bv_tv in (0, 1):
            warn(f"{'All' if indices.bv else 'None'} of it is bone. Check `threshold` and `mask`.")

    def maps(self) -> tuple[Image | None, Image | None]:
        """The local thickness in the middle block, if that holds bone, and the mask there."""
        block = self.blocks[len(self.blocks) // 2]
        labels, mask = self.labels.update(block), self.mask.update(block) if self.mask else None
        if not (self.indices.tb_th and labels.array.any()):
            return None, mask
        return LocalThickness(labels, mask).update(), mask  # type: ignore[arg-type]


def middle_of(labels: Node, size: Sequence[int]) -> Node:
    """So many voxels along x, y and z."""
    return Crop(labels, tuple(map(middle, labels.grid.shape, size[::-1])))


def as_sample(labels: Node, phase: int | None) -> Node:
    """What the sample is the envelope of. Phase 0 is its pores, but also the air around it."""
    return OneLabel(labels, 0) if phase == 0 else labels


def _read_bone(
    source: Path, spacing: tuple[float, ...] | None, threshold: float | None
) -> tuple[Node, float | None]:
    file = file_in(source, "segmentation" if threshold is None else "volume")
    image = ImageReader(file, spacing)
    check_finite(some := sample(image, PIECE), str(file))
    if spacing is None and set(image.grid.spacing) == {1}:
        warn(f"The voxels of {file} are taken as 1 mm. If they are not, give `spacing`.")
    if threshold is None and is_segmented(some.array):
        return image, None
    threshold = two_means(some.array) if threshold is None else threshold
    return GlobalThreshold(image, threshold), threshold


def _read_mask(name: str, labels: Node, compare_frames: bool, voxels: int) -> Node:
    mask = coarse_envelope(labels, voxels) if name == "auto" else ImageReader(Path(name))
    if mask.grid.size != labels.grid.size:
        raise InputError(
            f"`mask` {name} is {mask.grid}, but the volume is {labels.grid}. "
            "Give a mask of the same size."
        )
    if compare_frames and not mask.grid.matches(labels.grid):
        warn(f"{name} and the volume differ in spacing or origin; voxels are matched by index.")
    parts = (mask.update(region) for region in pieces(mask.grid, 0, voxels))
    if not any(foreground(part, f"`mask` {name}").any() for part in parts):
        if name == "auto":
            raise InputError("`mask` auto finds no sample, as nothing is bone. Check `threshold`.")
        raise InputError(f"`mask` {name} is empty. It must be above 0 where to measure.")
    return Placed(mask, labels.grid)
