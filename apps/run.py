"""One reconstruction, from a scan to the files of a result."""

import math
import time
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fewview.filters import Morphometry, SampleMask, write_image
from fewview.filters.reconstruction.base import Reconstruction
from fewview.geometry.errors import warn
from fewview.pipeline import Image

from . import methods
from .evaluate import scores
from .grids import middle
from .job import Job
from .outputs import as_json, plain, require_disk
from .report import OBJECT_COLUMNS, object_rows, write_report
from .tables import write_csv
from .terminal import gathered_warnings, update_with_progress

RESULT, RESULT_FORMAT = "result.json", 1
_MEASURED_VOXELS = 13_000_000  # about a quarter of a minute
VOLUMES = ("volume", "segmentation", "probability")


def result_files(endings: Iterable[str]) -> list[str]:
    volumes = [name + ending for ending in endings for name in VOLUMES]
    return [RESULT, "report.html", "objects.csv", *volumes]


def reconstruct_into(
    folder: Path, source: Path, ending: str, flags: dict[str, Any], shown_as: Path | None = None
) -> dict[str, Any]:
    name, job = flags["method"], Job(source, flags)
    job.source = shown_as or source
    with gathered_warnings(job.warnings):
        settings = methods.settings_for([name], job.settings)[name]
    return run_into(folder, job, name, settings, ending)


def run_into(
    folder: Path, job: Job, name: str, settings: dict[str, Any], ending: str
) -> dict[str, Any]:
    """Write the result's files, and return what result.json holds."""
    started, prepared, truth = time.perf_counter(), job.prepared, job.truth
    with gathered_warnings(list(job.warnings)) as warnings:
        method = job.method(name, settings)
        require_disk(folder, 9 * job.grid.count)
        volume = update_with_progress(method)
        threshold = methods.segment(method, volume, job.flags.get("levels"))
        labels = getattr(method, "segmentation", None) or threshold.update()
        objects = getattr(method, "objects", None)
        iterations = method.history[-1]["iteration"] if method.history else 0
        if not method.converged:
            warn(f"{name} had not converged after {iterations} iterations. Raise --iterations.")

    structure, measured = _morphometry(labels) if objects is None else (None, "")
    parameters = _plain_parameters(method) | job.parameters
    expected = parameters.pop("expected_mr", None)
    parameters |= {"thresholds": threshold.values or ()}
    result = {
        "format_version": RESULT_FORMAT,
        "fewview_version": version("fewview"),
        "input": job.source,
        "name": job.scan.name,
        "method": getattr(method, "method", name),
        "requested_method": name,
        "reason": getattr(method, "reason", None),
        "views": len(prepared.views),
        "iterations": iterations,
        "converged": method.converged,
        "expected_mr": expected,
        "warnings": warnings,
        "parameters": {key: value for key, value in parameters.items() if key != "detector"},
        "axis": prepared.axis and vars(prepared.axis),
        "scores": truth and scores(volume, labels, truth),
        "morphometry": structure and vars(structure) | {"region": measured},
        "objects": None if objects is None else [vars(found) for found in objects],
        "seconds": round(time.perf_counter() - started, 2),
        "view_numbers": prepared.views,
        "history": method.history,
    }
    result = plain(result)
    found = volume, labels, getattr(method, "probability", None)
    images = {stem: image for stem, image in zip(VOLUMES, found, strict=True) if image}
    for stem, image in images.items():
        write_image(image, folder / f"{stem}{ending}")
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
    if result["objects"] is not None:
        rows["objects"] = len(result["objects"])
    if result["expected_mr"] is not None:
        rows["expected MR (%)"] = result["expected_mr"]
    return rows | {f"{n} (%)" if "MR" in n else n: v for n, v in (result["scores"] or {}).items()}


def _morphometry(labels: Image) -> tuple[Any, str]:
    """The indices, and where they were taken. A large volume gets them from its middle."""
    nx, ny, nz = labels.size
    where = "the sample" if ny > 1 else "the sample, in 2D"
    if labels.grid.count > _MEASURED_VOXELS:
        slices = min(ny, 128)
        side = math.isqrt(_MEASURED_VOXELS // slices)
        labels = labels.update((middle(nz, side), middle(ny, slices), middle(nx, side)))
        where = f"the middle {' × '.join(map(str, labels.size))} voxels"
    return Morphometry(labels, SampleMask(labels)).update() if labels.array.any() else None, where


def _plain_parameters(method: Reconstruction) -> dict[str, Any]:
    used = {n: v for n, v in method.parameters.items() if isinstance(v, int | float | str | tuple)}
    last = method.history[-1] if method.history else {}
    return used | method.estimates | ({"beta": last["beta"]} if "beta" in last else {})
