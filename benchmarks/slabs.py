"""Slabs against one piece, and the memory and time of large runs by the command line.

python slabs.py [seams] [tall] [cone[=WIDTH]] [field[=WIDTH]] [whole[=WIDTH]]
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import bone, header, row, timed

from fewview import filters
from fewview.filters.slabs.plan import Planner
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid
from fewview.pipeline import Image

# A child inherits its parent's peak, so a small process stands between.
WATCH = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


# The call that the command makes, with a note of how long its estimates take.
STAGED = """import sys, time, fewview
starts = {}
fewview.reconstruct("p.mha", geometry="g.xml", output="out", method="tvbox", memory="12GB",
    slab=int(sys.argv[1]), progress=lambda stage, _: starts.setdefault(stage, time.perf_counter()))
open("estimates.txt", "w").write(str(starts["slabs"] - starts["estimating"]))"""


def cone_of(views, width, half_angle, tilt=0):
    """The top and the bottom of a cube are at that angle from the source, in degrees."""
    sid = width / 2 / np.tan(np.radians(half_angle))
    return ConeBeamGeometry.circular(views, sid, 2 * sid, in_plane_angle=tilt)


def cylinder(width, slices):
    """Mirrored bone."""
    block = bone("roi_1")[:width, max(100 - slices // 2, 0) :][:, :slices, :width]
    missing = np.subtract((width, slices, width), block.shape)
    z, _, x = np.ogrid[-1 : 1 : width * 1j, :1, -1 : 1 : width * 1j]
    return Image(np.pad(block, [(0, n) for n in missing], "reflect") & (np.hypot(x, z) < 0.9))


def compare(title, truth, geometry, detector, sigma, slices):
    """Both have the same estimates. The seams are the slices on both sides of each cut."""
    stack = filters.GaussianNoise(
        filters.ForwardProjector(truth, geometry, detector), sigma
    ).update()
    for kind in (filters.TVBoxADMM, filters.AutoReconstruction):
        method = kind(stack, geometry, truth.grid)
        with tempfile.TemporaryDirectory() as folder:
            result = filters.reconstruct_in_slabs(method, folder, slices=slices)
            parts = result.volume.update().array
            method = method(**json.loads(Path(folder, "run.json").read_text())["settings"])
        whole = method.update().array
        wrong = [(v > result.thresholds[0]) != (truth.array > 0) for v in (whole, parts)]
        one, many = (100 * np.mean(voxels, axis=(0, 2)) for voxels in wrong)
        cuts = [start - n for start, _ in result.slabs[1:] for n in (0, 1)]
        seam = np.isin(np.arange(len(one)), cuts)
        changes = (f"{many[at].mean() / one[at].mean() - 1:+.1%}" for at in (seam, ~seam))
        apart = (float(np.sqrt(np.mean((parts - whole)[:, at] ** 2))) for at in (seam, ~seam))
        row(title, kind.__name__, len(result.slabs), one.mean(), many.mean(), *changes, *apart)


def seams():
    errors = "One piece, MR (%)", "In slabs", "Change at the seams", "Elsewhere"
    header("Scan", "Method", "Slabs", *errors, "RMS difference at the seams", "Elsewhere")
    truth = Image(np.float32(bone("roi_1")[4:196, 76:124, 4:196]))
    compare(
        "192 × 48 × 192, parallel", truth, ConeBeamGeometry.parallel(20), Grid((275, 48)), 3, 12
    )
    for title, angle, tilt in (("±10°", 10, 0), ("±20°", 20, 0), ("±20°, tilted by 2°", 20, 2)):
        geometry = cone_of(16, 96, angle, tilt)
        compare(f"96³, {title}", cylinder(96, 96), geometry, Grid((104, 96), 2), 1.5, 12)


def write_parallel(folder, width, rows, views):
    geometry = ConeBeamGeometry.parallel(views)
    clean = (
        filters.ForwardProjector(cylinder(width, 32), geometry, Grid((width, 32))).update().array
    )
    stack = filters.GaussianNoise(np.pad(clean, [(0, 0), (0, rows - 32), (0, 0)], "symmetric"), 10)
    filters.write_image(stack, folder / "p.mha")
    geometry.write(folder / "g.xml")


def measured(folder, *arguments):
    """Seconds, peak resident bytes and result.json of a run of Python."""
    line = [sys.executable, "-c", WATCH, sys.executable, *arguments]
    peak, seconds = timed(lambda: subprocess.check_output(line, cwd=folder))
    return seconds, 1024 * int(peak), json.loads((folder / "out/result.json").read_text())


def command(folder, flags):
    words = f"-m fewview.apps reconstruct p.mha --geometry g.xml -o out --overwrite {flags}"
    seconds, peak, result = measured(folder, *words.split())
    return len(result["slabs"] or [0]), peak / 1e9, seconds


def tall(folder):
    header("Volume, 200 views, --memory 2GB", "Slabs", "Peak (GB)", "Seconds")
    for rows in (32, 320):
        write_parallel(folder, 627, rows, 200)
        flags = "--method tvbox --mu 0.01 --box 0 1 --memory 2GB"
        row(f"627 × {rows} × 627", *command(folder, flags))


def within_memory(folder, width, *cases):
    """The volume is a third of the memory. Few iterations will do, as the peak comes early."""
    memory = f"{3 * 4 * width**3 / 1e6:.0f}MB"
    header(f"{width}³, --memory {memory}", "Views", "Method", "Slabs", "Peak (GB)", "Seconds")
    for angle, views, method in cases:
        geometry, detector = cone_of(views, width, angle), Grid((width, width), 2)
        clean = filters.ForwardProjector(cylinder(width, width), geometry, detector)
        filters.write_image(filters.GaussianNoise(clean, 1), folder / "p.mha")
        geometry.write(folder / "g.xml")
        row(f"±{angle}°", views, method, *command(folder, f"--method {method} --memory {memory}"))


def cone(folder, width=400):
    tvbox = "tvbox --iterations 2"
    within_memory(folder, width, (20, 12, tvbox), (10, 12, tvbox), (20, 200, "fdk"))


def field(folder, width=400):
    within_memory(folder, width, (10, 12, "auto --iterations 8"))


def whole(folder, width=1974):
    """The estimates are made once. All else is taken to grow with the slices that are solved."""
    rows, views = 96, 200
    write_parallel(folder, width, rows, views)
    seconds, peak, result = measured(folder, "-c", STAGED, str(rows))
    estimates = float((folder / "estimates.txt").read_text())
    stack, grid = filters.Constant(Grid((width, 1100, views))), Grid((width, 1100, width))
    tv = filters.TVBoxADMM(stack, ConeBeamGeometry.parallel(views), grid, mu=1, box=(0, 1))
    solved = sum(np.ptp(slab.solved) for slab in Planner(tv, grid).slabs(12 * 10**9))
    hours = (estimates + (seconds - estimates) * solved / rows) / 3600
    here = "Converged", "Iterations", "Peak (GB)", "Seconds", "Of them, estimates"
    header("200 views, --memory 12GB", *here, "Slices solved for 1100", "Hours for those")
    run = result["converged"], result["iterations"], peak / 1e9, seconds, estimates
    row(f"{width} × {rows} × {width}", *run, solved, hours)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for part in sys.argv[1:] or ("seams", "tall", "cone", "field", "whole"):
        name, *width = part.split("=")
        with tempfile.TemporaryDirectory() as scratch:
            seams() if name == "seams" else globals()[name](Path(scratch), *map(int, width))
