"""The tables that hold poses: CSV with a header, or JSON."""

import json
import os
import re
from pathlib import Path
from typing import Any

from .errors import InputError
from .tables import (
    SEPARATORS,
    Line,
    cells_of,
    is_summary,
    lines_of,
    number_in,
    refuse_doubtful_marks,
    words_and_numbers,
)
from .text import parse_number, read_text

FORMAT = 1
_VECTORS = ("corner", "center", "normal", "down", "source")
_ASTRA = ("src", "ray", "d", "u", "v")
_SHARED = ("pixel_size", "columns", "rows")
_SPELLINGS = {"centre": "center", "topbottom": "down", "cols": "columns"}
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_UNIT = re.compile(
    rf"(?:^|(?<=\d)|[\s_/(\[（]+(?:in )?)({'|'.join(_MILLIMETRES)}|px|pixels)[)\]）]?\s*$"
)
# Besides strings, what people add to JSON: comments, a code fence, and a comma after the last item.
_NOT_JSON = re.compile(r'("(?:[^"\\\n]|\\.)*")|(?://|#|```).*|/\*[\s\S]*?\*/|,(?=\s*[\]}])')
_HEADER = "corner_x, corner_y, corner_z, normal_x, ..., down_z; or ASTRA's srcX (or rayX), ..., vZ"

Row = dict[str, Any]


def is_pose_file(path: str | os.PathLike[str]) -> bool:
    """By its content: RTK's geometry files have all sorts of names."""
    return Path(path).suffix.lower() != ".xml" and not read_text(path).lstrip().startswith("<")


