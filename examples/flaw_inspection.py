"""Two small flaws, one behind the other, from seven very noisy radiographs from nearly one side.

This is the experiment of Soussen and Idier (2008), section V. Run: python flaw_inspection.py
"""

import numpy as np

from fewview.filters import Ellipsoid, EllipsoidProjections, GaussianNoise, SparseMultigrid
from fewview.geometry import Grid, Poses

FLAWS = [Ellipsoid((0.5, 0.5, 0.5), 0.031), Ellipsoid((0.5, 0.5, 0.69), 0.031)]
SOURCES = [
    (0.5, 0.5),
    (0.5, -3.25),
    (-2.75, -1.38),
    (-2.75, 2.38),
    (0.5, 4.25),
    (3.75, 2.38),
    (3.75, -1.38),
]
POSES = Poses.of(
    source=[(x, y, -13) for x, y in SOURCES],
    corner=(1.11, -0.3, 1),
    normal=(0, 0, -1),
    down=(0, 1, 0),
    pixel_size=1.41 / 128,
    size=(128, 128),
)


def radiographs(seed=0):
    """Exact projections, with noise of ten times their variance (-10 dB)."""
    exact = EllipsoidProjections(FLAWS, POSES.geometry, POSES.detector()).update()
    return GaussianNoise(exact, np.sqrt(10 * exact.array.var()), seed=seed).update()


def unit_cube(voxels=64):
    return Grid(voxels, spacing=1 / voxels, origin=0.5 / voxels)


if __name__ == "__main__":
    method = SparseMultigrid(radiographs(), POSES.geometry, unit_cube())
    method.update()
    print(method.estimates)
    for flaw in method.objects:
        print(f"at {np.round(flaw.center, 3)}: volume {flaw.volume:.2g}, mean {flaw.mean:.2f}")
