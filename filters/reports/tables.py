"""Values as text, JSON and CSV. The terminal uses this too, so it imports nothing heavy."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "none" if value is None else str(value)


def with_units(values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{name} (%)" if name.endswith("MR") else name: v for name, v in values.items()}


def with_unknown(values: dict[str, Any]) -> dict[str, Any]:
    """For display: a method need not report whether it has converged."""
    return values | {"converged": "unknown"} if values["converged"] is None else values


def as_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for what is not finite."""
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return plain(value.tolist())
    if isinstance(value, slice):
        return [value.start, value.stop]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def write_csv(path: Path, rows: list[dict[str, Any]], names: Sequence[str] = ()) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        # Spreadsheets guess the encoding, so the header keeps to ASCII.
        header = [name.replace("²", "^2").replace("³", "^3") for name in names or rows[0]]
        csv.writer(file).writerows([header, *(map(_as_cell, row.values()) for row in rows)])


def _as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
