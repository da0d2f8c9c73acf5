"""The flags that choose a method and set its parameters."""

import re
from typing import Any

import click

from .options import COUNT, NUMBER, POSITIVE, Group, Listed, flag
from .registry import DEFAULT, METHODS


class Weight(click.ParamType):
    name = "weight"

    def convert(self, value: Any, param: Any, ctx: Any) -> float | str:
        from fewview.filters.methods.tv import RULES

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
