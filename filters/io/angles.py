"""Lists of angles, as people type them and spreadsheets save them."""

import csv
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fewview.geometry.errors import InputError, warn
from fewview.geometry.text import parse_number, read_text
from fewview.geometry.views import RADIAN_SPAN

from .errors import naming
from .units import ANGLES, size_of

# Not in a file's name, such as rad_0001.tif.
_UNIT = re.compile(
    r"(?<![a-z])(rad(ian)?s?|deg(ree)?s?)(?![a-z]|[_.-]?\d|\.[a-z])|°", re.IGNORECASE
)
_ANGLE_TITLE = re.compile(rf"angle|theta|omega|rot|winkel|{_UNIT.pattern}", re.IGNORECASE)
_COUNT_TITLE = re.compile(r"view|index|frame|image|proj(ection)?|n(o|r|umber)?\.?", re.IGNORECASE)


def in_degrees(values: ArrayLike, unit: str | None, source: str) -> np.ndarray:
    """Obey a stated unit; without one, take a span of at most a turn in radians for radians."""
    angles = np.ravel(values).astype(float)
    if not np.isfinite(angles).all():
        raise InputError(f"{source}: angle {np.argmin(np.isfinite(angles))} is not a number.")
    if unit:
        if (factor := size_of(unit, ANGLES)) is None:
            raise InputError(f"{source}: '{unit}' is no unit of angle. Give `angle_unit`.")
        return angles * factor
    if len(angles) > 2 and 0 < np.ptp(angles) < RADIAN_SPAN:
        warn(
            f"{source}: the angles span only {np.ptp(angles):.3g}, so they are taken as radians. "
            'If they are degrees, give `angle_unit="deg"`.'
        )
        return np.degrees(angles)
    return angles


def read_angles(path: Path, unit: str | None = None) -> np.ndarray:
    """Degrees from a .npy file, or from text: one row, one column, or a column of a table."""
    if path.suffix.lower() == ".npy":
        with naming(path, "read as angles", kinds=(OSError, EOFError, ValueError)):
            return in_degrees(np.load(path), unit, str(path))
    text = read_text(path)
    stated = {size_of(match[0], ANGLES): match[0] for match in _UNIT.finditer(text)}
    if len(stated) > 1 and not unit:
        raise InputError(f"{path} names both degrees and radians. Give `angle_unit`.")
    unit = unit or next(iter(stated.values()), None)
    return in_degrees(parse_angles(text, str(path)), unit, str(path))


def parse_angles(text: str, source: str) -> np.ndarray:
    lines = {
        number: content
        for number, line in enumerate(text.split("\n"), start=1)
        if (content := line.partition("#")[0].strip(" []")).strip(",;\"'` \t")
    }
    separator = _separator(list(lines.values()), source)
    titles: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in lines.items():
        cells = _cells(line, separator, source)
        if rows or _is_data(cells):
            rows[number] = cells
        else:
            titles = cells
    if not rows:
        raise InputError(f"{source} holds no angles. Write one number a line.")
    table = list(rows.values())
    widths = [len(cells) for cells in table]
    width = max(set(widths), key=lambda n: (widths.count(n), n))
    # One line lists the angles, unless each of its cells has a title.
    listed = len(table) == 1 and len(titles) != width
    column = None if listed else _angle_column(table, width, titles, source)
    angles = []
    for number, cells in rows.items():
        values = [_value(cell) for cell in (cells if column is None else cells[column:][:1])]
        if len(cells) != width or None in values:
            raise InputError(f"{source}, line {number}: '{lines[number][:60]}' is not an angle.")
        angles += values
    return np.array(angles, float)


def _value(cell: str) -> float | None:
    return parse_number(_UNIT.sub("", cell))


def _is_data(cells: list[str]) -> bool:
    """A row may name its file, but a title has more words than numbers."""
    numbers = sum(_value(cell) is not None for cell in cells)
    return numbers > 0 and 2 * numbers >= sum(map(bool, cells))


def _separator(lines: list[str], source: str) -> str | None:
    """The character between cells; None for spaces."""
    # Quotes hide what is in them, and a separator at the end of a line says little.
    bare = [re.sub(r'"[^"]*"', "_", line).strip() for line in lines]
    data = [line.strip(",;") for line in bare[len(bare) > 1 :][-20:] if re.search(r"[\d_]", line)]
    for separator in ";\t":
        if any(separator in line for line in data) or all(separator in line for line in bare):
            return separator
    if not any("," in line for line in data):
        return "," if all("," in line for line in bare) else None
    if any(re.search(r",\S*,|,[\s+-]|[^\d],|,[^\d]|\d\.\d", line) for line in data):
        return ","
    # Each comma stands between digits: it is a decimal one, or follows the view's number.
    pairs = np.array(
        [m.groups() for line in bare if (m := re.fullmatch(r"(\d+),(-?\d+)", line))], float
    )
    if len(pairs) > 1 and _counts(pairs[:, 0]):
        if re.fullmatch(r"\D+,\D+", bare[0]):
            return ","
        if (np.diff(pairs[:, 1]) > 0).all():
            if len(pairs) > 10:
                return ","
            raise InputError(
                f"{source}: '{lines[-1]}' may be one number or two. Use a decimal point."
            )
    return None


def _cells(line: str, separator: str | None, source: str) -> list[str]:
    """Without the empty ones at the end."""
    if separator is None:
        words = (word.strip("\"',;") for word in line.split())
        return [word for word in words if word and not _UNIT.fullmatch(word.strip("()[]"))]
    line = line.rstrip(separator + " ")
    with naming(source, "read as a table of angles", kinds=csv.Error):
        [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.strip().strip("\"'") for cell in cells]


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _angle_column(rows: list[list[str]], width: int, titles: list[str], source: str) -> int:
    """The column with an angle's title, or else the only one of numbers that is not a count."""
    whole = [row for row in rows if len(row) == width]
    columns = [[v for row in whole if (v := _value(row[n])) is not None] for n in range(width)]
    numeric = [n for n, values in enumerate(columns) if values]
    named = [n for n, title in enumerate(titles) if _ANGLE_TITLE.search(title)]
    if len(titles) == width and len(named) == 1:
        return named[0]
    uncounted = [n for n in numeric if not _counts(np.array(columns[n]))]
    if len(numeric) == 1 and not uncounted and titles and _COUNT_TITLE.fullmatch(titles[0]):
        raise InputError(f"{source} only numbers the views. Add a column with their angles.")
    for candidates in (numeric, uncounted, numeric[1:] if not uncounted else []):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"{source} has {len(numeric)} columns of numbers. Title one of them 'angle'.")
