"""The ESRF experiment of Wang (2016, section 6.3), on any scan: few views against all of them.

python examples/esrf_experiment.py SCAN [--views 200 600] [--mu MU]

benchmarks/esrf_scan.py simulates a scan of the thesis's size.
"""

import argparse

import numpy as np

from fewview import filters
from fewview.geometry import InputError


def middle(wanted: int, count: int, centre: float) -> slice:
    """`wanted` of `count` pixels around `centre`, or as many as there are."""
    start = max(min(round(centre + 0.5 - wanted / 2), count - wanted), 0)
    return slice(start, min(start + wanted, count))


def experiment(path: str, counts: list[int], mu: float | None, iterations: int | None) -> None:
    scan = filters.open_scan(path)
    views, height, width = scan.frames.shape
    rows = middle(64, height, (height - 1) / 2)
    center = filters.prepare(scan, rows=rows).center
    crop = {"rows": rows, "columns": middle(1254, width, center), "bin": 2, "center": center}

    full = filters.prepare(scan, **crop)
    truth = filters.FDK(full.projections, full.geometry, full.grid).update(release=True)
    labels = filters.GlobalThreshold(truth).update()
    bone = float(np.median(truth.array[labels.array > 0]))
    print(f"Axis at column {center:.2f}; {full.grid}; bone {bone:.3g} /mm")

    print("method  views       E  MR (%)")
    for count in sorted({min(count, views) for count in counts}):
        few = filters.prepare(scan, views=count, **crop)
        problem = few.projections, few.geometry, full.grid, mu or "held-out"
        solving = {"extend": True, "iterations": iterations}
        for name, method in {
            "TV": filters.TVADMM(*problem, **solving),
            "TVbox": filters.TVBoxADMM(*problem, box=(0, 1.2 * bone), **solving),
        }.items():
            volume = method.detach()
            error = filters.relative_error(volume, truth)
            wrong = filters.misclassification_rate(filters.GlobalThreshold(volume), labels)
            print(f"{name:6} {count:6} {error:7.3f} {wrong:7.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan")
    parser.add_argument("--views", type=int, nargs="+", default=[200, 600])
    parser.add_argument("--mu", type=float, help="the weight of the data; estimated by default")
    parser.add_argument("--iterations", type=int, help="by default, until it has settled")
    given = parser.parse_args()
    try:
        experiment(given.scan, given.views, given.mu, given.iterations)
    except InputError as error:
        parser.exit(2, f"Error: {error}\n")
