"""A result's report: one page that needs no other file."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from fewview.geometry.drawing import as_png
from fewview.pipeline import Node
from fewview.pipeline.pictures import slices

from . import figures
from .summary import object_rows, phase_rows, summary
from .tables import as_text


def write_report(
    path: Path, record: dict[str, Any], images: Mapping[str, Node], morphometry: dict[str, Any]
) -> None:
    """`record` is what result.json holds, and `morphometry` a table of the indices."""
    through = record["objects"][0]["center"] if record["objects"] else None
    pictures: dict[str, Any] = {
        "Volume": slices(images["volume"], "attenuation (1/mm)", through),
        "Segmentation": slices(images["segmentation"], through=through),
    }
    if "phases" in images:
        pictures["Phases"] = figures.phases(images["phases"], len(phase_rows(record)))
    if "probability" in images:
        pictures["Probability"] = slices(
            images["probability"], "of the densest phase", cmap="cividis", vmin=0, vmax=1
        )
    if "errors" in images:
        pictures["Errors against the truth"] = figures.errors(images["errors"])
    thresholds = (record.get("phase_table") or record["parameters"])["thresholds"]
    pictures["Histogram"] = figures.histogram(images["volume"], thresholds)
    pictures["Convergence"] = figures.convergence({record["method"]: record["history"]})
    write_page(
        path,
        record,
        title=record["name"] or Path(record["input"]).name,
        note=record["reason"],
        summary=summary(record),
        rows=object_rows(record),
        pictures=pictures,
        tables={
            "Levels of the phases": phase_rows(record),
            "Morphometry": morphometry,
            "Parameters": record["parameters"],
        },
    )


def write_page(path: Path, record: dict[str, Any], **content: Any) -> None:
    """Fill in page.html. `record` gives the input, the version and the warnings."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"text": as_text, "data_url": _data_url}
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    path.write_text(template.render(content, record=record), encoding="utf-8", errors="replace")


def _data_url(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(figure)).decode()
