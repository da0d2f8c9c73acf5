"""The experiments of Wang (2016), each figure beside the published one.

python thesis.py [disk] [small] [large] [views] [head] [levels]
                 [defaults]

As in the thesis, the levels and the noise are known, except in `defaults`. Weights come from the
data, by each method's default rule; chapter 5 starts from Morozov's mu, as the thesis does.
"""

import sys
import warnings
from functools import cache, cached_property

import numpy as np
from common import bone, bone_case, header, row, timed
from scipy import ndimage

from fewview import filters
from fewview.filters.methods.discrete import DiscreteReconstruction
from fewview.filters.workflow.registry import METHODS
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid
from fewview.pipeline import Image

THESIS = [
    n for n in METHODS if n not in ("artur", "regularised-sirt", "multigrid", "ssu", "art-sirt")
]


@cache
def image(name, size=256):
    """The disk, or the middle slice of a bone volume enlarged to the thesis's size."""
    if name == "disk":
        return filters.EllipsoidPhantom(filters.disk(size / 3), Grid((size, 1, size))).update()
    volume = bone({"sparse": "lhdl", "dense": "roi_1"}[name])
    plane = ndimage.gaussian_filter(np.float32(volume[4:196, volume.shape[1] // 2, 4:196]), 0.5)
    return Image(np.float32(ndimage.zoom(plane, size / 192, order=1) > 0.5))


class Case:
    def __init__(self, truth, views, sigma, seed=0, rule="held-out"):
        cone = isinstance(views, ConeBeamGeometry)
        geometry = views if cone else ConeBeamGeometry.parallel(views)
        rays = {128: 185, 256: 367, 512: 729}[truth.size[0]]
        clean = filters.ForwardProjector(
            truth, geometry, Grid((256, 256), 2) if cone else Grid((rays, 1))
        )
        self.given = filters.GaussianNoise(clean, sigma, seed=seed).update(), geometry, truth.grid
        self.truth, self.sigma, self.seed, self.rule = truth, sigma, seed, rule
        self.levels = tuple(np.unique(truth.array).tolist())

    @cached_property
    def mu(self):
        box = 0, self.levels[-1]
        return filters.EstimateMu(*self.given, box=box, sigma=self.sigma, rule=self.rule).update()

    def run(self, name, **settings):
        kind = METHODS[name].load()
        known = {"levels": self.levels, "box": (0, self.levels[-1]), "sigma": self.sigma}
        known |= {"seed": self.seed} | (
            {"mu": self.mu} if "mu" in kind._fields and name != "tv" else {}
        )
        known |= {"tolerance": 5e-4} if name in ("tv", "tvbox") else {}
        method = kind(
            *self.given, **{n: v for n, v in known.items() if n in kind._fields} | settings
        )
        method.update()
        return method

    def mr(self, method):
        cuts = (0.5, 1.3)[: len(self.levels) - 1]  # the thesis's
        return filters.misclassification_rate(filters.MultiThreshold(method, cuts), self.truth)

    def cell(self, name, published, share=1):
        method = self.run(name)
        error = filters.relative_error(method, self.truth)
        return f"**{share * self.mr(method):.2f}** ({published}); E {error:.3f}"


def table(title, names, size, published):
    header(title, "Views", "σ", *names)
    for (kind, views, sigma), figures in published.items():
        case = Case(image(kind, size), views, sigma)
        row(kind, views, f"{sigma}", *map(case.cell, names, figures))


def disk():
    published = {
        ("disk", 20, 8.55): (0.15, 0.14, 0.29, 0.19),
        ("disk", 20, 12.83): (0.18, 0.18, 0.43, 0.2),
        ("disk", 20, 25.65): (0.42, 0.43, 1.13, 0.79),
        ("disk", 50, 8.55): (0.093, 0.095, 0.2, 0.11),
        ("disk", 50, 12.83): (0.14, 0.14, 0.31, 0.22),
        ("disk", 50, 25.65): (0.27, 0.32, 0.66, 0.57),
    }
    table("Tables 4.4, 4.9", ("tv", "tvbox", "levelset", "pcls"), 256, published)


def small():
    published = {
        ("sparse", 20, 6.57): (2.11, 1.95, 2.71, 2.32, 3.44),
        ("sparse", 20, 9.85): (2.82, 2.69, 2.71, 2.99, 3.33),
        ("sparse", 20, 19.71): (4.9, 4.63, 2.7, 4.63, 6.23),
        ("sparse", 50, 6.57): (1.01, 1.03, 1.5, 1.68, 1.11),
        ("sparse", 50, 9.85): (1.58, 1.55, 1.5, 2.05, 1.69),
        ("sparse", 50, 19.71): (2.58, 2.56, 1.42, 3.05, 2.8),
    }
    table("Tables 4.5, 4.10", ("tv", "tvbox", "dart", "levelset", "pcls"), 256, published)


def large():
    published = {
        ("sparse", 20, 3): (2.33, 0.55, 2.86, 1.27, 1.22),
        ("sparse", 20, 6): (2.35, 0.97, 2.82, 1.6, 2.26),
        ("dense", 20, 3): (5.61, 1.64, 7.8, 3.09, 2.71),
        ("dense", 20, 6): (5.59, 2.63, 7.93, 3.81, 4.85),
    }
    table("Tables 4.6, 4.11", ("tv", "tvbox", "dart", "levelset", "pcls"), 512, published)


def views():
    published = {
        ("sparse", 50, 3): (1.75, 0.27, 6.65),
        ("sparse", 100, 3): (1.72, 0.23, 1.27),
        ("sparse", 200, 3): (1.68, 0.13, 0.16),
        ("dense", 50, 3): (2.71, 0.61, 9.73),
        ("dense", 100, 3): (2.4, 0.34, 2.14),
        ("dense", 200, 3): (2.32, 0.18, 0.33),
        ("sparse", 50, 6): (1.72, 0.57, 19.58),
        ("sparse", 100, 6): (1.71, 0.43, 10.83),
        ("sparse", 200, 6): (1.64, 0.32, 3.77),
        ("dense", 50, 6): (2.78, 1.16, 20.95),
        ("dense", 100, 6): (2.46, 0.82, 11.65),
        ("dense", 200, 6): (2.38, 0.62, 4.17),
    }
    table("Tables 4.7, 4.8", ("tv", "tvbox", "fdk"), 512, published)
    published = {("sparse", 300, 6): [1.55], ("sparse", 500, 6): [0.37]}
    published |= {("dense", 300, 6): [2.76], ("dense", 500, 6): [0.62]}
    table("Table 4.8", ["fdk"], 512, published)


def head():
    """Only the middle 128³ of the 256³ voxels, which hold the phantom, are solved for."""
    published = {6: (0.21, 0.12, 0.08), 11: (0.2, 0.19, 0.11), 23: (0.84, 0.78, 0.6)}
    phantom = filters.EllipsoidPhantom(filters.shepp_logan(), Grid(128, 2.0))
    skull = Image(np.float32(phantom.update().array > 1.5), 2.0)
    header("Table 6.1: σ", "10 views", "15 views", "20 views")
    for sigma, figures in published.items():
        scans = (ConeBeamGeometry.circular(views, 1000, 1536) for views in (10, 15, 20))
        row(
            sigma,
            *(
                Case(skull, g, sigma).cell("tvbox", f, 1 / 8)
                for g, f in zip(scans, figures, strict=True)
            ),
        )


def levels():
    published = {
        (20, 3): (3.39, 1.73, 19.16),
        (30, 3): (2.88, 1.4, 13.47),
        (50, 3): (2.84, 1.31, 6.13),
        (20, 6.5): (6.98, 2.87, 34.64),
        (30, 6.5): (5.16, 2.89, 29.46),
        (50, 6.5): (3.58, 1.9, 23.13),
    }
    phantom = filters.EllipsoidPhantom(filters.shepp_logan(64), Grid((128, 1, 128))).update()
    names = "multilevel", "tv", "fdk"
    header("Table 7.1: views", "σ", *names, "tv, best mu")
    for (views, sigma), figures in published.items():
        case = Case(Image(np.round(phantom.array)), views, sigma)
        weights = np.array([0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4]) / sigma**2
        best = min(case.mr(case.run("tv", mu=mu)) for mu in weights)
        row(views, f"{sigma}", *map(case.cell, names, figures), f"{best:.2f}")


def defaults(names=THESIS):
    """Nothing is given. The discrete methods' estimates are made once, and timed into each."""
    disk = Case(image("disk"), 20, 12.83)
    slab, *scan = bone_case("roi_1", 20, 3.0)
    cases = (disk.truth, disk.given), (slab, (*scan, slab.grid))

    @cache
    def estimates(given):
        levels, first = timed(filters.EstimateLevels(*given, count=2).update)
        mu, second = timed(filters.EstimateMu(*given, box=levels).update)
        return {"levels": (levels, first), "mu": (mu, second)}

    header("Method", "Disk: MR (%)", "Seconds", "Bone slab: MR (%)", "Seconds")
    for name in names:
        cells, kind = [], METHODS[name].load()
        for truth, given in cases:
            shared = estimates(given) if issubclass(kind, DiscreteReconstruction) else {}
            shared = {key: found for key, found in shared.items() if key in kind._fields}
            solver = kind(*given, **{key: value for key, (value, _) in shared.items()})
            volume, seconds = timed(solver.update)
            labels = filters.GlobalThreshold(volume, solver.threshold)
            cells += [
                filters.misclassification_rate(labels, truth),
                seconds + sum(t for _, t in shared.values()),
            ]
        row(name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    parts = disk, small, large, views, head, levels, defaults
    for part in sys.argv[1:] or [part.__name__ for part in parts]:
        globals()[part]()
