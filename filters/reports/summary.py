"""The tables of a result, from what its result.json holds."""

from typing import Any

from .tables import with_units, with_unknown

OBJECT_COLUMNS = ("object", "x (mm)", "y (mm)", "z (mm)", "volume (mm³)", "mean (1/mm)", "voxels")


def summary(record: dict[str, Any]) -> dict[str, Any]:
    rows = {n: record[n] for n in ("method", "views", "iterations", "converged", "seconds")}
    shown = "center", "mu", "box", "levels", "sigma", "size"
    rows |= {n: value for n in shown if (value := record["parameters"].get(n))}
    rows |= {n: len(record[n]) for n in ("slabs", "objects") if record[n] is not None}
    if record["expected_mr"] is not None:
        rows["expected MR"] = record["expected_mr"]
    return with_unknown(with_units(rows | (record["scores"] or {})))


def object_rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    rows = (
        (n, *found["center"], found["volume"], found["mean"], found["voxels"])
        for n, found in enumerate(record["objects"] or (), 1)
    )
    return [dict(zip(OBJECT_COLUMNS, row, strict=True)) for row in rows]
