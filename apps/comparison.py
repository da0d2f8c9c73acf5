"""Several methods on one scan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fewview.filters import ForwardProjector, ImageReader, rmse
from fewview.filters.slabs.plan import Planner
from fewview.geometry.files import require_disk
from fewview.pipeline import Node
from fewview.pipeline.streaming import sample

from . import figures
from .job import Job
from .options import UNFINISHED
from .outputs import stamp
from .report import write_study
from .run import run_into
from .scoring import scores, with_units
from .solving import slabs_until_done

_FORMAT = 1


def compare_into(
    folder: Path, source: Path, names: Sequence[str], flags: dict[str, Any]
) -> list[dict[str, Any]]:
    """Write each method's result into a folder of its name, then the comparison; give its table."""
    job = Job(source, flags)
    settings = job.settings_for(names)
    for name in names:  # Refuse what is wrong with the last before running the first.
        Planner(job.method(name, settings[name]), job.grid).slabs(job.memory)
    require_disk(folder, 9 * job.grid.count * len(names))
    rows, results, planes = [], {}, {}
    for name in names:
        (own := folder / name).mkdir()
        with slabs_until_done(own / UNFINISHED):
            results[name] = run_into(own, job, name, settings[name], ".mha", own / UNFINISHED)
        volume, labels = ImageReader(own / "volume.mha"), ImageReader(own / "segmentation.mha")
        reference = job.truth or _like(folder / names[0], labels)
        rows.append(_row(job, results[name], volume, labels, reference))
        middle = slice(None), slice(job.grid.size[1] // 2, job.grid.size[1] // 2 + 1)
        planes[name] = volume.update(middle), figures.wrong_voxels(labels, reference).update(middle)
    _write(folder, job, results, rows, planes)
    return rows


def _row(
    job: Job, result: dict[str, Any], volume: Node, labels: Node, reference: Node
) -> dict[str, Any]:
    row = {"method": result["requested_method"]}
    row |= {key: result[key] for key in ("seconds", "iterations", "converged")}
    row["misfit"] = _misfit(job, volume)
    row["above level 0 (%)"] = 100 * (sample(labels).array > 0).mean()
    return row | with_units(scores(volume if job.truth else labels, labels, reference))


def _write(
    folder: Path,
    job: Job,
    results: dict[str, dict[str, Any]],
    rows: list[dict[str, Any]],
    planes: dict[str, Any],
) -> None:
    against = str(job.flags["truth"]) if job.truth else f"the result of {next(iter(results))}"
    warnings = list(job.warnings)
    for name, result in results.items():
        warnings += [f"{name}: {text}" for text in result["warnings"][len(job.warnings) :]]
    pictures = {"The middle slice": figures.side_by_side(planes)}
    if histories := {name: r["history"] for name, r in results.items() if r["history"]}:
        pictures["Convergence"] = figures.curves(histories)
    write_study(
        folder / "compare",
        stamp(job.source, _FORMAT) | {"reference": against, "warnings": warnings, "rows": rows},
        rows,
        title=f"Methods compared on {job.name}",
        summary={"views": len(job.prepared.views), "size": job.grid.size, "reference": against},
        note="Misfit is the RMS of Rf − p. MR, nMR and pMR count the voxels that differ from the "
        "reference, lie below it, and lie above it. Each method's folder holds its own report.",
        rows=rows,
        pictures=pictures,
        tables={},
    )


def _like(first: Path, labels: Node) -> Node:
    """The first method's labels; or its grey values, if it has another number of classes."""
    own = ImageReader(first / "segmentation.mha")
    alike = sample(own).array.max() == sample(labels).array.max()
    return own if alike else ImageReader(first / "volume.mha")


def _misfit(job: Job, volume: Node) -> float:
    measured = job.prepared.projections
    foretold = ForwardProjector(volume, job.prepared.geometry, measured.grid)
    return rmse(foretold, measured)
