"""The structure of the bone in a file, and the pages and tables of it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from fewview.filters import GlobalThreshold, ImageReader, LocalThickness
from fewview.filters.analysis.finite import check_finite
from fewview.filters.morphometry.blocks import (
    BYTES_PER_VOXEL,
    blocks,
    coarse_envelope,
    measure_in_blocks,
)
from fewview.filters.morphometry.phases import foreground, is_segmented
from fewview.filters.preprocessing.sampling import Placed
from fewview.filters.segmentation.threshold import two_means
from fewview.geometry.errors import InputError, warn
from fewview.pipeline import Image, Node
from fewview.pipeline.runtime.memory import OVERHEAD, default_budget, in_bytes
from fewview.pipeline.streaming import PIECE, pieces, sample

from .evaluate import file_in
from .outputs import stamp

_FORMAT = 1


class Measurement:
    def __init__(
        self,
        source: Path,
        mask: str | None,
        spacing: tuple[float, ...] | None,
        threshold: float | None,
        memory: str | None,
    ) -> None:
        budget = in_bytes(memory) if memory else default_budget()
        voxels = max((budget - OVERHEAD) // BYTES_PER_VOXEL, 64**3)
        self._source, self._mask_name = source, "whole volume" if mask is None else mask
        self._labels, self._threshold = read_bone(source, spacing, threshold)
        self._mask = read_mask(mask, self._labels, spacing is None, voxels)
        self._blocks = [*blocks(self._labels.grid, voxels)]
        self._indices = indices = measure_in_blocks(self._labels, self._mask, voxels)
        if indices.dimensions < 3:
            warn("This is one slice: the values are 2D counterparts, and Conn.D is undefined.")
        if indices.bv_tv in (0, 1):
            warn(f"{'All' if indices.bv else 'None'} of it is bone. Check --threshold and --mask.")

    def record(self) -> dict[str, Any]:
        used = {"mask": self._mask_name, "threshold": self._threshold}
        parts = {"spacing": self._labels.grid.spacing, "blocks": len(self._blocks)}
        return stamp(self._source, _FORMAT) | used | parts | asdict(self._indices)

    def table(self) -> dict[str, Any]:
        return {n: "undefined" if v is None else v for n, v in self._indices.table().items()}

    def settings(self) -> dict[str, Any]:
        mask, threshold = self._mask_name, self._threshold
        return {
            "Mask": "auto (the sample's envelope)" if mask == "auto" else mask,
            "Threshold": "none (already segmented)" if threshold is None else threshold,
            "Spacing (mm)": self._labels.grid.spacing,
        } | ({"Measured in blocks": len(self._blocks)} if self._blocks[1:] else {})

    def write(self, folder: Path, result: dict[str, Any]) -> None:
        from .report import write_study  # Matplotlib takes long to load.

        row = {"input": str(self._source), "mask": result["mask"], "threshold": self._threshold}
        row |= {f"spacing {axis} (mm)": s for axis, s in zip("xyz", result["spacing"], strict=True)}
        row |= {"dimensions": self._indices.dimensions} | self._indices.table()
        middle = self._blocks[len(self._blocks) // 2]
        labels, mask = (
            self._labels.update(middle),
            self._mask.update(middle) if self._mask else None,
        )
        write_study(
            folder / "morphometry",
            result,
            [row],
            title=f"Morphometry of {self._source.absolute().name}",
            summary=self.table(),
            pictures=pictures(labels, mask) if self._indices.tb_th and labels.array.any() else {},
            tables={"Settings": self.settings()},
        )


def read_bone(
    source: Path, spacing: tuple[float, ...] | None, threshold: float | None
) -> tuple[Node, float | None]:
    """The labels, and the threshold if it took one."""
    file = file_in(source, "segmentation" if threshold is None else "volume")
    image = ImageReader(file, spacing)
    check_finite(some := sample(image, PIECE), str(file))
    if spacing is None and set(image.grid.spacing) == {1}:
        warn(f"The voxels of {file} are taken as 1 mm. If they are not, give --spacing.")
    if threshold is None and is_segmented(some.array):
        return image, None
    threshold = two_means(some.array) if threshold is None else threshold
    return GlobalThreshold(image, threshold), threshold


def read_mask(name: str | None, labels: Node, compare_frames: bool, voxels: int) -> Node | None:
    if name is None:
        return None
    mask = coarse_envelope(labels, voxels) if name == "auto" else ImageReader(Path(name))
    if mask.grid.size != labels.grid.size:
        raise InputError(
            f"--mask {name} is {mask.grid}, but the volume is {labels.grid}. "
            "Give a mask of the same size."
        )
    if compare_frames and not mask.grid.matches(labels.grid):
        warn(f"{name} and the volume differ in spacing or origin; voxels are matched by index.")
    parts = (mask.update(region) for region in pieces(mask.grid, 0, voxels))
    if not any(foreground(part, f"--mask {name}").any() for part in parts):
        if name == "auto":
            raise InputError("--mask auto finds no sample, as nothing is bone. Check --threshold.")
        raise InputError(f"--mask {name} is empty. It must be above 0 where to measure.")
    return Placed(mask, labels.grid)


def pictures(labels: Image, mask: Image | None) -> dict[str, Any]:
    from matplotlib import colormaps

    from fewview.pipeline.pictures import slices

    thickness = LocalThickness(labels, mask).update()  # type: ignore[arg-type]
    colours = colormaps["viridis"].with_extremes(under="white")
    drawn = {
        "Local thickness": slices(
            thickness,
            "thickness (mm)",
            cmap=colours,
            vmin=min(labels.spacing) / 100,
            vmax=thickness.array.max(),
            interpolation="nearest",
        )
    }
    if mask is not None:
        shades = (mask.array > 0) * (1 + (thickness.array > 0).view("u1"))
        drawn["Mask (grey) and the bone within it (white)"] = slices(
            Image(shades, grid=labels.grid), interpolation="nearest"
        )
    return drawn
