"""fewview morphometry"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options
from .evaluate import file_in
from .tables import write_csv

if TYPE_CHECKING:
    from fewview.pipeline import Image, Node

FILES = ("morphometry.json", "morphometry.csv", "morphometry.html")


@click.command()
@click.argument("source", metavar="INPUT", type=options.PATH)
@click.option(
    "--mask",
    metavar="IMAGE|auto",
    help="Measure within this image, or within the sample's envelope. [the whole volume]",
)
@click.option(
    "--spacing",
    type=options.Listed(options.POSITIVE, 3),
    metavar="S",
    help="The voxel size in mm, or three. [the file's]",
)
@click.option("--threshold", type=options.NUMBER, help="Bone is what lies above this. [found]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.Group(options.MEMORY)
@options.output("Write JSON, CSV and a page with thickness maps here.", "DIR", required=False)
def morphometry(
    source: Path,
    mask: str | None,
    spacing: tuple[float, ...] | None,
    threshold: float | None,
    as_json: bool,
    memory: str | None,
    output: Path | None,
    overwrite: bool,
) -> None:
    """Measure the structure of trabecular bone.

    INPUT is a segmentation, a grey volume or the folder of a reconstruction. Gives BV/TV, BS/BV,
    Tb.Th, Tb.Sp, Tb.N, Conn.D and DA, as defined by Bouxsein et al. (2010).
    """
    from importlib.metadata import version

    from fewview.filters.morphometry.blocks import BYTES_PER_VOXEL, blocks, measure_in_blocks
    from fewview.geometry.errors import warn
    from fewview.pipeline.memory import OVERHEAD, default_budget, in_bytes

    from . import outputs
    from .terminal import gathered_warnings, show_table

    budget = in_bytes(memory) if memory else default_budget()
    voxels = max((budget - OVERHEAD) // BYTES_PER_VOXEL, 64**3)
    folder = outputs.output_folder(output, FILES, overwrite) if output else nullcontext()
    with folder as stage, gathered_warnings() as warnings:
        labels, threshold = read_bone(source, spacing, threshold)
        region = read_mask(mask, labels, spacing is None, voxels)
        indices, parts = measure_in_blocks(labels, region, voxels), [*blocks(labels.grid, voxels)]
        if indices.dimensions < 3:
            warn("This is one slice: the values are 2D counterparts, and Conn.D is undefined.")
        if indices.bv_tv in (0, 1):
            warn(f"{'All' if indices.bv else 'None'} of it is bone. Check --threshold and --mask.")
        used = {
            "input": str(source),
            "mask": "whole volume" if mask is None else mask,
            "threshold": threshold,
            "spacing": labels.grid.spacing,
            "blocks": len(parts),
        }
        result = {
            "format_version": 1,
            "fewview_version": version("fewview"),
            **used,
            **asdict(indices),
            "warnings": warnings,
        }
        table = {n: "undefined" if v is None else v for n, v in indices.table().items()}
        settings = {
            "Mask": "auto (the sample's envelope)" if mask == "auto" else used["mask"],
            "Threshold": "none (already segmented)" if threshold is None else threshold,
            "Spacing (mm)": labels.grid.spacing,
        } | ({"Measured in blocks": len(parts)} if parts[1:] else {})
        if stage:
            from .report import write_page

            (stage / FILES[0]).write_text(outputs.as_json(result), encoding="utf-8")
            voxel = {
                f"spacing {n} (mm)": s for n, s in zip("xyz", labels.grid.spacing, strict=True)
            }
            del used["spacing"], used["blocks"]
            middle = parts[len(parts) // 2]
            shown = labels.update(middle), region.update(middle) if region else None
            row = used | voxel | {"dimensions": indices.dimensions} | indices.table()
            write_csv(stage / FILES[1], [row])
            write_page(
                stage / FILES[2],
                title=f"Morphometry of {source.absolute().name}",
                subtitle=f"{source} · fewview {result['fewview_version']}",
                warnings=warnings,
                summary=table,
                pictures=pictures(*shown) if indices.tb_th and shown[0].array.any() else {},
                tables={"Settings": settings},
            )
    if as_json:
        click.echo(outputs.as_json(result), nl=False)
    else:
        show_table(table | settings | ({"Results": output} if output else {}))


def read_bone(
    source: Path, spacing: tuple[float, ...] | None, threshold: float | None
) -> tuple[Node, float | None]:
    """The labels, and the threshold if it took one."""
    from fewview.filters import GlobalThreshold, ImageReader
    from fewview.filters.analysis.finite import check_finite
    from fewview.filters.morphometry.phases import is_segmented
    from fewview.filters.segmentation.threshold import two_means
    from fewview.geometry.errors import warn
    from fewview.pipeline.streaming import PIECE, sample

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
    from fewview.filters import ImageReader
    from fewview.filters.morphometry.blocks import coarse_envelope
    from fewview.filters.morphometry.phases import foreground
    from fewview.filters.preprocessing.sampling import Placed
    from fewview.geometry.errors import InputError, warn
    from fewview.pipeline.streaming import pieces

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

    from fewview.filters import LocalThickness
    from fewview.pipeline import Image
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
