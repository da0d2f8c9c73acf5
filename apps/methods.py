"""The flags of the methods, and how they become a filter."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from .options import COUNT, NUMBER, POSITIVE, Group, Listed, flag
from .registry import DEFAULT, METHODS

if TYPE_CHECKING:
    from fewview.filters import MultiThreshold
    from fewview.filters.reconstruction.base import Reconstruction
    from fewview.geometry import ConeBeamGeometry, Grid
    from fewview.pipeline import Node, Parameter


class Weight(click.ParamType):
    name = "weight"

    def convert(self, value: Any, param: Any, ctx: Any) -> float | str:
        from fewview.filters.reconstruction.tv import RULES

        if value not in RULES and str(value)[:1].isalpha() and value not in ("nan", "inf"):
            self.fail(f"give a number or one of {', '.join(RULES)}, not {value}.", param, ctx)
        return value if value in RULES else POSITIVE.convert(value, param, ctx)


class TakesLevels(click.Command):
    """Lets --levels take all the numbers that follow it, which click's options cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--levels"] and re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", word):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _levels(context: Any, parameter: Any, levels: tuple[float, ...] | None) -> Any:
    if levels and (len(levels) < 2 or sorted(set(levels)) != list(levels)):
        raise click.BadParameter("give two or more rising numbers, such as 0 0.5.")
    return levels


def _box(context: Any, parameter: Any, box: tuple[float, float] | None) -> Any:
    if box and not box[0] < box[1]:
        raise click.BadParameter(f"LOW must be below HIGH, not {box[0]:g} and {box[1]:g}.")
    return box


METHOD = click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    default=DEFAULT,
    metavar="NAME",
    help=f"{', '.join(METHODS)}. See 'fewview methods'. [{DEFAULT}]",
)
# Named as the parameters of the filters.
SETTINGS = Group(
    flag(
        "--levels",
        Listed(NUMBER, None),
        "The phases' attenuation per mm. [found]",
        metavar="A B ...",
        callback=_levels,
    ),
    flag("--sigma", POSITIVE, "The noise on the line integrals. [found]", metavar="S"),
    flag("--width", POSITIVE, "How smooth the field is, in mm. [found]", metavar="MM"),
    flag(
        "--mu",
        Weight(),
        "The weight of the data against TV, or a rule: [held-out], held-out-best, morozov, l-curve",
        metavar="MU",
    ),
    flag(
        "--box",
        float,
        "The least and most attenuation per mm. [found]",
        nargs=2,
        metavar="LOW HIGH",
        callback=_box,
    ),
    flag("--potential", str, "For artur: huber, charbonnier, hyperbolic or tikhonov. [huber]"),
    flag("--smoothness", NUMBER, "The weight λ of artur, ssu and multigrid. [found]"),
    flag("--sparsity", NUMBER, "The weight μ of ssu and multigrid, on the finest grid. [found]"),
    flag("--beta", POSITIVE, "ADMM's penalty, which only sets the speed. [adapts]"),
    flag("--iterations", COUNT, "Stop after N iterations at the latest.", metavar="N"),
    flag("--tolerance", POSITIVE, "Stop at this relative change. [TV: 1e-4]"),
    flag("--hann", POSITIVE, "FDK's Hann window ends at this share of the Nyquist frequency."),
    flag("--seed", click.IntRange(min=0), "Seeds what is random. [0]", metavar="N"),
    flag(
        "--set",
        str,
        "Any parameter that 'fewview methods NAME' lists. May be repeated.",
        metavar="NAME=VALUE",
        multiple=True,
    ),
)


def settable(kind: Any) -> dict[str, Parameter[Any]]:
    """The parameters that text can give: not inputs, filters or the geometry."""
    from fewview.pipeline.parameter import REQUIRED

    parts = *kind._input_names, "geometry", "grid", "solver", "shrink", "noise", "learnt"
    plain = {
        n: f for n, f in kind._fields.items() if f.default is REQUIRED or not callable(f.default)
    }
    return {name: field for name, field in plain.items() if name not in parts}


def settings_for(names: Sequence[str], given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each method, those of the given settings that it has."""
    from fewview.geometry.errors import InputError, warn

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
    from fewview.geometry import InputError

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
    from fewview.geometry import InputError
    from fewview.pipeline.parameter import REQUIRED

    kind = METHODS[method].load()
    for name, field in settable(kind).items():
        if field.default is REQUIRED and name not in settings:
            raise InputError(f"--method {method} needs --set {name}=VALUE.")
    if "extend" in kind._fields:  # Real samples seldom stop at the grid.
        settings = {"extend": True} | settings
    return kind(projections, geometry, grid, **settings)


def segment(volume: Node, thresholds: tuple[float, ...] | None, levels: Any) -> MultiThreshold:
    """Midway between the levels if they are known, else in two where the histogram parts."""
    from fewview.filters import MultiThreshold
    from fewview.filters.segmentation.threshold import midpoints, two_means
    from fewview.pipeline.streaming import PIECE, sample

    known = midpoints(levels) if levels else thresholds
    return MultiThreshold(volume, known or (two_means(sample(volume, PIECE).array),))
