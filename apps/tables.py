"""Tables for spreadsheets."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def write_csv(path: Path, rows: list[dict[str, Any]], names: Sequence[str] = ()) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        # Spreadsheets guess the encoding, so the header keeps to ASCII.
        header = [name.replace("²", "^2").replace("³", "^3") for name in names or rows[0]]
        csv.writer(file).writerows([header, *(map(as_cell, row.values()) for row in rows)])


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
