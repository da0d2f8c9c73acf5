"""How steadily the progress bar moves in default runs, and how right its time left is.

python progress.py [NAME ...]

The clock is the process's CPU time, so run it with NUMBA_NUM_THREADS=1. For a first run, set
NUMBA_CACHE_DIR to an empty folder.
"""

import io
import itertools
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout

from common import DATA, header, row

from fewview.apps.main import run
from fewview.filters.progress import display
from fewview.pipeline.runtime.work import Meter

BONE = "--pixel-size 0.03 --size 128,16,128 --center 71.5"
RUNS = {
    "ideal": f"bone-scans/thin-dry-24.h5 {BONE}",
    "faulty": f"bone-scans/thick-all-12.h5 {BONE}",
    "demo": None,
    "disc": "htc2022/htc2022_ta_full.mat --views 30 --bin 2",
    "tooth": "aps-tooth/tooth.h5 --views 40 --bin 2",
}


def trace_of(name):
    """The time, the whole percent and the time left, at each change of the command's bar."""
    trace = []

    def note(meter):
        trace.append((time.process_time(), display.percent_of(meter), display.time_left(meter)))

    @contextmanager
    def recording():
        with display.metered(meter := Meter(note, time.process_time)):
            note(meter)
            yield
        trace.append((time.process_time(), 100, 0))

    display.showing_progress = recording
    words = ["demo"]
    if RUNS[name]:
        file, *flags = RUNS[name].split()
        words = ["reconstruct", str(DATA / file), *flags]
    said = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(said), redirect_stderr(said):
        assert run([*words, "-o", folder]) == 0, said.getvalue()
    return trace


def figures(trace):
    start, end = trace[0][0], trace[-1][0]
    moves = [next(same)[0] for _, same in itertools.groupby(trace, lambda entry: entry[1])]
    still = max(later - earlier for earlier, later in itertools.pairwise(moves))
    by_time = next(entry for entry in trace if entry[0] >= (start + end) / 2)
    by_bar = next(entry for entry in trace if entry[1] >= 50)
    ratios = (left and left / (end - now) for now, _, left in (by_time, by_bar))
    return end - start, 100 * still / (end - start), by_time[1], *ratios


if __name__ == "__main__":
    if len(names := sys.argv[1:] or list(RUNS)) == 1:
        row(names[0], *figures(trace_of(names[0])))
    else:
        half = "Bar at half time (%)", "Time left, said over true: at half time", "At 50%"
        header("Run", "Time (s)", "Longest standstill (%)", *half)
        for name in names:  # Each loads its own libraries, as the command does.
            sys.stdout.flush()
            subprocess.run([sys.executable, __file__, name], check=True)
