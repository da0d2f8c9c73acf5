"""Reading and correcting 64 rows from 200 of 3000 views, against reading those bytes raw.

    python benchmarks/reading.py [--folder DIR] [--rows 256] [--repeats 7]

It writes an EDF folder and an NXtomo file of 1 MB a frame (6.3 GB in all), and removes them.
"Raw" is given every file and offset, and reads the projections' rows into one array in one thread.
"Open" is `open_scan` and `prepare`, without the examination; "correct" reads,
and gives line integrals as float32.
Times are medians. Emptying the page cache takes Linux, and a folder that is on a disk.
"""

import argparse
import os
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from fabio.edfimage import EdfImage

from fewview.filters import open_scan, prepare

VIEWS, KEPT_VIEWS, KEPT_ROWS, COLUMNS = 3000, 200, 64, 2048
ROW_BYTES = 2 * COLUMNS

Place = Callable[[int], tuple[str, int]]  # a view's file, and where its pixels start


def exposure(level: int, rows: int) -> np.ndarray:
    return np.random.default_rng(level).poisson(level, (rows, COLUMNS)).astype(np.uint16)


def write_edf(folder: Path, rows: int) -> Place:
    folder.mkdir()
    for name, level in {
        "dark": 100,
        "refHST0000": 30000,
        f"refHST{VIEWS}": 29000,
        "scan0000": 9000,
    }.items():
        EdfImage(exposure(level, rows), {"SRCUR": "200"}).write(str(folder / f"{name}.edf"))
    content = (folder / "scan0000.edf").read_bytes()
    for view in range(1, VIEWS):
        (folder / f"scan{view:04d}.edf").write_bytes(content)
    (folder / "scan.info").write_text(f"TOMO_N= {VIEWS}\nScanRange= 180\nPixelSize= 7.5\n")
    return lambda view: (f"{folder}/scan{view:04d}.edf", len(content) - rows * ROW_BYTES)


def write_nxtomo(path: Path, rows: int) -> Place:
    keys = [2, 1, *[0] * VIEWS, 1]
    frames = {key: exposure(level, rows) for key, level in enumerate((9000, 30000, 100))}
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        data = detector.create_dataset("data", (len(keys), rows, COLUMNS), np.uint16)
        for number, key in enumerate(keys):
            data[number] = frames[key]
        detector["image_key"], detector["x_pixel_size"] = keys, 7.5
        file["entry/sample/rotation_angle"] = np.pad(np.arange(VIEWS) * 180 / VIEWS, (2, 1))
        start = data.id.get_offset()
    return lambda view: (str(path), start + (view + 2) * rows * ROW_BYTES)


def evict(path: Path) -> None:
    for file in path.iterdir() if path.is_dir() else [path]:
        with open(file, "rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(path: Path, place: Place, rows: int, repeats: int) -> None:
    top = (rows - KEPT_ROWS) // 2

    def raw() -> float:
        started = time.perf_counter()
        stack = np.empty((KEPT_VIEWS, KEPT_ROWS * ROW_BYTES), np.uint8)
        for frame, view in zip(stack, range(0, VIEWS, VIEWS // KEPT_VIEWS), strict=True):
            name, start = place(view)
            with open(name, "rb", buffering=0) as file:
                file.seek(start + top * ROW_BYTES)
                file.readinto(frame)
        return time.perf_counter() - started

    def ours() -> tuple[float, float]:
        started = time.perf_counter()
        kept = slice(top, top + KEPT_ROWS)
        ready = prepare(open_scan(path), views=KEPT_VIEWS, rows=kept, center=1020, trust=True)
        opened = time.perf_counter()
        ready.projections.update(release=True)
        return opened - started, time.perf_counter() - opened

    ours()  # loads the kernels
    for cache in ("cold", "warm"):
        runs = []
        for _ in range(repeats):
            times: list[float] = []
            for run in (raw, ours):
                evict(path) if cache == "cold" else run()
                times += np.atleast_1d(run()).tolist()
            runs.append(times)
        bare, opening, correcting = (1000 * statistics.median(t) for t in zip(*runs, strict=True))
        print(
            f"{path.name:8} {cache}: raw {bare:.0f} ms, open {opening:.0f} ms, correct "
            f"{correcting:.0f} ms; ratio {(opening + correcting) / bare:.2f}"
        )
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = 4 * KEPT_VIEWS * KEPT_ROWS * COLUMNS
    print(f"{path.name:8} peak memory: {peak / result:.2f} × the result")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, help="where to write the scans")
    parser.add_argument("--rows", type=int, default=256, help="of the detector")
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    for name, write in (("scan", write_edf), ("scan.nx", write_nxtomo)):
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            place = write(path := Path(folder, name), arguments.rows)
            os.sync()  # Pages that wait to be written cannot be evicted.
            measure(path, place, arguments.rows, arguments.repeats)


if __name__ == "__main__":
    main()
