"""One run of TVbox in a process of its own, by whichever fewview is first on the path.

python tvbox_run.py FOLDER. The folder holds the case, and gets the volume and run.json.
"""

import json
import sys
import threading
import time
from pathlib import Path

import psutil

from fewview.filters import ImageReader, TVBoxADMM, write_image
from fewview.geometry import ConeBeamGeometry, Grid

folder = Path(sys.argv[1])
case = json.loads((folder / "case.json").read_text())
projections = ImageReader(folder / "projections.mha").detach()
geometry, grid = ConeBeamGeometry.read(folder / "geometry.xml"), Grid(**case["grid"])
solver = TVBoxADMM(projections, geometry, grid, **case["settings"])
thin = Grid((16, grid.size[1], 16), grid.spacing)
solver(grid=thin, mu=1.0, box=(0, 1), iterations=1).update()  # compiles the kernels

process, done = psutil.Process(), threading.Event()
levels = [process.memory_info().rss]


def watch():
    while not done.wait(0.005):
        levels.append(process.memory_info().rss)


threading.Thread(target=watch, daemon=True).start()
started, cpu = time.perf_counter(), time.process_time()
volume = solver.update()
run = {"seconds": time.perf_counter() - started, "iterations": len(solver.history)}
run["cpu"] = time.process_time() - cpu
done.set()
run |= {"peak": max(levels) - levels[0] + projections.array.nbytes, "threshold": solver.threshold}
write_image(volume, folder / "volume.mha")
(folder / "run.json").write_text(json.dumps(run))
