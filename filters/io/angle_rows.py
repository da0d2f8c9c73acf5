"""The text of an angle list as rows of cells: which character parts them, and what is a number."""

import re
from typing import NamedTuple

import numpy as np

from fewview.geometry import InputError
from fewview.geometry.tables import SEPARATORS, Line, cells_of, lines_of, number_in

from .angle_titles import COUNT, UNIT, angle_titles, is_unit

_UNIT_AT_THE_END = re.compile(rf"\s*({UNIT.pattern})\.?$", re.IGNORECASE)
_PARTING_COMMA = re.compile(r",\S*,|,[\s+\-−]|[^\d],|,[^\d]|\d\.\d.*,|,.*\d\.\d")
_LABEL = re.compile(r"[^\d:=]*[:=]\s*")
# As Python and MATLAB print an array, over however many lines.
_ARRAY = re.compile(r"(?P<label>[^\d\[\]]*)\[(?P<values>[^\[\]]*)\][\s);]*")
_OUTER_BRACKETS = re.compile(r"^[\[ ]+|(?<![a-z°])\][\], ]*$")  # not those of [deg]
# Fewer pairs such as 1,15 and 2,30 could well be numbers with a decimal comma.
_SURELY_PAIRS = 11
_MOST_TITLE_LINES = 200


class Row(NamedTuple):
    line: Line
    cells: list[str]
    numbers: dict[int, float]  # by column

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def rows_of(text: str, source: str) -> tuple[list[Row], str]:
    """The rows, comments too, and the separator, which is " " for blanks."""
    lines = _unbracketed(list(lines_of(text)))
    separator = _separator([line.text for line in lines if not line.is_comment], source)
    rows = []
    for line in lines:
        cells = cells_of(line, separator, source)
        cells = _with_units_joined(cells) if separator == " " else cells
        values = enumerate(number_in(without_unit(cell)) for cell in cells)
        rows.append(Row(line, cells, {n: value for n, value in values if value is not None}))
    return rows, separator


def without_unit(cell: str) -> str:
    return _UNIT_AT_THE_END.sub("", cell)


def counts(values: list[float]) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _unbracketed(lines: list[Line]) -> list[Line]:
    """A printed array becomes one line, and the label of a list a line of its own."""
    content = [line for line in lines if not line.is_comment]
    if array := _ARRAY.fullmatch(" ".join(line.text for line in content)):
        values = [*filter(None, re.split(r"[\s,;]+", array["values"]))]
        steps = np.sign(np.diff([number_in(value) or 0 for value in values]))
        if len(content) == 1 or len(set(steps)) == 1:  # Otherwise it may have columns.
            label = re.sub("[:=]", " ", array["label"])
            content = [content[0]._replace(text=f"{label}= {array['values']}")]
            lines = [*(line for line in lines if line.is_comment), *content]
    if len(content) == 1 and (named := _LABEL.match(content[0].text)):
        parts = named[0], content[0].text[named.end() :]
        place = lines.index(content[0])
        lines[place : place + 1] = (content[0]._replace(text=part) for part in parts)
    stripped = (line._replace(text=_OUTER_BRACKETS.sub("", line.text)) for line in lines)
    return [line for line in stripped if line.text]


def _with_units_joined(words: list[str]) -> list[str]:
    cells: list[str] = []
    for word in filter(None, (word.strip(",;") for word in words)):
        if cells and is_unit(word) and not is_unit(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _separator(lines: list[str], source: str) -> str:
    # Quotes hide what is in them, and a comma at the end of a line says little.
    bare = [UNIT.sub(" ", re.sub(r'"[^"]*"', "_", line)).strip(" ") for line in lines]
    if separator := _in_header(bare):
        return separator
    data = [line.strip(", ") for line in bare[len(bare) > 1 :] if re.search(r"[\d_]", line)]
    wordless = [line for line in data if not re.search(r"[^\W\d_eE]", line)]

    def is_usual(pattern: str | re.Pattern[str]) -> bool:
        """A title or a remark may hold any character, so with words it takes most lines."""
        held = sum(bool(re.search(pattern, line)) for line in data)
        return 2 * held > len(data) or any(re.search(pattern, line) for line in wordless)

    for separator in SEPARATORS[:-1]:
        if is_usual(re.escape(separator)) or all(separator in line for line in bare):
            return separator
    if not is_usual(","):
        return "," if 2 * sum("," in line for line in bare) > len(bare) + 1 else " "
    return "," if is_usual(_PARTING_COMMA) or _are_pairs(bare, source) else " "


def _in_header(lines: list[str]) -> str | None:
    """The separator that stands between an angle's title and another, and in most rows below."""
    for place, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in SEPARATORS if not re.search(r"\d|, ", line) else "":
            titles = [title for title in line.split(separator) if re.search(r"[\w#]", title)]
            if len(titles) > 1 and angle_titles(titles):
                below = [separator in row for row in lines[place + 1 :] if re.search(r"\d", row)]
                if 2 * sum(below) > len(below):
                    return separator
    return None


def _are_pairs(lines: list[str], source: str) -> bool:
    """Whether lines such as 3,45 hold two numbers, and not one with a decimal comma."""
    pairs = {n: m for n, line in enumerate(lines) if (m := re.fullmatch(r"(-?\d+),(\d+),*", line))}
    if not pairs:
        return False
    first, second = ([float(pair[part]) for pair in pairs.values()] for part in (1, 2))
    doubtful = False
    for line in reversed(lines[: min(pairs)]):
        titles = line.rstrip(",").split(",")
        named = [title.strip(" ()[]") for title in titles]
        if len(titles) < 2 or not named[-1] or re.search(r"\d", line):
            continue
        if any(map(COUNT.fullmatch, named)):
            return True
        if len(first) > 1 and counts(first) and 0 not in angle_titles(named):
            return True
        doubtful |= bool(angle_titles(named)) and " " not in named[-1]
    is_numbered = (counts(first) and (np.diff(second) > 0).all()) or counts(second)
    if len(first) > 1 and is_numbered:
        if len(first) >= _SURELY_PAIRS:
            return True
        doubtful = True
    if doubtful:
        raise InputError(
            f"{source}: '{lines[max(pairs)]}' may be one number or two. Use a decimal point."
        )
    return False
