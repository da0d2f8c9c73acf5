"""Tables of numbers as people type them and spreadsheets save them: lines, cells and remarks."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .errors import InputError
from .text import parse_number

SEPARATORS = ";\t|,"
# What a program or a person writes where a number is lacking.
_FAILED = r"#(n/?[av]\b|[a-z/0]+[!?](?![^\s,;\"]))"
_LACKING = re.compile(rf"{_FAILED}.*|[+-]?(nan|inf(inity)?)|n/?a|null|none|\?+", re.IGNORECASE)
# A column may be titled #.
_COMMENT = re.compile(rf"(?!{_FAILED}|#\"?[,;\t][^\d]+$)(#+|%+|//)", re.IGNORECASE)
# Not in quotes, and not the sign in "sample #3".
_TRAILING_COMMENT = re.compile(
    rf'"[^"]*"|(?<!deg|rad)(?<=[a-z]) #\d|(?P<comment>(?!{_FAILED})#|\s(//|%\s))', re.IGNORECASE
)
# A cell in quotes may hold line ends.
_LINE = re.compile(r'(?:(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])|[^\n])++')
_DECORATION = re.compile(r"```\w*|sep=.|[\s,;|\"'`\[\]]*|[-=_+:|\s]{3,}", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub)?(total[es]?|sum(me|a)?|somme|gesamt|mean|average|mittelwert|moyenne|median|count"
    r"|min(imum)?|max(imum)?|std(ev)?)( (of )?(views|angles?|poses|rows))?\.?(\W*[:=\s]\W*\d.*|:)?",
    re.IGNORECASE,
)
_DATE_OR_TIME = re.compile(r"\d+([-/.:])\d+\1\d+\S*|\d+:\d\d")
_GROUPED = re.compile(r"\D?[1-9]\d{0,2}(?P<mark>[.,' \u202f’])\d{3}((?P=mark)\d{3})*([.,]\d*)?")


class Line(NamedTuple):
    number: int  # from 1, as an editor shows it
    text: str
    is_comment: bool


def lines_of(text: str) -> Iterator[Line]:
    """Those that say something. A comment loses its sign, and any other line its comment."""
    number, counted = 1, 0
    for match in _LINE.finditer(text):
        number, counted = number + text.count("\n", counted, match.start()), match.start()
        line = match[0].replace("\n", " ").strip(" ")
        if sign := _COMMENT.match(line):
            line = line[sign.end() :].strip(" ")
        elif digit := re.search(r"\d", line):  # A title may be "Image #".
            found = (m.start() for m in _TRAILING_COMMENT.finditer(line) if m["comment"])
            line = line[: next((at for at in found if at > digit.start()), None)].strip(" ")
        if not _DECORATION.fullmatch(line):
            yield Line(number, line, bool(sign))


def cells_of(line: Line, separator: str, source: object) -> list[str]:
    """Without the empty ones at the end. The separator " " stands for any run of blanks."""
    text = " ".join(line.text.split()) if separator == " " else line.text
    try:
        [cells] = csv.reader([text], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"{source}, line {line.number} is no row of a table: {error}.") from None
    cells = [cell.strip().strip("\"'“”") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_lacking(cell: str) -> bool:
    return bool(_LACKING.fullmatch(cell))


def is_summary(cells: Sequence[str]) -> bool:
    """Whether a row begins with a label such as "Total"."""
    return bool(_SUMMARY.fullmatch(next(filter(None, cells), "")))


def words_and_numbers(text: str) -> tuple[int, int]:
    """How many of each a line has. A mistyped or lacking number is a number, and a date a word."""
    words = numbers = 0
    for token in re.findall(r"(?:\d,\d|[^\s,;|\"])+", text):
        numeric = re.fullmatch(r"\W*+\d[\W\d]*+\w?[\W\d]*+", token) or is_lacking(token)
        if numeric and not _DATE_OR_TIME.fullmatch(token):
            numbers += 1
        else:
            words += any(map(str.isalnum, token))
    return words, numbers


def number_in(cell: str) -> float | None:
    """Marks between thousands are understood where they cannot be decimal ones."""
    if (number := parse_number(cell)) is None and (grouped := _GROUPED.fullmatch(cell)):
        return parse_number(cell.replace(grouped["mark"], ""))
    return number


def refuse_doubtful_marks(cells: Sequence[str], source: object) -> None:
    """Refuse 1,200 where other numbers have a decimal point, and 1.200 where they have a comma."""
    for mark, other in (",.", ".,"):
        marked = [cell for cell in cells if mark in cell and other not in cell]
        if not marked or not all(re.fullmatch(r"\D?[1-9]\d{0,2}\D\d{3}", cell) for cell in marked):
            continue
        # As in 720, 900, 1,080.
        after_hundreds = mark == "," and any(re.fullmatch(r"\D?[5-9]\d\d", cell) for cell in cells)
        if after_hundreds or any(other in cell for cell in cells):
            raise InputError(
                f"{source}: '{marked[0]}' may be {parse_number(marked[0]):g} or "
                f"{marked[0].replace(mark, '')}. Use one decimal mark, and none between thousands."
            )
