"""A package that is installed beside fewview."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fewview import filters
from fewview.geometry import ConeBeamGeometry, Grid


def test_a_package_adds_a_method_and_a_reader(tmp_path):
    source = shutil.copytree(Path(__file__).parents[2] / "examples" / "plugin", tmp_path / "source")
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"
    subprocess.run([*pip, tmp_path / "site", source], check=True)

    geometry, bead = ConeBeamGeometry.parallel(8), filters.Ellipsoid((3, 0, -2), 2, 0.5)
    stack = filters.ForwardProjector(
        filters.EllipsoidPhantom(bead, Grid((24, 1, 24))), geometry, Grid((24, 1))
    )
    np.savez(tmp_path / "scan.npz", projections=stack.update().array, angles=geometry.angles)
    command = [
        "reconstruct",
        "scan.npz",
        "-o",
        "out",
        "--method",
        "sparse-admm",
        "--mu",
        "50",
        "--center",
        "11.5",
    ]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run(
        [sys.executable, "-m", "fewview.apps", *command], cwd=tmp_path, env=environment, check=True
    )

    assert json.loads((tmp_path / "out/result.json").read_text())["method"] == "sparse-admm"
    volume = filters.ImageReader(tmp_path / "out/volume.mha").update().array
    assert volume[9:11, 0, 14:16] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("module", "flags"), [("zarr", ["--format", "zarr"]), ("distributed", ["--workers", 2])]
)
def test_a_missing_extra_is_named(fewview, tmp_path, monkeypatch, module, flags):
    np.save(tmp_path / "p.npy", np.ones((8, 2, 12), "f4"))
    monkeypatch.setitem(sys.modules, module, None)
    given = tmp_path / "p.npy", "--angles", "0:180", "--center", 5, "-o", tmp_path / "o", *flags
    assert 'pip install "fewview[cluster]"' in fewview("reconstruct", *given, status=2).err
