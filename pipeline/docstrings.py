"""The `Parameters` section of a NumPy-style docstring, which subclasses inherit entry by entry."""

import inspect
import re
from collections.abc import Iterable

_HEADING = "Parameters\n----------\n"
_SECTION_START = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+(?:, *\w+)*)(.*(?:\n+ .*)*)", re.MULTILINE)


def parameter_entries(docstring: str | None) -> dict[str, str]:
    """For each documented name, what follows it: its type, and the indented text."""
    entries = _ENTRY.findall(_split(docstring or "")[1])
    return {name.strip(): text for names, text in entries for name in names.split(",")}


def with_parameters(docstring: str, entries: dict[str, str], names: Iterable[str]) -> str:
    """The docstring, with the entries of these names as its `Parameters` section."""
    sharing: dict[str, list[str]] = {}
    for name in filter(entries.__contains__, names):
        sharing.setdefault(entries[name], []).append(name)
    section = "\n".join(", ".join(group) + text for text, group in sharing.items())
    before, _, after = _split(docstring)
    return f"{before.rstrip()}\n\n{_HEADING}{section}\n\n{after}".rstrip() if section else docstring


def _split(docstring: str) -> tuple[str, str, str]:
    """The introduction, the body of the `Parameters` section, and the other sections."""
    introduction, *sections = _SECTION_START.split(inspect.cleandoc(docstring))
    body = "".join(s.removeprefix(_HEADING) for s in sections if s.startswith(_HEADING))
    return introduction, body, "".join(s for s in sections if not s.startswith(_HEADING))
