"""The two systems for free poses, on the scenes of the examples. No weight is given.

python radiographs.py [flaws] [jaw]
"""

import resource
import sys

import numpy as np
from common import ROOT, fastest, header, row, timed

from fewview import filters

sys.path.append(str(ROOT / "examples"))
import dental_radiographs as dental
import flaw_inspection as inspection


def flaws():
    geometry, centres = inspection.POSES.geometry, [flaw.center for flaw in inspection.FLAWS]
    header(
        "Flaws",
        "Draws with both",
        "Worst centre (voxels)",
        "Most active (%)",
        "Seconds",
        "Peak (MB)",
    )
    for title, voxels, settings in (
        ("64³", 64, {}),
        ("64³, the paper's μ, λ = 0", 64, {"sparsity": 0.05 / 64, "smoothness": 0}),
        (
            "64³, the paper's μ and λ",
            64,
            {"sparsity": 0.05 / 64, "smoothness": 0.2 / 16, "edge": 0.01},
        ),
        ("256³", 256, {}),
    ):
        errors, active = [], []
        for seed in range(10):
            given = inspection.radiographs(seed), geometry, inspection.unit_cube(voxels)
            method = filters.SparseMultigrid(*given, **settings)
            method.update()
            active.append(100 * method.estimates["active_voxels"] / voxels**3)
            if len(found := sorted((o.center for o in method.objects), key=lambda c: c[2])) == 2:
                errors.append(voxels * np.linalg.norm(np.subtract(found, centres), axis=1).max())
        seconds = fastest(lambda method=method: method().update(), 2)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
        row(
            title,
            f"{len(errors)} of 10",
            float(max(errors, default="nan")),
            max(active),
            seconds,
            peak,
        )


def jaw():
    potentials = "huber", "charbonnier", "tikhonov"
    header("Jaw, RMSE in 1/m: views", "sirt", "sirt, best iteration", *potentials, "Seconds, huber")
    for views in (4, 8):
        poses = dental.poses(views)
        grid = poses.geometry.common_grid(poses.detector())
        given = dental.radiographs(poses), poses.geometry, grid
        truth = filters.EllipsoidPhantom(dental.JAW, grid, samples=2).update()
        long = filters.SIRT(*given, sigma=0, truth=truth)
        long.update()
        best = min(record["E"] for record in long.history) * np.sqrt(np.mean(truth.array**2))
        runs = [timed(filters.ARTUR(*given, potential=name).update) for name in potentials]
        errors = (filters.rmse(volume, truth) for volume, _ in runs)
        sirt = filters.rmse(filters.SIRT(*given), truth)
        row(views, *(1000 * float(e) for e in (sirt, best, *errors)), runs[0][1])


if __name__ == "__main__":
    for part in sys.argv[1:] or ("flaws", "jaw"):
        globals()[part]()
