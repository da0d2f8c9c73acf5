"""The files of a reconstruction, and what its result.json holds."""

from collections.abc import Iterable
from typing import Any

from fewview.filters import Reconstruction

from .job import Job
from .outputs import stamp
from .scoring import with_units

RESULT, RESULT_FORMAT = "result.json", 1
VOLUMES = ("volume", "segmentation", "probability")


def result_files(endings: Iterable[str]) -> list[str]:
    volumes = [name + ending for ending in endings for name in VOLUMES]
    return [RESULT, "report.html", "objects.csv", *volumes]


def record(
    job: Job,
    name: str,
    method: Reconstruction,
    outcome: Any,
    thresholds: tuple[float, ...],
    warnings: list[str],
) -> dict[str, Any]:
    """`outcome` is the method, or the result of its slabs. What is measured later is None."""
    prepared, objects = job.prepared, getattr(outcome, "objects", None)
    parameters = _plain_parameters(method, outcome) | job.parameters | {"thresholds": thresholds}
    return stamp(job.source, RESULT_FORMAT) | {
        "name": job.scan.name,
        "method": getattr(outcome, "method", None) or name,
        "requested_method": name,
        "reason": getattr(outcome, "reason", None),
        "views": len(prepared.views),
        "iterations": outcome.history[-1]["iteration"] if outcome.history else 0,
        "converged": outcome.converged,
        "expected_mr": parameters.pop("expected_mr", None),
        "warnings": warnings,
        "parameters": parameters,
        "axis": prepared.axis and vars(prepared.axis),
        "scores": None,
        "morphometry": None,
        "objects": None if objects is None else [vars(found) for found in objects],
        "seconds": None,
        "view_numbers": prepared.views,
        "slabs": getattr(outcome, "slabs", None),
        "history": outcome.history,
    }


def summary(result: dict[str, Any]) -> dict[str, Any]:
    rows = {n: result[n] for n in ("method", "views", "iterations", "converged", "seconds")}
    shown = "center", "mu", "box", "levels", "sigma", "size"
    rows |= {n: v for n in shown if (v := result["parameters"].get(n))}
    if result["slabs"]:
        rows["slabs"] = len(result["slabs"])
    if result["objects"] is not None:
        rows["objects"] = len(result["objects"])
    if result["expected_mr"] is not None:
        rows["expected MR (%)"] = result["expected_mr"]
    return rows | with_units(result["scores"] or {})


def _plain_parameters(method: Reconstruction, outcome: Any) -> dict[str, Any]:
    used = {n: v for n, v in method.parameters.items() if isinstance(v, int | float | str | tuple)}
    last = outcome.history[-1] if outcome.history else {}
    return used | outcome.estimates | ({"beta": last["beta"]} if "beta" in last else {})
