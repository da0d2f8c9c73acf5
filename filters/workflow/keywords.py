"""The keywords of the workflow, checked and brought to one form before any work."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline import checks
from fewview.pipeline.runtime.memory import in_bytes

from ..morphometry.region import region_text
from ..segmentation.fragments import fragment_size
from .registry import FORMATS, Default

Check = Callable[[Any], Any]
FILES = "geometry", "flats", "darks", "like", "truth", "background"
LABELLING = "phase", "threshold", "drop_fragments", "region"  # They act on a finished volume.
# A keyword that is given sets aside those of the settings that say the same in another way.
_REPLACES = {
    "geometry": ("angles", "angle_unit", "sid", "sdd"),
    "angles": ("geometry", "angle_unit"),
    "like": ("size", "spacing", "origin"),
    "threshold": ("phase",),
    "phase": ("threshold",),
}


def _span(value: Any) -> slice:
    try:
        if isinstance(value, slice | range):
            value = (value.start, value.stop) if value.step in (None, 1) else ()
        elif isinstance(value, str):
            value = [int(end) if end.strip() else None for end in value.split(":")]
        start, stop = (None if end is None else end.__index__() for end in value)
    except (TypeError, ValueError, AttributeError):
        raise ValueError("a start and a stop, such as 100:132, with the stop left out") from None
    return slice(start, stop)


def _per_axis(check: Check) -> Check:
    def three(value: Any) -> tuple[Any, ...]:
        if np.size(value) not in (1, 3):
            raise ValueError("1 or 3 numbers, for x, y and z")
        return tuple(map(check, np.resize(value, 3).tolist()))

    return three


def _path_or_value(value: Any) -> Any:
    return Path(value) if isinstance(value, str | os.PathLike) else value


def _progress(value: Any) -> Any:
    if value is not True and not callable(value):
        raise ValueError("True, or a function of the stage and the fraction")
    return value


_CHECKS: dict[str, Check] = {
    **dict.fromkeys(FILES, _path_or_value),
    **dict.fromkeys(["pixel_size", "energy", "distance", "zingers", "delta_beta"], checks.positive),
    **dict.fromkeys(["views", "bin", "slab", "workers"], checks.at_least(1)),
    **dict.fromkeys(["rows", "columns"], _span),
    **dict.fromkeys(["rings", "overwrite", "trust"], checks.one_of(False, True)),
    "angle_unit": checks.one_of("deg", "rad"),
    **dict.fromkeys(["center", "tilt"], checks.finite),
    **dict.fromkeys(["sid", "sdd"], checks.positive),
    "beam_hardening": lambda value: checks.finite_numbers(np.ravel(value).tolist()),
    "size": _per_axis(checks.at_least(1)),
    "spacing": _per_axis(checks.positive),
    "origin": _per_axis(checks.finite),
    "levels": checks.levels,
    "phase": checks.at_least(0),
    "threshold": checks.finite,
    "drop_fragments": fragment_size,
    "region": region_text,
    "calibrate_once": checks.one_of(False, True),
    "set": checks.instance_of(Mapping),  # type: ignore[type-abstract]
    "output": checks.path,
    "format": checks.one_of(*FORMATS),
    "memory": lambda value: in_bytes(value if isinstance(value, str) else checks.positive(value)),
    "progress": _progress,
}


def checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that were given, in a form that is the same for a flag and a Python value."""
    given = {n: v for n, v in keywords.items() if v is not None and v is not False}
    return {name: check_value(name, value, _CHECKS.get(name)) for name, value in given.items()}


def is_unset(name: str, value: Any) -> bool:
    """Whether this is the default of a keyword, which leaves the choice to `settings`."""
    is_empty = name in ("flip", "skip") and isinstance(value, tuple) and not value
    return value is None or value is False or is_empty or isinstance(value, Default)


def check_value(name: str, value: Any, check: Check | None) -> Any:
    try:
        return check(value) if check else value
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"`{name}` must be {error}, not {value!r:.80}.") from None


def set_aside_by(stated: Mapping[str, Any]) -> set[str]:
    return {other for name in stated for other in _REPLACES.get(name, ())}


def taken_by(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the given keywords that are arguments of `function`, in its order."""
    return {name: given[name] for name in inspect.signature(function).parameters if name in given}
