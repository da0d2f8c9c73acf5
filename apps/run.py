"""One reconstruction, from a scan to the files of a result."""

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

from fewview.filters import Morphometry, SampleMask, write_image
from fewview.filters.io.images import IN_PIECES, check_writable_format
from fewview.filters.morphometry.blocks import BYTES_PER_VOXEL
from fewview.geometry.errors import InputError, warn
from fewview.geometry.files import require_disk
from fewview.pipeline import Node
from fewview.pipeline.streaming import PIECE

from . import methods
from .grids import middle
from .job import Job
from .options import UNFINISHED
from .outputs import as_json, plain
from .report import OBJECT_COLUMNS, object_rows, write_report
from .result import RESULT, VOLUMES, record, summary
from .scoring import scores
from .solving import dask_client, solve
from .tables import write_csv
from .terminal import gathered_warnings

_MEASURED_VOXELS = 13_000_000  # about a quarter of a minute


def reconstruct_into(
    folder: Path, source: Path, ending: str, flags: dict[str, Any], shown_as: Path | None = None
) -> dict[str, Any]:
    """`folder` is a stage within that of the result."""
    name, job = flags["method"], Job(source, flags)
    job.source = shown_as or source
    settings = job.settings_for([name])[name]
    return run_into(folder, job, name, settings, ending, folder.parent / UNFINISHED)


def run_into(
    folder: Path, job: Job, name: str, settings: dict[str, Any], ending: str, work: Path
) -> dict[str, Any]:
    """Write the result's files, and return what result.json holds. Any slabs go into `work`."""
    started, truth, flags = time.perf_counter(), job.truth, job.flags
    check_writable_format(Path(f"volume{ending}"))
    if ending not in IN_PIECES and 12 * job.grid.count > job.room:
        raise InputError("This format is written whole. Choose mha, tiff, hdf5 or zarr.")
    with gathered_warnings(list(job.warnings)) as warnings:
        method = job.method(name, settings)
        require_disk(folder, 9 * job.grid.count)
        with dask_client(flags.get("workers"), flags.get("scheduler")) as client:
            volume, outcome = solve(job, method, work, client)
            images, thresholds = _images(volume, outcome, flags.get("levels"))
            result = record(job, name, method, outcome, thresholds, warnings)
            if not outcome.converged:
                count = result["iterations"]
                warn(f"{name} had not converged after {count} iterations. Raise --iterations.")
            # No volume of slabs passes through the client.
            _write(images, folder, ending, job.room, client if outcome is not method else None)

    labels, indices = images["segmentation"], {}
    if result["objects"] is None and (measured := _morphometry(labels, job.room)):
        structure, region = measured
        result["morphometry"] = vars(structure) | {"region": region}
        indices = {"measured in": region} | structure.table()
    result["scores"] = truth and scores(volume, labels, truth)
    result = plain(result | {"seconds": round(time.perf_counter() - started, 2)})
    write_report(folder / "report.html", result, summary(result), images, truth, indices)
    if result["objects"] is not None:
        write_csv(folder / "objects.csv", object_rows(result), OBJECT_COLUMNS)
    (folder / RESULT).write_text(as_json(result))
    return result


def _images(volume: Node, outcome: Any, levels: Any) -> tuple[dict[str, Node], Any]:
    """The volumes of the result by name, and the thresholds unless the method segments itself."""
    own = getattr(outcome, "segmentation", None)
    labels = own or methods.segment(volume, outcome.thresholds, levels)
    found = volume, labels, getattr(outcome, "probability", None)
    images = {stem: image for stem, image in zip(VOLUMES, found, strict=True) if image}
    return images, () if own else labels.thresholds


def _write(images: dict[str, Node], folder: Path, ending: str, room: int, client: Any) -> None:
    for stem, image in images.items():
        path = folder.absolute() / f"{stem}{ending}"
        write = partial(write_image, image, path, piece=min(PIECE, room // 24))
        if client:
            client.submit(write, pure=False).result()
        else:
            write()


def _morphometry(labels: Node, room: int) -> tuple[Any, str] | None:
    """The indices, and where they were taken. A large volume gets them from its middle."""
    (nx, ny, nz), voxels = labels.grid.size, min(_MEASURED_VOXELS, room // BYTES_PER_VOXEL)
    where, region = "the sample" if ny > 1 else "the sample, in 2D", None
    if labels.grid.count > voxels:
        slices = min(ny, 128)
        side = math.isqrt(voxels // slices)
        region = middle(nz, side), middle(ny, slices), middle(nx, side)
    part = labels.update(region)
    where = f"the middle {' × '.join(map(str, part.size))} voxels" if region else where
    return (Morphometry(part, SampleMask(part)).update(), where) if part.array.any() else None
