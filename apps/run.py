"""One reconstruction, from a scan to the files of a result."""

import math
import time
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fewview.filters import Morphometry, SampleMask, write_image
from fewview.filters.io.images import IN_PIECES, check_writable_format
from fewview.filters.morphometry.blocks import BYTES_PER_VOXEL
from fewview.filters.reconstruction.base import Reconstruction
from fewview.geometry.errors import InputError, warn
from fewview.geometry.files import require_disk
from fewview.pipeline import Node
from fewview.pipeline.memory import OVERHEAD
from fewview.pipeline.streaming import PIECE

from . import methods
from .grids import middle
from .job import Job
from .options import UNFINISHED
from .outputs import as_json, plain
from .report import OBJECT_COLUMNS, object_rows, write_report
from .scoring import scores, with_units
from .solving import dask_client, solve
from .tables import write_csv
from .terminal import gathered_warnings

RESULT, RESULT_FORMAT = "result.json", 1
_MEASURED_VOXELS = 13_000_000  # about a quarter of a minute
VOLUMES = ("volume", "segmentation", "probability")


def result_files(endings: Iterable[str]) -> list[str]:
    volumes = [name + ending for ending in endings for name in VOLUMES]
    return [RESULT, "report.html", "objects.csv", *volumes]


def reconstruct_into(
    folder: Path, source: Path, ending: str, flags: dict[str, Any], shown_as: Path | None = None
) -> dict[str, Any]:
    """`folder` is a stage within that of the result."""
    name, job = flags["method"], Job(source, flags)
    job.source = shown_as or source
    with gathered_warnings(job.warnings):
        settings = methods.settings_for([name], job.settings)[name]
    return run_into(folder, job, name, settings, ending, folder.parent / UNFINISHED)


def run_into(
    folder: Path, job: Job, name: str, settings: dict[str, Any], ending: str, work: Path
) -> dict[str, Any]:
    """Write the result's files, and return what result.json holds. Any slabs go into `work`."""
    started, prepared, truth, flags = time.perf_counter(), job.prepared, job.truth, job.flags
    room = max(job.memory - OVERHEAD, 10**8)
    check_writable_format(Path(f"volume{ending}"))
    if ending not in IN_PIECES and 12 * job.grid.count > room:
        raise InputError("This format is written whole. Choose mha, tiff, hdf5 or zarr.")
    with ExitStack() as stack:
        warnings = stack.enter_context(gathered_warnings(list(job.warnings)))
        method = job.method(name, settings)
        require_disk(folder, 9 * job.grid.count)
        client = stack.enter_context(dask_client(flags.get("workers"), flags.get("scheduler")))
        volume, outcome = solve(job, method, work, client)
        threshold = methods.segment(volume, outcome.thresholds, flags.get("levels"))
        labels = getattr(outcome, "segmentation", None) or threshold
        objects = getattr(outcome, "objects", None)
        iterations = outcome.history[-1]["iteration"] if outcome.history else 0
        if not outcome.converged:
            warn(f"{name} had not converged after {iterations} iterations. Raise --iterations.")
        found = volume, labels, getattr(outcome, "probability", None)
        images = {stem: image for stem, image in zip(VOLUMES, found, strict=True) if image}
        for stem, image in images.items():
            given = image, folder.absolute() / f"{stem}{ending}"
            write = partial(write_image, *given, piece=min(PIECE, room // 24))
            if client and outcome is not method:  # No volume passes through the client.
                client.submit(write, pure=False).result()
            else:
                write()

    structure, measured = _morphometry(labels, room) if objects is None else (None, "")
    parameters = _plain_parameters(method, outcome) | job.parameters
    expected = parameters.pop("expected_mr", None)
    parameters |= {"thresholds": threshold.thresholds if labels is threshold else ()}
    result = {
        "format_version": RESULT_FORMAT,
        "fewview_version": version("fewview"),
        "input": job.source,
        "name": job.scan.name,
        "method": getattr(outcome, "method", None) or name,
        "requested_method": name,
        "reason": getattr(outcome, "reason", None),
        "views": len(prepared.views),
        "iterations": iterations,
        "converged": outcome.converged,
        "expected_mr": expected,
        "warnings": warnings,
        "parameters": parameters,
        "axis": prepared.axis and vars(prepared.axis),
        "scores": truth and scores(volume, labels, truth),
        "morphometry": structure and vars(structure) | {"region": measured},
        "objects": None if objects is None else [vars(found) for found in objects],
        "seconds": round(time.perf_counter() - started, 2),
        "view_numbers": prepared.views,
        "slabs": getattr(outcome, "slabs", None),
        "history": outcome.history,
    }
    result = plain(result)
    indices = {"measured in": measured} | structure.table() if structure else {}
    write_report(folder / "report.html", result, summary(result), images, truth, indices)
    if objects is not None:
        write_csv(folder / "objects.csv", object_rows(result), OBJECT_COLUMNS)
    (folder / RESULT).write_text(as_json(result))
    return result


def summary(result: dict[str, Any]) -> dict[str, Any]:
    rows = {
        name: result[name] for name in ("method", "views", "iterations", "converged", "seconds")
    }
    shown = "center", "mu", "box", "levels", "sigma", "size"
    rows |= {n: v for n in shown if (v := result["parameters"].get(n))}
    if result["slabs"]:
        rows["slabs"] = len(result["slabs"])
    if result["objects"] is not None:
        rows["objects"] = len(result["objects"])
    if result["expected_mr"] is not None:
        rows["expected MR (%)"] = result["expected_mr"]
    return rows | with_units(result["scores"] or {})


def _morphometry(labels: Node, room: int) -> tuple[Any, str]:
    """The indices, and where they were taken. A large volume gets them from its middle."""
    (nx, ny, nz), voxels = labels.grid.size, min(_MEASURED_VOXELS, room // BYTES_PER_VOXEL)
    where, region = "the sample" if ny > 1 else "the sample, in 2D", None
    if labels.grid.count > voxels:
        slices = min(ny, 128)
        side = math.isqrt(voxels // slices)
        region = middle(nz, side), middle(ny, slices), middle(nx, side)
    part = labels.update(region)
    where = f"the middle {' × '.join(map(str, part.size))} voxels" if region else where
    return Morphometry(part, SampleMask(part)).update() if part.array.any() else None, where


def _plain_parameters(method: Reconstruction, outcome: Any) -> dict[str, Any]:
    used = {n: v for n, v in method.parameters.items() if isinstance(v, int | float | str | tuple)}
    last = outcome.history[-1] if outcome.history else {}
    return used | outcome.estimates | ({"beta": last["beta"]} if "beta" in last else {})
