"""fewview info"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import PATH, PREPARE, SCAN, Group
from .registry import METHODS

if TYPE_CHECKING:
    from fewview.filters import Scan

SELECTION = Group(*(o for o in PREPARE.options if o.name in ("views", "rows", "columns", "bin")))


@click.command()
@click.argument("source", metavar="INPUT", type=PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@SELECTION
@SCAN
def info(source: Path, as_json: bool, **flags: Any) -> None:
    """Tell what a scan holds, what it lacks, and how much memory a run will need."""
    from fewview.filters import open_scan
    from fewview.geometry.text import in_units
    from fewview.pipeline.runtime.memory import available_memory

    from . import outputs
    from .terminal import gathered_warnings, show_table

    with gathered_warnings() as found:
        scan = open_scan(source, **SCAN.given(flags))
        facts = _facts(scan)
        memory = _memory(scan, SELECTION.given(flags)) | {"free": available_memory()}
    if as_json:
        click.echo(outputs.as_json(facts | {"memory_bytes": memory, "warnings": found}), nl=False)
        return
    shown = {name.replace("_", " "): value for name, value in facts.items() if name != "missing"}
    shown["missing"] = "; ".join(facts["missing"]) or "nothing"
    show_table(shown | {"memory": [f"{name} {in_units(n)}" for name, n in memory.items()]})


def _facts(scan: Scan) -> dict[str, Any]:
    from fewview.filters.preprocessing.scan_stages import holds_line_integrals
    from fewview.geometry import InputError

    views, rows, columns = scan.frames.shape
    scan.reader().update((slice(-1, None), slice(0, 1)))  # An aborted scan shows at its end.
    try:
        counts = not holds_line_integrals(scan)
    except InputError:
        counts = True
    lacks = {
        "angles (--angles)": scan.angles is None,
        "flats (--flats)": counts and not scan.flats,
        "darks (--darks)": counts and not scan.dark,
        "pixel size (--pixel-size)": scan.pixel_size is None,
        f"{(scan.planned_views or views) - views} views": (scan.planned_views or views) > views,
    }
    return {
        "path": scan.path,
        "format": scan.format,
        "name": scan.name or None,
        "views": views,
        "rows": rows,
        "columns": columns,
        "values": f"{'counts' if counts else 'line integrals'}, {scan.frames.dtype}",
        "first_and_last_angle": None
        if scan.angles is None
        else (scan.angles[[0, -1]] + 0.0).tolist(),
        "beam": "cone" if scan.geometry and not scan.geometry.is_parallel else "parallel",
        "flats": scan.flats.count if scan.flats else 0,
        "darks": scan.dark.count if scan.dark else 0,
        "return_views": scan.return_views,
        "pixel_size_mm": scan.pixel_size and scan.pixel_size[0],
        "energy_kev": scan.energy,
        "distance_mm": scan.distance,
        "missing": [what for what, lacking in lacks.items() if lacking],
    }


def _memory(scan: Scan, selection: dict[str, Any]) -> dict[str, int]:
    """For each method, with the axis in the middle unless a geometry places it."""
    from dataclasses import replace

    import numpy as np

    from fewview.filters import prepare

    angles = np.linspace(0, 180, len(scan.frames)) if scan.angles is None else scan.angles
    center = None if scan.geometry else (scan.frames.shape[2] - 1) / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # What is missing is listed.
        ready = prepare(
            replace(scan, angles=angles, line_integrals=True), center=center, **selection
        )
    return {
        name: METHODS[name].load().memory_needed(ready.projections.grid, ready.grid)
        for name in ("auto", "field", "tvbox", "tv", "fdk")
    }
