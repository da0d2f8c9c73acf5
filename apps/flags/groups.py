"""The flags that several commands share. Each is named as a keyword of `fewview.reconstruct`."""

from typing import Any

import click

from fewview.filters.workflow.registry import DEFAULT_METHOD, METHODS

from .help import (
    CORRECTION,
    DESCRIPTION,
    MAIN,
    RESOURCES,
    SEGMENTATION,
    SELECTION,
    TUNING,
    VOLUME,
    under,
)
from .kinds import (
    COUNT,
    NUMBER,
    PATH,
    POSITIVE,
    Decorator,
    Listed,
    assignments,
    flag,
    group,
    one_if_equal,
    switch,
)


def output(value: str, text: str, **more: Any) -> Decorator:
    place = flag(f"-o --output {value}", PATH, text, **(more or {"required": True}))
    return group(place, switch("--overwrite", "Replace earlier results."))


INPUT = click.argument("source", metavar="INPUT", type=PATH)
JSON = switch("--json", "Print JSON.")
SEED = flag("--seed N", click.IntRange(min=0), "Seeds what is random. [0]")
SCAN = under(
    DESCRIPTION,
    flag("--geometry FILE", PATH, "RTK's XML, or poses. A float stack is then line integrals."),
    flag("--angles FILE", str, "A list of angles, or START:STOP with the end left out."),
    flag("--angle-unit", click.Choice(["deg", "rad"]), "The unit of the angles."),
    flag("--flats", PATH, "Open-beam images: a file, FILE.h5::/path, a folder or a pattern."),
    flag("--darks", PATH, "Dark images, likewise."),
    flag(
        "--pixel-size MM",
        POSITIVE,
        "The pixel at the sample; in a cone beam, at the detector.",
        heading=MAIN,
    ),
    flag("--sid MM", POSITIVE, "A cone beam's distance from the source to the axis."),
    flag("--sdd MM", POSITIVE, "Its distance from the source to the detector."),
    flag("--direction", click.Choice(["cw", "ccw"]), "How the sample turned, seen from above."),
    flag("--flip WHAT", str, "rows, columns, or diagonal to exchange them. Commas join several."),
    flag("--tilt DEGREES", NUMBER, "How far the top of the axis leans to the right. [found]"),
    flag("--energy KEV", POSITIVE, "The energy, for --delta-beta."),
    flag("--distance MM", POSITIVE, "The propagation distance, for --delta-beta."),
    flag("--entry NAME", str, "Which scan of a file that holds several."),
)
VIEWS = flag("--views N", COUNT, "Keep N views, evenly spread over the directions.", heading=MAIN)
WINDOW = under(
    SELECTION,
    flag("--rows A:B", str, "Keep these rows of the input file.", heading=MAIN),
    flag("--columns A:B", str, "Keep these columns of the input file."),
)
PIXELS = group(WINDOW, flag("--bin N", COUNT, "Average N × N pixels.", heading=MAIN))
SKIP = flag("--skip LIST", str, "Leave out these views, from 0, like 5,6,20:30.", heading=SELECTION)
CENTER = flag(
    "--center COLUMN", NUMBER, "The axis's column in the file, from 0. [found]", heading=MAIN
)
CORRECTIONS = under(
    CORRECTION,
    SKIP,
    PIXELS,
    CENTER,
    flag("--zingers T", POSITIVE, "Remove spikes this far above their neighbours, e.g. 0.2."),
    switch("--rings", "Remove the stripes that become rings."),
    flag("--delta-beta RATIO", POSITIVE, "Retrieve the phase by Paganin's method."),
    flag("--beam-hardening A[,B]", Listed(NUMBER), "Correct p to p + A p² + B p³."),
    switch("--trust", "Do not check the scan against its data."),
    SCAN,
)
GRID = under(
    VOLUME,
    flag("--size X,Y,Z", Listed(COUNT, 3), "Voxels along each axis; y is the axis of rotation."),
    flag("--spacing S", Listed(POSITIVE, 3), "The voxel size in mm, or three."),
    flag("--origin X,Y,Z", Listed(NUMBER, 3), "The centre of the first voxel. [centred]"),
    flag("--like IMAGE", PATH, "Take the grid from this volume."),
)
MEMORY = flag(
    "--memory SIZE", str, "The most to use, like 2GB. [most of what is free]", heading=RESOURCES
)
BACKGROUND = flag(
    "--background IMAGE", PATH, "For ssu and multigrid: the flawless part.", heading=TUNING
)
METHOD = flag(
    "--method NAME",
    click.Choice(list(METHODS)),
    f"{', '.join(METHODS)}. See 'fewview methods'.",
    default=DEFAULT_METHOD,
)
PHASE = flag(
    "--phase N",
    click.IntRange(min=0),
    "Segment this phase; 0 is the least dense. [auto: densest]",
    heading=SEGMENTATION,
)
SETTINGS = under(
    TUNING,
    flag("--levels A B ...", Listed(NUMBER), "The phases' attenuation per mm. [found]"),
    flag("--sigma S", POSITIVE, "The noise on the line integrals. [found]"),
    flag(
        "--width MM",
        Listed(POSITIVE, 3),
        "How smooth the field is, in mm, or three. [found]",
        callback=one_if_equal,
    ),
    flag("--scanner TERMS", str, "Its faults: auto, ideal, or like blur=0.8,rings=off. [found]"),
    flag(
        "--mu MU", str, "TV's data weight, or a rule: [held-out], held-out-best, morozov, l-curve"
    ),
    flag("--box LOW HIGH", float, "The least and most attenuation per mm. [found]", nargs=2),
    flag("--potential", str, "For artur: huber, charbonnier, hyperbolic or tikhonov. [huber]"),
    flag("--smoothness", NUMBER, "The weight λ of artur, ssu and multigrid. [found]"),
    flag("--sparsity", NUMBER, "The weight μ of ssu and multigrid, on the finest grid. [found]"),
    flag("--beta", POSITIVE, "ADMM's penalty, which only sets the speed. [adapts]"),
    flag("--iterations N", COUNT, "Stop after N iterations at the latest."),
    flag("--tolerance", POSITIVE, "Stop at this relative change. [TV: 3e-3]"),
    flag("--hann", POSITIVE, "FDK's Hann window ends at this fraction of the Nyquist frequency."),
    SEED,
    flag(
        "--set NAME=VALUE",
        str,
        "Any parameter that 'fewview methods NAME' lists. May be repeated.",
        multiple=True,
        callback=assignments,
    ),
)
