"""Varied scans of bone in marrow through a faulty scanner, each with its truth.

python realistic.py [N ...]    lists their strengths, and the MR of a tuned TVbox
"""

import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
from common import bone, header, row
from scipy import ndimage

from fewview.filters import Crop, TrabecularPhantom, TVBoxADMM
from fewview.filters.simulation import sample
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid
from fewview.pipeline import Image

CASES = 40  # The methods were developed on the first half. The second is kept for judging them.
BONES = "roi_0", "roi_2", "roi_3", "lhdl", "shrew", "phantom"
VIEWS = 12, 16, 20, 24, 32, 40, 48
GRID = Grid((96, 16, 96), 0.03)
BEYOND = 4  # slices of the sample above and below the grid, as a real one goes on
ENERGY = 26.0  # keV
# About those of data/bone-scans. Each is absent from a fifth of the scans, or up to 1.7 times this.
STRENGTHS = {"mineral": 0.08, "wobble": 0.5, "delta_beta": 450, "drift": 0.04, "blur": 0.8}
STRENGTHS |= {"halo_fraction": 0.08, "gain_error": 0.009}


class Case(NamedTuple):
    """The sample is taller than `grid`, so in a cone beam a method needs `extend`.

    `truth` has the labels 0 and 1. Of `strengths`, a scan's file would state the energy and the
    distance; `density` is the bone's mean attenuation per mm, and `marrow` a fraction of it.
    """

    name: str
    projections: Image
    geometry: ConeBeamGeometry
    grid: Grid
    truth: Image
    strengths: dict[str, float]


def fine_bone(name, grid, random):
    """A piece from a random place, enlarged so that its trabeculae span a few voxels of `GRID`."""
    if name == "phantom":
        fraction, pores = random.uniform(0.15, 0.3), random.uniform(0.4, 0.7)
        seed = random.integers(1000)
        return TrabecularPhantom(grid, fraction=fraction, pore_size=pores, seed=seed).update()
    volume = ndimage.gaussian_filter(bone(name), 0.5, output=np.float32)
    step = 1.0 if name == "lhdl" else random.uniform(0.5, 0.58)
    corner = random.uniform(0, np.subtract(volume.shape, step * np.array(grid.shape) + 1))
    return Image(
        ndimage.affine_transform(volume, [step] * 3, corner, grid.shape, order=1) > 0.5, grid=grid
    )


def case(n):
    """The n-th scan, from 0."""
    if n not in range(CASES):
        raise ValueError(f"The cases are 0 to {CASES - 1}, not {n}.")
    random, name, views = np.random.default_rng([2016, n]), BONES[n % 6], VIEWS[3 * n % 7]
    drawn = {
        key: usual * random.uniform(0.2, 1.7) * (random.random() > 0.2)
        for key, usual in STRENGTHS.items()
    }
    drawn |= {"density": random.uniform(0.3, 0.5), "marrow": random.uniform(0.08, 0.35)}
    drawn |= {"photons": 10_000 * 3 ** random.uniform(-1, 1), "halo_width": random.uniform(4, 10)}
    drawn |= {"bandwidth": random.uniform(0.1, 0.2) * (n % 5 == 2), "energy": ENERGY}
    if n % 4 == n // 4 % 4:  # a quarter, of various bones
        sid, magnification = random.uniform(15, 40), random.uniform(3, 8)
        # An odd count, or opposite views would nearly repeat each other.
        geometry = ConeBeamGeometry.circular(
            views - 1 + 2 * (views == 12), sid, sid * magnification
        )
        drawn["distance"], rows = sid * (magnification - 1), GRID.size[1] + 2
    else:
        geometry, drawn["distance"], rows = ConeBeamGeometry.parallel(views), 500.0, GRID.size[1]

    tall = Grid(np.add(GRID.size, (0, 2 * BEYOND, 0)), GRID.spacing)
    fine = sample.core(fine_bone(name, sample.finer(tall), random))
    effects = dict(drawn)
    made = sample.embedded(fine, *map(effects.pop, ("density", "marrow", "mineral")), seed=n)
    # Rows are cropped afterwards, so that light and shifts come in from beyond them.
    detector = Grid((108, rows + 4), GRID.spacing[0] * geometry.magnification)
    stack = Crop(sample.scanned(made, geometry, detector, seed=n, **effects), np.s_[:, 2:-2])
    truth = Image(sample.coarsened(fine, tall).array[:, BEYOND:-BEYOND], grid=GRID)
    return Case(name, stack.update(), geometry, GRID, truth, drawn)


def tuned_tvbox(scan):
    """The least MR of TVbox in percent, with mu, top and threshold tuned against the truth."""
    level, true = scan.strengths["density"], scan.truth.array > 0
    cuts = level * np.arange(0.25, 1, 0.02)
    errors = {}

    def error(place):
        if place not in errors:
            mu, top = 1000 * 2.0 ** place[0], level * 1.15 ** place[1]
            tvbox = TVBoxADMM(scan.projections, scan.geometry, scan.grid, mu, (0, top))
            volume = tvbox(extend=not scan.geometry.is_parallel).update().array
            errors[place] = min(100 * np.mean((volume > cut) != true) for cut in cuts)
        return errors[place]

    # Downhill on a lattice, which unlike a fixed sweep cannot end at its edge.
    best, last = (0, 0), None
    while best != last:
        last = best
        best = min([last, *itertools.product(*((k - 1, k, k + 1) for k in last))], key=error)
    return errors[best]


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    shown = "marrow", *STRENGTHS, "bandwidth", "photons"
    header("Case", "Bone", "Views", "Beam", "Bone in the grid", *shown, "Tuned TVbox (%)")
    for n in map(int, sys.argv[1:] or range(CASES)):
        scan = case(n)
        beam = "parallel" if scan.geometry.is_parallel else "cone"
        facts = scan.name, len(scan.geometry), beam, scan.truth.array.mean()
        row(n, *facts, *(scan.strengths[key] for key in shown), tuned_tvbox(scan))
