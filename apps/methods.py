"""How the flags of a method become a filter, and its result labels."""

from collections.abc import Sequence
from typing import Any

from fewview.filters import MultiThreshold, Reconstruction
from fewview.filters.segmentation.threshold import midpoints, two_means
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.errors import InputError, warn
from fewview.pipeline import Node, Parameter
from fewview.pipeline.parameter import REQUIRED
from fewview.pipeline.streaming import PIECE, sample

from .registry import METHODS


def settable(kind: Any) -> dict[str, Parameter[Any]]:
    """The parameters that text can give: not inputs, filters or the geometry."""
    parts = *kind._input_names, "geometry", "grid", "solver", "shrink", "noise", "learnt"
    plain = {
        n: f for n, f in kind._fields.items() if f.default is REQUIRED or not callable(f.default)
    }
    return {name: field for name, field in plain.items() if name not in parts}


def settings_for(names: Sequence[str], given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each method, those of the given settings that it has."""
    fields = {name: settable(METHODS[name].load()) for name in names}
    found = {name: {n: v for n, v in given.items() if n in fields[name]} for name in names}
    for name in names:
        if "levels" in given and "levels" not in fields[name] and "box" in fields[name]:
            found[name].setdefault("box", (given["levels"][0], given["levels"][-1]))
    for unused in sorted(given.keys() - {"seed", "set", "levels"}.union(*fields.values())):
        warn(f"--method {' or '.join(names)} has no use for --{unused}.")
    for text in given.get("set", ()):
        target, equals, value = text.partition("=")
        method, _, parameter = target.strip().rpartition(".")
        parameter = parameter.replace("-", "_")
        takers = [n for n in names if method in ("", n) and parameter in fields[n]]
        if not (equals and takers):
            known = "; ".join(f"{name} has {', '.join(fields[name])}" for name in names)
            raise InputError(
                f"--set {text} must be NAME=VALUE, with a method's parameter: {known}."
            )
        for name in takers:
            found[name][parameter] = _value(value.strip(), fields[name][parameter].default)
    return found


def _value(text: str, default: Any) -> Any:
    if isinstance(default, bool):
        if text.lower() not in ("yes", "true", "on", "1", "no", "false", "off", "0"):
            raise InputError(f"--set needs yes or no here, not '{text}'.")
        return text.lower() in ("yes", "true", "on", "1")
    try:
        numbers = tuple(map(float, text.split(",")))
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


def build(
    method: str, projections: Node, geometry: ConeBeamGeometry, grid: Grid, **settings: Any
) -> Reconstruction:
    kind = METHODS[method].load()
    for name, field in settable(kind).items():
        if field.default is REQUIRED and name not in settings:
            raise InputError(f"--method {method} needs --set {name}=VALUE.")
    if "extend" in kind._fields:  # Real samples seldom stop at the grid.
        settings = {"extend": True} | settings
    return kind(projections, geometry, grid, **settings)


def segment(volume: Node, thresholds: tuple[float, ...] | None, levels: Any) -> MultiThreshold:
    """Midway between the levels if they are known, else in two where the histogram parts."""
    known = midpoints(levels) if levels else thresholds
    return MultiThreshold(volume, known or (two_means(sample(volume, PIECE).array),))