def read_columns(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Poses.of`, or ASTRA's dictionary."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. Save the poses again.")
    plain = _NOT_JSON.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    if re.match(r"\s*(\{|\[\s*[\[\]{])", plain) or Path(path).suffix.lower() == ".json":
        try:
            content = json.loads(plain)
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


def _unit(text: str) -> str:
    return match[1] if (match := _UNIT.search(text.lower())) else ""


def _key(name: str) -> str:
    """Case, punctuation and the unit do not count."""
    key = re.sub(r"[^a-z0-9]", "", _UNIT.sub("", name.lower()))
    for spelling, ours in _SPELLINGS.items():
        key = key.replace(spelling, ours)
    return key


def _with_unit(value: Any, unit: str) -> Any:
    """A unit in a name goes to the values, unless they have their own."""
    if isinstance(value, list):
        return [item if isinstance(item, list) else _with_unit(item, unit) for item in value]
    is_number = unit and not isinstance(value, dict) and number_in(str(value)) is not None
    return f"{value} {unit}" if is_number else value


def _keyed(named: dict[str, Any]) -> Row:
    return {_key(name): _with_unit(value, _unit(name)) for name, value in named.items()}


def _from_json(path: Any, content: Any) -> list[Row]:
    shared = _keyed(content) if isinstance(content, dict) else {}
    if parse_number(str(shared.pop("formatversion", FORMAT))) != FORMAT:
        raise InputError(f"{path} has a format_version other than {FORMAT}. Upgrade fewview.")
    views = shared.pop("views", content)
    rows: list[Row] = []
    if not isinstance(views, list) or not all(isinstance(view, dict) for view in views):
        raise InputError(f'{path} must hold "views": a list, with an object for each pose.')
    for view in views:
        row = shared | _keyed(view)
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
    lines = list(lines_of(text))
    for place, line in enumerate(lines):  # A title may stand above the header.
        # A header may be a comment, as numpy.savetxt writes it.
        separator = max(SEPARATORS + " ", key=lambda mark: min(line.text.count(mark), 8))
        if separator == " ":  # A unit is no column.
            line = line._replace(text=re.sub(r"\s+(?=[(\[])", "", line.text))
        titles = cells_of(line, separator, path)
        if {"normalx", "ux"} & set(map(_key, titles)):
            below = [line for line in lines[place + 1 :] if not line.is_comment]
            return _under(titles, below, separator, path)
    raise InputError(f"{path} needs a header that names its columns: {_HEADER}.")


def _under(titles: list[str], lines: list[Line], separator: str, path: Any) -> list[Row]:
    """The poses, without units, remarks and totals."""
    names, units = [*map(_key, titles)], [*map(_unit, titles)]
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise InputError(f"{path} has two columns named {twice}. Remove one.")
    if imperial := re.search(r"(?<![a-z])inch(es)?\b|[(\[]in[)\]]", " ".join(titles).lower()):
        raise InputError(f"{path} has lengths in {imperial[0]}. Give them in mm.")
    of_vectors = [n for n, name in enumerate(names) if name[:-1] in (*_VECTORS, *_ASTRA)]
    table = [(line, cells) for line in lines if (cells := cells_of(line, separator, path))]
    while table and is_summary(table[-1][1]):
        table.pop()
    rows: list[Row] = []
    for line, cells in table:
        words, numbers = words_and_numbers(line.text)
        if not rows and not numbers and not re.search(r"\d", line.text):
            stated = [*map(_unit, cells), *[""] * len(units)]
            units = [new or old for new, old in zip(stated, units, strict=False)]
            continue
        filled = sum(n < len(cells) and bool(cells[n]) for n in of_vectors)
        is_short = filled < 2 or separator == " "
        if cells == titles or (words > max(numbers, 1) and numbers < 6 and is_short):
            continue
        # A remark in the last column may hold the separator.
        beyond = [number_in(cell) is not None for cell in cells[len(names) - 1 :]]
        if any(beyond[1:]) and beyond[0]:
            raise InputError(
                f"{path}: View {len(rows)} has more cells than the header. "
                "With decimal commas, part the cells by semicolons."
            )
        values = map(_with_unit, [*cells, *[""] * len(names)], units)
        rows.append(dict(zip(names, values, strict=False)))
    return rows


def _gathered(path: Any, rows: list[Row]) -> dict[str, Any]:
    written: list[str] = []

    def number(view: int, key: str, shown: str) -> float:
        """In mm, if it is a length."""
        row = rows[view]
        cell = str(row.get(key, "")).strip()
        written.append(digits := _UNIT.sub("", cell.lower()))
        if (value := number_in(digits)) is None:
            found = f"'{cell[:40]}'" if cell else "missing"
            raise InputError(
                f"{path}: View {view}: {shown} is {found}. Write a plain number, such as -12.5."
            )
        if key in ("columns", "rows"):
            return value
        unit = _unit(cell) or str(row.get("unit") or row.get("units") or "mm").lower()
        if (unit := re.sub("^millimet.*", "mm", unit)) not in _MILLIMETRES:
            raise InputError(f"{path}: {shown} is in '{unit}'. Give it in m, cm, mm, um or nm.")
        return value * _MILLIMETRES[unit]

    def vectors(name: str) -> list[tuple[float, ...]]:
        views = range(len(rows))
        return [tuple(number(view, name + a, f"{name}_{a}") for a in "xyz") for view in views]

    def shared(name: str) -> float | None:
        key = _key(name)
        filled = [view for view, row in enumerate(rows) if str(row.get(key, "")).strip()]
        values = {number(view, key, name) for view in filled}
        if len(values) > 1:
            raise InputError(f"{path}: {name} must be one number, the same for all views.")
        return values.pop() if values else None

    keys = {key for row in rows for key, value in row.items() if str(value).strip()}
    named = [name for name in (*_VECTORS, *_ASTRA) if any(name + a in keys for a in "xyz")]
    pixel_size, *size = map(shared, _SHARED)
    if "u" in named:
        first = "ray" if "ray" in named else "source" if "source" in named else "src"
        views = zip(*map(vectors, (first, "d", "u", "v")), strict=True)
        refuse_doubtful_marks(written, path)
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
    refuse_doubtful_marks(written, path)
    return given | {"pixel_size": pixel_size, "size": tuple(size) if all(size) else None}
