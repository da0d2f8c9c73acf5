"""Scans of a rod with unequal holes, from exact chords. Nothing of fewview makes them."""

import numpy as np

COLUMNS, PIXEL, MU, BEAM, DARK = 72, 0.05, 0.5, 3000, 90
SID, SDD = 10.0, 30.0
CONE = {"sid": SID, "sdd": SDD, "pixel_size": PIXEL * SDD / SID}
# The centre (x, y, z) and the radius in mm, and how many times as tall as wide each is.
ROD = (0.06, 0.0, -0.04), 1.35, 1e6
HOLES = [
    ((0.6, 0.2, 0.3), 0.42, 3.0),
    ((-0.5, -0.3, 0.55), 0.3, 2.0),
    ((-0.6, 0.4, -0.5), 0.26, 4.0),
    ((0.3, -0.1, -0.8), 0.2, 5.0),
]


def turn(views, arc=180.0):
    return arc * np.arange(views) / views


def integrals(angles, rows=8, cone=False, shift=0.0, tilt=0.0, columns=COLUMNS):
    """[view, row from the top, column] at gantry angles. The axis is `shift` columns to the right
    of the middle, and its top leans to the right by `tilt` degrees."""
    down, right = np.ogrid[(1 - rows) / 2 : rows / 2, (1 - columns) / 2 : columns / 2]
    upright = PIXEL * (right - shift - 1j * down) * np.exp(1j * np.radians(tilt))
    sin, cos = (f(np.radians(angles))[:, None, None] for f in (np.sin, np.cos))
    point = np.stack(np.broadcast_arrays(upright.real * cos, upright.imag, -upright.real * sin), -1)
    source = np.stack([sin, 0 * sin, cos], -1)
    ray = point - SID * source if cone else np.broadcast_to(source, point.shape)
    ray = ray / np.linalg.norm(ray, axis=-1, keepdims=True)

    def chord(centre, radius, tall):
        start, step = (point - centre) / (1, tall, 1), ray / (1, tall, 1)
        speed = np.linalg.norm(step, axis=-1)
        miss = np.linalg.norm(np.cross(start, step), axis=-1) / speed
        return 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0)) / speed

    return MU * (chord(*ROD) - sum(chord(*hole) for hole in HOLES))


def truth(grid):
    """The rod on a grid, [z, y, x]."""
    z, y, x = np.ix_(*(grid.coordinates(axis) for axis in (2, 1, 0)))

    def inside(centre, radius, tall):
        return (x - centre[0]) ** 2 + ((y - centre[1]) / tall) ** 2 + (
            z - centre[2]
        ) ** 2 < radius**2

    return inside(*ROD) & ~np.any([inside(*hole) for hole in HOLES], axis=0)


def exposed(lines, beam=1.0, seed=0):
    """The counts, and the flats and darks as keywords. `beam` scales the light of the views."""
    random = np.random.default_rng(seed)
    light = BEAM * (1 + 0.08 * np.cos(np.arange(lines.shape[2]) / 9)) * np.ones(lines.shape[1:])
    shares = beam * np.exp(-lines), np.ones((8, 1, 1)), np.zeros((4, 1, 1))
    photons = (random.poisson(light * share) for share in shares)
    counts, flats, darks = ((n + random.poisson(DARK, n.shape)).astype("u2") for n in photons)
    return counts, {"flats": flats, "darks": darks}
