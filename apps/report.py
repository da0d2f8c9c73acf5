"""The report: one page that needs no other file."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from fewview.pipeline import Node
from fewview.pipeline.pictures import slices

from . import figures
from .outputs import as_json
from .tables import write_csv
from .terminal import as_text

OBJECT_COLUMNS = ("object", "x (mm)", "y (mm)", "z (mm)", "volume (mm³)", "mean (1/mm)", "voxels")


def object_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    rows = (
        (n, *found["center"], found["volume"], found["mean"], found["voxels"])
        for n, found in enumerate(result["objects"] or (), 1)
    )
    return [dict(zip(OBJECT_COLUMNS, row, strict=True)) for row in rows]


def write_report(
    path: Path,
    result: dict[str, Any],
    summary: dict[str, Any],
    images: dict[str, Node],
    truth: Node | None,
    morphometry: dict[str, Any],
) -> None:
    volume, labels = images["volume"], images["segmentation"]
    through = result["objects"][0]["center"] if result["objects"] else None
    pictures = {
        "Volume": slices(volume, "attenuation (1/mm)", through),
        "Segmentation": slices(labels, through=through),
    }
    if "probability" in images:
        pictures["Probability"] = slices(
            images["probability"], "of the denser phase", cmap="cividis", vmin=0, vmax=1
        )
    if truth is not None:
        pictures["Errors against the truth"] = figures.errors(labels, truth)
    pictures["Histogram"] = figures.histogram(volume, result["parameters"]["thresholds"])
    if result["history"]:
        pictures["Convergence"] = figures.convergence(result["history"])
    write_page(
        path,
        result,
        title=result["name"] or Path(result["input"]).name,
        note=result["reason"],
        summary=summary,
        rows=object_rows(result),
        pictures=pictures,
        tables={"Morphometry": morphometry, "Parameters": result["parameters"]},
    )


def write_study(
    stem: Path, result: dict[str, Any], table: list[dict[str, Any]], **page: Any
) -> None:
    """The same findings as a page, a CSV file and a JSON file."""
    write_page(stem.with_suffix(".html"), result, **page)
    write_csv(stem.with_suffix(".csv"), table)
    stem.with_suffix(".json").write_text(as_json(result), encoding="utf-8")


def write_page(path: Path, result: dict[str, Any], **content: Any) -> None:
    content["subtitle"] = f"{result['input']} · fewview {result['fewview_version']}"
    content["warnings"] = result["warnings"]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"text": as_text, "data_url": figures.data_url}
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    path.write_text(template.render(content), encoding="utf-8", errors="replace")
