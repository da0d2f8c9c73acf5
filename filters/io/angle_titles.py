"""The words by which a table names its angles and their unit."""

import re

from fewview.geometry import InputError

# Not in a file's name, such as rad_0001.tif, nor in a temperature.
UNIT = re.compile(
    r"(?<![a-z])((?P<rad>rad(ian)?s?)|deg(ree|ré)?s?|grad)(?![a-z]|[_.-]?\d|\.[a-z])"
    r"|[°º˚](?! ?[CF]\b)",
    re.IGNORECASE,
)
COUNT = re.compile(
    r"(view|index|frame|image|proj(ection)?)[\s_]*(n(o|r|umber)\.?|#)?|n(o|r|umber)?\.?|#",
    re.IGNORECASE,
)
REMARK = re.compile(r"(remark|comment|note)s?", re.IGNORECASE)
OTHER_QUANTITY = re.compile(r"expos|time|date|current|temp|intensity|dose|energy", re.IGNORECASE)
_OTHER_UNIT = re.compile(
    r"(?<![a-z])((m|u|µ|μ|milli|micro)(rad|deg)[a-z]*|gon|arc ?(min|sec)[a-z]*)(?![a-z])"
    r"|(?<=[(\[])(turns|rev|steps)(?=[)\]])",
    re.IGNORECASE,
)
# From the surest title to the least sure.
_TITLES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"^[\W_]*((rot(ation)?|gantry)[\W_]*)?(angles?|theta|θ|omega|winkel|rot(ation)?)[\W_]*$",
        r"angle|theta|θ|omega|(?<!p)rot|winkel|[aá]ngulo|angolo|gantry|\bphi\b",
    )
]


def angle_titles(titles: list[str]) -> list[int]:
    """The columns that are most surely titled as angles. A unit alone is the last resort."""
    for pattern in _TITLES:
        if found := [n for n, title in enumerate(titles) if pattern.search(UNIT.sub("", title))]:
            return found
    return [n for n, title in enumerate(titles) if UNIT.search(title)]


def is_unit(cell: str) -> bool:
    return bool(UNIT.fullmatch(cell.strip("()[]")))


def names_angles(title: str) -> bool:
    return any(pattern.search(title) for pattern in _TITLES)


def unit_in(text: str, source: str) -> str | None:
    units = {"rad" if match["rad"] else "deg" for match in UNIT.finditer(text)}
    if len(units) > 1:
        raise InputError(f"{source} names both degrees and radians. Give `angle_unit`.")
    return units.pop() if units else None


def refuse_other_units(title: str, source: str) -> None:
    if other := _OTHER_UNIT.search(title):
        raise InputError(
            f"{source} gives its angles in {other[0]}. Convert them to degrees or radians."
        )
