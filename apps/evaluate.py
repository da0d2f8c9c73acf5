"""fewview evaluate"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import NUMBER, PATH

if TYPE_CHECKING:
    from fewview.pipeline import Image


@click.command()
@click.argument("result", type=PATH)
@click.argument("truth", type=PATH)
@click.option("--threshold", type=NUMBER, help="Segment grey volumes at this value. [found]")
@click.option("--difference", type=PATH, metavar="IMAGE", help="Save the map of wrong voxels.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier map.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def evaluate(
    result: Path,
    truth: Path,
    threshold: float | None,
    difference: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Score a result against the truth.

    RESULT is a volume, a segmentation or the folder of a reconstruction. MR, nMR and pMR are the
    percentages of wrong, missed and added voxels. E and RMSE need grey values on both sides.
    """
    from fewview.filters import DifferenceMap, ImageReader, write_image
    from fewview.geometry.errors import InputError, warn
    from fewview.pipeline import Image

    from . import outputs
    from .terminal import show_table

    reader, expected = ImageReader(file_in(result, "volume")), ImageReader(file_in(truth, "volume"))
    if reader.grid.size != expected.grid.size:
        raise InputError(
            f"{result} is {reader.grid}, but {truth} is {expected.grid}. "
            f"Reconstruct with --like {truth}."
        )
    if not reader.grid.matches(expected.grid):
        warn(f"{result} and {truth} differ in spacing or origin; voxels are compared by index.")
    volume, true = reader.update(), Image(expected.update().array, grid=reader.grid)
    stored = ImageReader(file_in(result, "segmentation")).update() if threshold is None else volume
    labels = labels_of(stored, threshold)
    measures = scores(volume, labels, true, threshold)
    if difference:
        with outputs.output_file(difference, overwrite) as file:
            write_image(DifferenceMap(labels, labels_like(true, labels, threshold)), file)
    if as_json:
        click.echo(outputs.as_json(measures), nl=False)
    else:
        show_table({f"{n} (%)" if "MR" in n else n: value for n, value in measures.items()})


def file_in(path: Path, name: str) -> Path:
    """The named volume if `path` is the folder of a reconstruction; otherwise `path`."""
    return next(path.glob(f"{name}.*"), path) if (path / "result.json").exists() else path


def labels_of(image: Image, threshold: float | None = None) -> Image:
    """Labels and masks as they are; grey values segmented."""
    from fewview.filters import GlobalThreshold

    if image.array.dtype.kind != "f" and image.array.min() >= 0 and image.array.max() < 16:
        return image
    return GlobalThreshold(image, threshold).update()


def labels_like(truth: Image, labels: Image, threshold: float | None = None) -> Image:
    """The truth's labels, in as many classes as the result has."""
    from fewview.filters import MultiThreshold

    classes = int(labels.array.max()) + 1
    if classes > 2 and truth.array.dtype.kind == "f":
        return MultiThreshold(truth, classes=classes).update()
    return labels_of(truth, threshold)


def scores(
    volume: Image, labels: Image, truth: Image, threshold: float | None = None
) -> dict[str, float]:
    from fewview import filters

    expected = labels_like(truth, labels, threshold)
    measures = {
        "MR": filters.misclassification_rate(labels, expected),
        "nMR": filters.negative_misclassification_rate(labels, expected),
        "pMR": filters.positive_misclassification_rate(labels, expected),
        "Dice": filters.dice(labels, expected),
    }
    if volume.array.dtype.kind == "f" and (truth.array.dtype.kind == "f" or expected is truth):
        measures |= {
            "E": filters.relative_error(volume, truth),
            "RMSE": filters.rmse(volume, truth),
        }
    return measures
