"""The `Parameters` section of a NumPy-style docstring, which subclasses inherit entry by entry."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

_HEADING = "Parameters\n----------\n"
_SECTION_START = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
# The names, and then their type with the indented text.
_ENTRY = re.compile(r"^(\w+(?:, *\w+)*)(.*(?:\n+ .*)*)", re.MULTILINE)


def inherit_parameters(cls: Any, names: Iterable[str]) -> None:
    """Rewrite the docstring to list these names, each as the nearest class describes it."""
    introduction, *sections = _SECTION_START.split(inspect.cleandoc(cls.__doc__ or ""))
    own = "".join(s.removeprefix(_HEADING) for s in sections if s.startswith(_HEADING))
    cls._entries = {n.strip(): text for head, text in _ENTRY.findall(own) for n in head.split(",")}
    entries: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        entries |= vars(base).get("_entries", {})
    sharing: dict[str, list[str]] = {}
    for name in dict.fromkeys([*names, *cls._entries]):
        if name in entries:
            sharing.setdefault(entries[name], []).append(name)
    if cls.__doc__ and sharing:
        listed = "\n".join(", ".join(group) + text for text, group in sharing.items())
        rest = "".join(s for s in sections if not s.startswith(_HEADING))
        cls.__doc__ = f"{introduction.rstrip()}\n\n{_HEADING}{listed}\n\n{rest}".rstrip()
