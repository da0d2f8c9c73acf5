"""fewview evaluate"""

from __future__ import annotations

from pathlib import Path

import click

from .options import NUMBER, PATH, UNFINISHED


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
    from fewview.filters.preprocessing.sampling import Placed
    from fewview.geometry.errors import InputError, warn

    from . import outputs
    from .scoring import labels_like, labels_of, scores, with_units
    from .terminal import show_table

    reader, expected = ImageReader(file_in(result, "volume")), ImageReader(file_in(truth, "volume"))
    if reader.grid.size != expected.grid.size:
        raise InputError(
            f"{result} is {reader.grid}, but {truth} is {expected.grid}. "
            f"Reconstruct with --like {truth}."
        )
    if not reader.grid.matches(expected.grid):
        warn(f"{result} and {truth} differ in spacing or origin; voxels are compared by index.")
    stored = ImageReader(file_in(result, "segmentation")) if threshold is None else reader
    labels = labels_of(stored, threshold)
    measures = scores(reader, labels, expected, threshold)
    if difference:
        with outputs.output_file(difference, overwrite) as file:
            true = Placed(labels_like(expected, labels, threshold), labels.grid)
            write_image(DifferenceMap(labels, true), file)
    if as_json:
        click.echo(outputs.as_json(measures), nl=False)
    else:
        show_table(with_units(measures))


def file_in(path: Path, name: str) -> Path:
    """The named volume if `path` is the folder of a reconstruction; otherwise `path`."""
    from fewview.geometry import InputError

    if (path / "result.json").exists():
        return next(path.glob(f"{name}.*"), path)
    if (path / UNFINISHED).is_dir():
        raise InputError(f"{path} holds an unfinished run. Run its command again to finish it.")
    return path
