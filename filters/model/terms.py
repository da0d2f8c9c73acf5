"""Which of a scanner's terms are given, which are to be estimated, and which are off."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from fewview.geometry import InputError

from .scanner import Scanner, part_of

NAMES = tuple(term.name for term in fields(Scanner))
ESTIMABLE = frozenset(NAMES) - {"halo_width", "reference_integral"}
_WORDS = {"yes": True, "on": True, "no": "off"}


@dataclass(frozen=True, eq=False)
class Terms:
    """Those that are `free` are estimated, and the others are as in `given`."""

    given: Scanner = field(default_factory=Scanner)
    free: frozenset[str] = ESTIMABLE
    has_given: bool = False

    @property
    def setting(self) -> dict[str, Any]:
        """As a method's `scanner`, with every term named that is not off."""
        return (vars(self.given) if self.has_given else {}) | dict.fromkeys(self.free, "auto")

    def __bool__(self) -> bool:
        return self.has_given or bool(self.free)


def terms_of(setting: Any, estimate_others: bool) -> Terms:
    """From a method's `scanner`. It may leave terms unnamed, which are then estimated or off."""
    if isinstance(setting, Scanner):
        return Terms(setting, frozenset(), True)
    if isinstance(setting, str) and setting in ("auto", "ideal"):
        return Terms(free=ESTIMABLE if setting == "auto" else frozenset())
    named = _named(setting) if isinstance(setting, str) else dict(setting or {})
    if unknown := sorted(map(str, named.keys() - NAMES)):
        raise InputError(f"A scanner has no term {unknown[0]}. It has {', '.join(NAMES)}.")
    words = {name: value for name, value in named.items() if isinstance(value, str)}
    free = {name for name, word in words.items() if word == "auto"}
    if fixed := sorted(free - ESTIMABLE):
        raise InputError(f"A scanner's `{fixed[0]}` cannot be estimated. Give a number.")
    if odd := sorted(name for name, word in words.items() if word not in ("auto", "off")):
        raise InputError(f"A scanner's {odd[0]} needs a value, auto or off, not {words[odd[0]]}.")
    given = {name: value for name, value in named.items() if name not in words}
    others = ESTIMABLE - named.keys() if estimate_others else set()
    return Terms(Scanner(**given), frozenset(free | others), bool(given))


def with_rows(setting: Any, rows: slice) -> Any:
    """The same setting for some of the detector's rows."""
    if isinstance(setting, Scanner):
        return part_of(setting, rows=rows)
    if isinstance(setting, Mapping) and np.ndim(setting.get("rings", 0)) == 2:
        return {**setting, "rings": np.asarray(setting["rings"])[rows]}
    return setting


def scanner_setting(value: Any) -> Any:
    """Check a parameter that `terms_of` reads."""
    if not isinstance(value, Scanner | Mapping | str):
        raise ValueError('"auto", "ideal", a Scanner, or terms such as "blur=0.8,rings=off"')
    terms_of(value, False)
    return dict(value) if isinstance(value, Mapping) else value


def _named(text: str) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for part in text.lower().split(","):
        name, equals, value = (word.strip() for word in part.partition("="))
        name = name.replace("-", "_")
        if not equals:
            raise InputError(
                f"`scanner` cannot read '{text}'. Give auto, ideal, or terms such as "
                "blur=0.8,rings=off,shifts=auto."
            )
        try:
            named[name] = float(value)
        except ValueError:
            named[name] = _WORDS.get(value, value)
    return named
