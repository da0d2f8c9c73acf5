"""Slabs against one piece, and the memory and time of large runs by the command line.

python slabs.py [seams] [tall] [wide]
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
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid
from fewview.pipeline import Image

# A child inherits its parent's peak, so a small process stands between.
WATCH = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def seams():
    truth = Image(np.float32(bone("roi_1")[4:196, 76:124, 4:196]))
    geometry = ConeBeamGeometry.parallel(20)
    stack = filters.GaussianNoise(
        filters.ForwardProjector(truth, geometry, Grid((275, 48))), 3
    ).update()
    header("192 × 48 × 192", "One piece, MR (%)", "4 slabs", "Change", "At the seams", "Elsewhere")
    for kind in (filters.TVBoxADMM, filters.AutoReconstruction):
        method = kind(stack, geometry, truth.grid)
        with tempfile.TemporaryDirectory() as folder:
            result = filters.reconstruct_in_slabs(method, folder, slices=12)
            parts = result.volume.update().array > result.thresholds[0]
        whole = method.update().array > method.threshold
        one, four = (100 * np.mean(v != (truth.array > 0), axis=(0, 2)) for v in (whole, parts))
        seam = np.isin(np.arange(48), [start - n for start, _ in result.slabs[1:] for n in (0, 1)])
        changes = (
            f"{four[at].mean() / one[at].mean() - 1:+.1%}" for at in (slice(None), seam, ~seam)
        )
        row(kind.__name__, one.mean(), four.mean(), *changes)


def measured(folder, width, rows, views, memory, iterations):
    """Seconds, peak resident bytes and result.json of a run on mirrored bone in a cylinder."""
    tiled = np.pad(bone("roi_1")[:, 84:116], [(0, width), (0, 0), (0, width)], "reflect")
    tiled = tiled[:width, :, :width]
    z, _, x = np.ogrid[-1 : 1 : width * 1j, :1, -1 : 1 : width * 1j]
    volume, geometry = Image(tiled & (np.hypot(x, z) < 0.9)), ConeBeamGeometry.parallel(views)
    clean = filters.ForwardProjector(volume, geometry, Grid((width, 32))).update().array
    stack = filters.GaussianNoise(np.pad(clean, [(0, 0), (0, rows - 32), (0, 0)], "symmetric"), 10)
    filters.write_image(stack, folder / "p.mha")
    geometry.write(folder / "g.xml")
    del tiled, volume, clean, stack
    flags = f"--method tvbox --mu 0.01 --box 0 1 --iterations {iterations} --memory {memory}"
    command = f"reconstruct p.mha --geometry g.xml -o out --overwrite {flags}".split()
    line = [sys.executable, "-c", WATCH, sys.executable, "-m", "fewview.apps", *command]
    peak, seconds = timed(lambda: subprocess.check_output(line, cwd=folder))
    return seconds, 1024 * int(peak), json.loads((folder / "out/result.json").read_text())


def sizes(*cases):
    """Few iterations will do: the peak comes early, and each costs about the same."""
    header("Volume", "Views", "--memory", "Iterations", "Slabs", "Peak (GB)", "Seconds")
    for width, rows, views, memory, iterations in cases:
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak, result = measured(Path(folder), width, rows, views, memory, iterations)
        row(
            f"{width} × {rows} × {width}",
            views,
            memory,
            iterations,
            len(result["slabs"] or [0]),
            peak / 1e9,
            seconds,
        )


def tall():
    sizes((627, 32, 200, "2GB", 8), (627, 320, 200, "2GB", 8))


def wide():
    sizes((1974, 96, 100, "12GB", 3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for part in sys.argv[1:] or ("seams", "tall", "wide"):
        globals()[part]()
