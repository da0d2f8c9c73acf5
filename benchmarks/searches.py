"""The stochastic searches on the cases of Wang (2016), each beside itself without noise.

python searches.py [levelset] [tv]

A figure is the mean MR of five seeds, each of which draws the scan's noise and the search's. The
weights of the starts are estimated on the first seed's scan; mu is Morozov's, as in the thesis.
"""

import sys
import warnings

import numpy as np
from common import header, row
from thesis_setups import Case, bone_slice

from fewview.geometry import DataWarning

SEEDS = range(5)
WITHOUT_NOISE = {
    "stochastic-levelset": {"strengths": (0, 1e-9)},
    "annealing": {"coldness": 1e9},
    "stochastic-tv": {"variant": "A0"},
}


def cases(kind, views, sigma):
    return [Case(bone_slice(kind), views, sigma, seed, "morozov") for seed in SEEDS]


def cells(name, runs, starts):
    """MR without noise and with it, and in how many seeds that is below both others."""
    quiet, noisy = (
        np.array([case.mr(case.run(name, **given | more)) for case, given in runs])
        for more in (WITHOUT_NOISE[name], {})
    )
    wins = np.sum(noisy < np.minimum(quiet, starts))
    return f"{quiet.mean():.2f}", f"**{noisy.mean():.2f}**, {wins}/{len(runs)}"


def levelset():
    published = {  # the start, the stochastic level set, and annealing
        (15, 3): "2.02, 1.56, 1.9",
        (15, 6.5): "3.05, 2.48, 2.9",
        (10, 3): "3.29, 2.55, 3.1",
        (10, 6.5): "4.46, 3.97, 4.2",
    }
    names = "stochastic-levelset", "annealing"
    header("Table 5.2: views, σ", "Start", "No noise", names[0], "Greedy", names[1], "Published")
    for (views, sigma), figures in published.items():
        runs, starts, weight = [], [], {}
        for case in cases("dense", views, sigma):
            start = case.run("levelset", **weight)
            weight = weight or {"h1_weight": start.estimates["h1_weight"]}
            runs.append((case, weight | {"initial": start.update()}))
            starts.append(case.mr(start))
        found = (cell for name in names for cell in cells(name, runs, starts))
        row(f"dense, {views}, {sigma}", f"{np.mean(starts):.2f}", *found, figures)


def tv():
    """Table 5.4's last column is headed 10 views; figure 5.21 shows that it has 20, at σ 10."""
    published = {  # the start and A4, in tables 5.2, 5.3 and 5.4
        ("dense", 15, 3): "1.73, 1.51",
        ("dense", 15, 6.5): "2.71, 2.48",
        ("dense", 10, 3): "2.41, 2.08",
        ("dense", 10, 6.5): "3.4, 3.12",
        ("dense", 15, 20): "7.18, 5.03",
        ("dense", 15, 30): "9.54, 6.3",
        ("dense", 10, 20): "8.12, 6.16",
        ("dense", 10, 30): "10.18, 7.67",
        ("sparse", 5, 10): "3.05, 2.91",
        ("sparse", 10, 10): "2.39, 2.08",
        ("sparse", 10, 20): "3.14, 2.62",
        ("sparse", 20, 10): "1.96, 1.67",
    }
    header("Bone, views, σ", "Start", "A0", "stochastic-tv", "Published")
    for scan, figures in published.items():
        scans = cases(*scan)
        runs = [(case, {"mu": scans[0].mu}) for case in scans]
        starts = [case.mr(case.run("stochastic-tv", iterations=1, **mu)) for case, mu in runs]
        found = cells("stochastic-tv", runs, starts)
        row(", ".join(map(str, scan)), f"{np.mean(starts):.2f}", *found, figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for part in sys.argv[1:] or ("levelset", "tv"):
        globals()[part]()
