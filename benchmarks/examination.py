"""What the examination of a scan costs, and how well it finds a cone beam's geometry.

    python benchmarks/examination.py [--folder DIR] [cost] [reading] [cone]

"cost" is its time over that of the whole default run. "reading" writes scans of 20 GB into the
folder, one at a time, and counts the bytes that `fewview check` reads of each. "cone" simulates
bone in marrow on a grid twice as fine, through a faulty scanner with a misplaced axis.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import psutil
from common import DATA, header, row, timed
from realistic import BONES, fine_bone

import fewview
from fewview import filters
from fewview.apps.main import run
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image

FAULTS = {"photons": 5000, "blur": 0.8, "halo_fraction": 0.06, "gain_error": 0.008, "drift": 0.03}


def cost(_):
    header("Scan", "Examination (s)", "Default run (s)", "Ratio")
    bone = {"pixel_size": 0.03, "center": 71.5}
    for path, given in [
        ("bone-scans/thin-dry-24.h5", bone),
        ("bone-scans/dense-all-40.h5", bone),
        ("htc2022/htc2022_ta_full.mat", {"views": 30, "bin": 2}),
    ]:
        scan = filters.open_scan(DATA / path, pixel_size=given.get("pixel_size"))
        choices = {name: value for name, value in given.items() if name != "pixel_size"}
        filters.prepare(scan, **choices)
        examined, trusted = (
            timed(lambda: filters.prepare(scan, trust=trust, **choices))[1]  # noqa: B023
            for trust in (False, True)
        )
        whole = timed(lambda: fewview.reconstruct(scan, **choices))[1]  # noqa: B023
        extra = examined - trusted
        row(Path(path).stem, f"{extra:.2f}", f"{whole:.1f}", f"{extra / whole:.3f}")


def write_large(path, compressed, views=2400, side=2048):
    """Two rods that stand off the axis. The frames of a compressed file are its chunks."""
    u, random = np.arange(side) - side / 2 - 20, np.random.default_rng(0)
    noise = random.integers(0, 400, (side + views, side), np.uint16)
    storage = {"chunks": (1, side, side), **hdf5plugin.Bitshuffle()} if compressed else {}
    with h5py.File(path, "w") as file:
        file["exchange/theta"] = angles = np.arange(views) * 180 / views
        for name, level in ("white", 20100), ("dark", 100):
            frames = level + np.array([noise[n : n + side] for n in range(20)])
            file.create_dataset(f"exchange/data_{name}", data=frames, **storage)
        data = file.create_dataset("exchange/data", (views, side, side), np.uint16, **storage)
        for n, angle in enumerate(np.radians(angles)):
            rods = (600, 100 * np.cos(angle)), (150, 400 * np.sin(angle))
            lines = sum(np.sqrt(np.maximum(r**2 - (u - at) ** 2, 0)) for r, at in rods) / 600
            data[n] = (100 + 20000 * np.exp(-lines)).astype(np.uint16) + noise[n : n + side]


def reading(folder):
    header("Storage", "File (GB)", "Read (%)", "Seconds")
    for compressed in (False, True):
        with tempfile.TemporaryDirectory(dir=folder) as place:
            write_large(path := Path(place, "scan.h5"), compressed)
            command = ["check", str(path), "-o", f"{place}/out", "--pixel-size", "0.002"]
            before = psutil.Process().io_counters().read_chars
            seconds = timed(lambda: run(command))[1]  # noqa: B023
            read, size = psutil.Process().io_counters().read_chars - before, path.stat().st_size
            name = "compressed" if compressed else "plain"
            row(name, f"{size / 1e9:.1f}", f"{100 * read / size:.2f}", f"{seconds:.1f}")


def cone(_, cases=24):
    fine, errors = Grid((196, 160, 196), 0.02), []
    z, _, x = np.ogrid[-97.5:98, :1, -97.5:98]
    for n in range(cases):
        random = np.random.default_rng([1965, n])
        views, arc = (30, 31, 45, 90)[n % 4], (360, 360, 210)[n % 3]
        sid, tilt, shift = 8 * 15 ** random.random(), *random.uniform([-2, -6], [2, 6])
        bone = fine_bone(BONES[n % 6], fine, random).array
        core = np.hypot(x - random.uniform(0, 6), z) < 90
        volume = Image(((0.35 * bone + 0.05) * core).astype("f4"), grid=fine)
        placed = {"in_plane_angle": tilt, "detector_offset_x": -0.12 * shift}
        true = ConeBeamGeometry.circular(views, sid, 3 * sid, arc=arc * (-1) ** (n // 2), **placed)
        lines = filters.ForwardProjector(volume, true, Grid((256, 112), 0.06))
        seen = filters.SimulatedScanner(lines, true, binning=2, wobble=0.2, seed=n, **FAULTS)
        scan = filters.open_scan(seen.update(), angles=f"0:{arc}", sid=sid, sdd=3 * sid)
        ready = filters.prepare(scan)
        wrong = not np.allclose(ready.geometry.angles, true.angles[list(ready.views)])
        errors.append((abs(ready.center - 63.5 - shift), abs(ready.scan.tilt - tilt), wrong))
    axis, tilt, wrong = np.transpose(errors)
    header("Scans", "Axis: median, worst (pixels)", "Tilt: median, worst (°)", "Wrong directions")
    row(cases, *(f"{np.median(e):.2f}, {e.max():.2f}" for e in (axis, tilt)), int(wrong.sum()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cost", "reading", "cone"])
    parser.add_argument("--folder")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        globals()[part](arguments.folder)
