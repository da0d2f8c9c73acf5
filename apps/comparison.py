"""Several methods on one scan."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fewview.filters import ForwardProjector, ImageReader, rmse
from fewview.filters.slabs.plan import Planner
from fewview.geometry.files import require_disk
from fewview.pipeline import Node
from fewview.pipeline.streaming import sample

from . import figures, methods
from .compare import FILES
from .job import Job
from .options import UNFINISHED
from .outputs import as_json
from .report import write_page
from .run import run_into
from .scoring import scores, with_units
from .solving import slabs_until_done
from .tables import write_csv


def compare_into(
    folder: Path, source: Path, names: Sequence[str], flags: dict[str, Any]
) -> list[dict[str, Any]]:
    """Write each method's result into a folder of its name, then the comparison; give its table."""
    job = Job(source, flags)
    settings = methods.settings_for(names, job.settings)
    for name in names:  # Refuse what is wrong with the last before running the first.
        Planner(job.method(name, settings[name]), job.grid).slabs(job.memory)
    require_disk(folder, 9 * job.grid.count * len(names))
    rows, results, planes = [], {}, {}
    for name in names:
        (folder / name).mkdir()
        with slabs_until_done(work := folder / name / UNFINISHED):
            result = results[name] = run_into(
                folder / name, job, name, settings[name], ".mha", work
            )
        volume, labels = (
            ImageReader(folder / name / f"{stem}.mha") for stem in ("volume", "segmentation")
        )
        reference = job.truth or _like(folder / names[0], labels)
        measures = scores(volume if job.truth else labels, labels, reference)
        rows.append(
            {"method": name}
            | {key: result[key] for key in ("seconds", "iterations", "converged")}
            | {
                "misfit": _misfit(job, volume),
                "above level 0 (%)": 100 * (sample(labels).array > 0).mean(),
            }
            | with_units(measures)
        )
        middle = slice(None), slice(job.grid.size[1] // 2, job.grid.size[1] // 2 + 1)
        planes[name] = volume.update(middle), figures.wrong_voxels(labels, reference).update(middle)

    against = str(flags["truth"]) if job.truth else f"the result of {names[0]}"
    warnings = job.warnings + [
        f"{name}: {text}"
        for name in names
        for text in results[name]["warnings"][len(job.warnings) :]
    ]
    page, table, record = (folder / file for file in FILES)
    pictures = {"The middle slice": figures.side_by_side(planes)}
    if histories := {name: r["history"] for name, r in results.items() if r["history"]}:
        pictures["Convergence"] = figures.curves(histories)
    write_page(
        page,
        title=f"Methods compared on {job.name}",
        subtitle=f"{source} · fewview {version('fewview')}",
        warnings=warnings,
        summary={"views": len(job.prepared.views), "size": job.grid.size, "reference": against},
        note="Misfit is the RMS of Rf − p. MR, nMR and pMR count the voxels that differ from the "
        "reference, lie below it, and lie above it. Each method's folder holds its own report.",
        rows=rows,
        pictures=pictures,
        tables={},
    )
    write_csv(table, rows)
    content = {"format_version": 1, "input": source, "reference": against, "warnings": warnings}
    record.write_text(as_json(content | {"rows": rows}))
    return rows


def _like(first: Path, labels: Node) -> Node:
    """The first method's labels; or its grey values, if it has another number of classes."""
    own = ImageReader(first / "segmentation.mha")
    alike = sample(own).array.max() == sample(labels).array.max()
    return own if alike else ImageReader(first / "volume.mha")


def _misfit(job: Job, volume: Node) -> float:
    measured = job.prepared.projections
    foretold = ForwardProjector(volume, job.prepared.geometry, measured.grid)
    return rmse(foretold, measured)
