"""Flags that several commands share, and their types."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
UNFINISHED = "unfinished"  # the folder of slabs, within that of a result
COUNT = click.IntRange(min=1)


class Number(click.ParamType):
    """A finite number, above `above` if that is given."""

    name = "number"

    def __init__(self, above: float | None = None) -> None:
        self.above = above

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not math.isfinite(number) or (self.above is not None and number <= self.above):
            wanted = "finite" if self.above is None else f"above {self.above:g}"
            self.fail(f"it must be {wanted}, not {value}.", param, ctx)
        return number


NUMBER, POSITIVE = Number(), Number(above=0)


class Listed(click.ParamType):
    """`count` values with commas between them, or one that stands for all."""

    name = "list"

    def __init__(self, kind: click.ParamType, count: int | None) -> None:
        self.kind, self.count = kind, count

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[Any, ...]:
        parts = value if isinstance(value, tuple) else str(value).split(",")
        values = tuple(self.kind.convert(part, param, ctx) for part in parts)
        if self.count and len(values) not in (1, self.count):
            self.fail(f"give 1 or {self.count} numbers, not {value}.", param, ctx)
        return values * self.count if self.count and len(values) == 1 else values


class Span(click.ParamType):
    name = "A:B"

    def convert(self, value: Any, param: Any, ctx: Any) -> slice:
        if isinstance(value, slice):
            return value
        try:
            start, stop = (int(part) if part.strip() else None for part in value.split(":"))
        except ValueError:
            self.fail(f"write it like 100:132, with the end left out, not {value}.", param, ctx)
        return slice(start, stop)


Decorator = Callable[[Any], Any]


class Group:
    """Flags that go together. It is a decorator, and takes its own values from those of all."""

    def __init__(self, *options: click.Option) -> None:
        self.options = options

    def __call__(self, function: Any) -> Any:
        function.__click_params__ = [
            *getattr(function, "__click_params__", []),
            *self.options[::-1],
        ]
        return function

    def given(self, values: dict[str, Any]) -> dict[str, Any]:
        names = (str(option.name) for option in self.options)
        return {name: values[name] for name in names if values.get(name) is not None}


def flag(names: str, kind: Any, text: str, **more: Any) -> click.Option:
    return click.Option(names.split(), type=kind, help=text, **more)


def switch(name: str, text: str) -> click.Option:
    return click.Option([name], is_flag=True, default=None, help=text)


def output(what: str, metavar: str, **more: Any) -> Decorator:
    return Group(
        flag("-o --output", PATH, what, metavar=metavar, **(more or {"required": True})),
        click.Option(["--overwrite"], is_flag=True, help="Replace earlier results."),
    )


# Named as the arguments of open_scan.
SCAN = Group(
    flag(
        "--geometry",
        PATH,
        "RTK's XML, or poses as CSV or JSON. A float stack is then line integrals.",
        metavar="FILE",
    ),
    flag("--angles", str, "A list of angles, or START:STOP with the end left out.", metavar="FILE"),
    flag("--angle-unit", click.Choice(["deg", "rad"]), "The unit of the angles."),
    flag("--flats", PATH, "Open-beam images: a file, a folder or a quoted pattern."),
    flag("--darks", PATH, "Dark images, likewise."),
    flag("--pixel-size", POSITIVE, "The pixel at the sample, in mm.", metavar="MM"),
    flag("--energy", POSITIVE, "The energy, for --delta-beta.", metavar="KEV"),
    flag("--distance", POSITIVE, "The propagation distance, for --delta-beta.", metavar="MM"),
    flag("--entry", str, "Which scan of a file that holds several.", metavar="NAME"),
)
# Named as the arguments of prepare.
PREPARE = Group(
    flag("--views", COUNT, "Keep N views, evenly spread over the directions.", metavar="N"),
    flag("--rows", Span(), "Keep these rows of the input file."),
    flag("--columns", Span(), "Keep these columns of the input file."),
    flag("--bin", COUNT, "Average N × N pixels.", metavar="N"),
    flag("--center", NUMBER, "The axis's column in the file, from 0. [found]", metavar="COLUMN"),
    flag(
        "--zingers",
        POSITIVE,
        "Remove spikes this far above their neighbours, e.g. 0.2.",
        metavar="T",
    ),
    switch("--rings", "Remove the stripes that become rings."),
    flag("--delta-beta", POSITIVE, "Retrieve the phase by Paganin's method.", metavar="RATIO"),
    flag(
        "--beam-hardening", Listed(NUMBER, None), "Correct p to p + A p² + B p³.", metavar="A[,B]"
    ),
)
GRID = Group(
    flag(
        "--size",
        Listed(COUNT, 3),
        "Voxels along each axis; y is the axis of rotation.",
        metavar="X,Y,Z",
    ),
    flag("--spacing", Listed(POSITIVE, 3), "The voxel size in mm, or three.", metavar="S"),
    flag(
        "--origin", Listed(NUMBER, 3), "The centre of the first voxel. [centred]", metavar="X,Y,Z"
    ),
    flag("--like", PATH, "Take the grid from this volume.", metavar="IMAGE"),
)
MEMORY = flag("--memory", str, "The most to use, like 2GB. [most of what is free]", metavar="SIZE")
SLABS = Group(
    MEMORY,
    flag("--slab", COUNT, "At most N slices a slab, so that a stop loses little.", metavar="N"),
    flag("--workers", COUNT, "Share the slabs, and --memory, among N processes.", metavar="N"),
    flag(
        "--scheduler", str, "Use this Dask cluster. --memory is then a worker's.", metavar="ADDRESS"
    ),
)
BACKGROUND = click.option(
    "--background", type=PATH, metavar="IMAGE", help="For ssu and multigrid: the flawless part."
)
SEED = click.option(
    "--seed", type=click.IntRange(min=0), help="Seeds what is random. [0]", metavar="N"
)
