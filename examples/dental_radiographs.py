"""A piece of jaw from a few radiographs in free poses, after Moreno, Bloch, Dutreuil and Deval.

Run: python dental_radiographs.py [FOLDER]. It writes the volume and a picture of the set-up.
"""

import sys
from pathlib import Path

import numpy as np

from fewview import filters
from fewview.geometry import Poses

JAW = filters.jaw(length=32)


def poses(views, pixel_size=0.6):
    """A sensor behind the jaw, turned by up to 60° to either side and 25° up or down."""
    turns, tilts = np.radians([np.linspace(-60, 60, views), 25 * (-1) ** np.arange(views)])
    normal = np.column_stack(
        [np.sin(turns) * np.cos(tilts), np.sin(tilts), np.cos(turns) * np.cos(tilts)]
    )
    down = normal * normal[:, 1:2] - (0, 1, 0)
    size = (round(36 / pixel_size),) * 2
    return Poses.of(center=-18 * normal, normal=normal, down=down, pixel_size=pixel_size, size=size)


def radiographs(poses, seed=0):
    exact = filters.EllipsoidProjections(JAW, poses.geometry, poses.detector())
    return filters.PoissonNoise(exact, photons=2000, seed=seed).update()


if __name__ == "__main__":
    folder, six = Path(sys.argv[1] if sys.argv[1:] else "."), poses(6, pixel_size=1.0)
    grid = six.geometry.common_grid(six.detector())
    six.geometry.draw(six.detector(), grid).savefig(folder / "setup.png")

    artur = filters.ARTUR(radiographs(six), six.geometry, grid, potential="huber")
    filters.write_image(artur, folder / "jaw.mha")
    truth = filters.EllipsoidPhantom(JAW, grid, samples=2)
    print(f"RMSE {filters.rmse(artur, truth):.4f} per mm, with {artur.estimates}")
