"""The tables that hold poses: CSV with a header, or JSON."""

import csv
import json
import os
import re
from pathlib import Path
from typing import Any

from .errors import InputError
from .text import parse_number, read_text

FORMAT = 1
_VECTORS = ("corner", "center", "normal", "down", "source")
_ASTRA = ("src", "ray", "d", "u", "v")
_SHARED = ("pixel_size", "columns", "rows")
_SPELLINGS = {"centre": "center", "topbottom": "down"}
_HEADER = "corner_x, corner_y, corner_z, normal_x, ..., down_z; or ASTRA's srcX (or rayX), ..., vZ"

Row = dict[str, Any]


def is_pose_file(path: str | os.PathLike[str]) -> bool:
    """By its content: RTK's geometry files have all sorts of names."""
    return Path(path).suffix.lower() != ".xml" and not read_text(path).lstrip().startswith("<")


def read_columns(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Poses.of`, or ASTRA's dictionary."""
    text = read_text(path).strip()
    if text[:1] in ("{", "[") or Path(path).suffix.lower() == ".json":
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid JSON: {error}.") from None
        if isinstance(content, dict) and "Vectors" in content:
            return content
        rows = _from_json(path, content)
    else:
        rows = _from_csv(path, text)
    if not rows:
        raise InputError(f"{path} holds no pose.")
    return _gathered(path, rows)


def _key(name: str) -> str:
    """Case, punctuation and the unit do not count."""
    key = re.sub(r"[^a-z0-9]", "", re.sub(r"[\s_(\[]mm[)\]]?\s*$", "", name.lower()))
    for spelling, ours in _SPELLINGS.items():
        key = key.replace(spelling, ours)
    return key


def _from_json(path: Any, content: Any) -> list[Row]:
    shared = {_key(n): v for n, v in content.items()} if isinstance(content, dict) else {}
    if parse_number(str(shared.pop("formatversion", FORMAT))) != FORMAT:
        raise InputError(f"{path} has a format_version other than {FORMAT}. Upgrade fewview.")
    views = shared.pop("views", content)
    rows: list[Row] = []
    if not isinstance(views, list) or not all(isinstance(view, dict) for view in views):
        raise InputError(f'{path} must hold "views": a list, with an object for each pose.')
    for view in views:
        row = shared | {_key(name): value for name, value in view.items()}
        for name in (*_VECTORS, *_ASTRA):
            if name in row:
                if not isinstance(vector := row.pop(name), list) or len(vector) != 3:
                    raise InputError(f"{path}: View {len(rows)}: {name} must be [x, y, z].")
                row |= {name + axis: value for axis, value in zip("xyz", vector, strict=True)}
        if unknown := [name for name, value in row.items() if isinstance(value, list)]:
            raise InputError(f"{path}: the list '{unknown[0]}' is none of {', '.join(_VECTORS)}.")
        rows.append(row)
    return rows


def _from_csv(path: Any, text: str) -> list[Row]:
    lines = text.split("\n")
    for number, line in enumerate(lines[:50]):  # A title may stand above the header.
        header = line.lstrip("# ")  # as numpy.savetxt writes it
        delimiter = max(";\t,| ", key=lambda mark: min(header.count(mark), 8))
        table = csv.reader(
            [header, *lines[number + 1 :]], delimiter=delimiter, skipinitialspace=True
        )
        try:
            names = [_key(name) for name in next(table, [])]
            if not {"normalx", "ux"} & set(names):
                continue
            cells = [row for row in table if any(c.strip() for c in row) and row[0][:2] != "# "]
        except csv.Error as error:
            raise InputError(f"{path} cannot be read as a table: {error}.") from None
        if twice := next((name for name in names if name and names.count(name) > 1), None):
            raise InputError(f"{path} has two columns named {twice}. Remove one.")
        for view, row in enumerate(cells):
            if any(cell.strip() for cell in row[len(names) :]):
                raise InputError(
                    f"{path}: View {view} has more cells than the header. "
                    "With decimal commas, part the cells by semicolons."
                )
        return [dict(zip(names, row, strict=False)) for row in cells]
    raise InputError(f"{path} needs a header that names its columns: {_HEADER}.")


def _gathered(path: Any, rows: list[Row]) -> dict[str, Any]:
    def column(key: str, shown: str) -> list[float]:
        numbers = [parse_number(str(row.get(key, ""))) for row in rows]
        if None in numbers:
            view = numbers.index(None)
            found = f"'{str(rows[view][key])[:40]}'" if key in rows[view] else "missing"
            raise InputError(f"{path}: View {view}: {shown} is {found}, and must be a number.")
        return numbers  # type: ignore[return-value]

    def vectors(name: str) -> list[tuple[float, ...]]:
        return list(zip(*(column(name + a, f"{name}_{a}") for a in "xyz"), strict=True))

    def shared(name: str) -> float | None:
        key = _key(name)
        filled = [row for row in rows if str(row.get(key, "")).strip()]
        values = {parse_number(str(row[key])) for row in filled}
        if len(values) > 1 or None in values:
            raise InputError(f"{path}: {name} must be one number, the same for all views.")
        return values.pop() if values else None

    keys = {key for row in rows for key, value in row.items() if str(value).strip()}
    named = [name for name in (*_VECTORS, *_ASTRA) if any(name + a in keys for a in "xyz")]
    pixel_size, *size = map(shared, _SHARED)
    if "u" in named:
        first = "ray" if "ray" in named else "source" if "source" in named else "src"
        views = zip(*map(vectors, (first, "d", "u", "v")), strict=True)
        return {
            "type": "parallel3d_vec" if first == "ray" else "cone_vec",
            "Vectors": [sum(view, ()) for view in views],
            "DetectorColCount": size[0],
            "DetectorRowCount": size[1],
        }
    triples = {key[:-1] for key in keys if all(key[:-1] + axis in keys for axis in "xyz")}
    if unknown := sorted({*triples, *named} - {*_VECTORS}):
        raise InputError(f"{path}: '{unknown[0]}' is none of {', '.join(_VECTORS)}.")
    given = {name: vectors(name) for name in dict.fromkeys([*named, "normal", "down"])}
    return given | {"pixel_size": pixel_size, "size": tuple(size) if all(size) else None}
