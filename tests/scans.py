"""Small scans on disk, written by ESRF's own libraries where there is one."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from fabio.edfimage import EdfImage

from fewview.filters import Ellipsoid, EllipsoidProjections, open_scan, prepare
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid

BEAM, DARK = 40_000, 100
FORMATS = ("edf", "nxtomo", "data-exchange", "tiff")


def sample(radius, density=0.02):
    """A rod with holes and a dense wire, alike in every slice and without any symmetry."""
    parts = [(0.1, 0.05, 0.8, 1), (0.4, 0.2, 0.2, -1), (-0.3, -0.3, 0.15, -1), (-0.2, 0.4, 0.1, 1)]
    return tuple(
        Ellipsoid((x * radius, 0, z * radius), (r * radius, np.inf, r * radius), sign * density)
        for x, z, r, sign in parts
    )


def views_of(shapes, angles, columns, rows=1, center=None, pixel=1.0):
    """Exact parallel line integrals [view, row from the top, column], each a pixel's mean."""
    offset = 0 if center is None else ((columns - 1) / 2 - center) * pixel
    geometry = ConeBeamGeometry.parallel(angles=angles, detector_offset_x=offset)
    fine = EllipsoidProjections(shapes, geometry, Grid((3 * columns, rows), (pixel / 3, pixel)))
    return fine.update().array[:, ::-1].reshape(-1, rows, columns, 3).mean(axis=3)


def counts_of(integrals, beam=BEAM):
    return np.rint(beam * np.exp(-integrals) + DARK).astype(np.uint16)


def write_edf(path, pixels, **header):
    first, *others = pixels.reshape(-1, *pixels.shape[-2:])
    image = EdfImage(first, {key: str(value) for key, value in header.items()})
    for frame in others:
        image.append_frame(data=frame)
    image.write(str(path))


def write_info(folder, **values):
    lines = (f"{key}= {value}\n" for key, value in values.items())
    (folder / f"{folder.name}.info").write_text("".join(lines), encoding="utf-8")


def nxtomo_of(frames, keys, angles, pixel=1.0):
    """`angles` are the gantry's. The file has the sample's, which count the other way."""
    import pint
    from nxtomo import NXtomo

    units, scan = pint.get_application_registry(), NXtomo()
    scan.instrument.detector.data = frames
    scan.instrument.detector.image_key_control = keys
    scan.sample.rotation_angle = -np.asarray(angles, float) * units.degree
    scan.sample.x_pixel_size = scan.sample.y_pixel_size = pixel * units.millimeter
    return scan


def write(folder, format, counts, angles, pixel=1.0, name="scan"):
    """The path of a scan with a level flat and dark. For EDF the angles are even steps from 0."""
    flat, dark = (np.full(counts.shape[1:], n, counts.dtype) for n in (BEAM + DARK, DARK))
    path = folder / (name + {"nxtomo": ".nx", "data-exchange": ".h5"}.get(format, ""))
    if format == "edf":
        path.mkdir()
        for number, frame in enumerate(counts):
            write_edf(path / f"{name}{number:04d}.edf", frame)
        write_edf(path / "refHST0000.edf", flat)
        write_edf(path / "dark.edf", dark)
        write_info(
            path, TOMO_N=len(counts), ScanRange=angles[1] * len(counts), PixelSize=1000 * pixel
        )
    elif format == "nxtomo":
        frames, keys = np.concatenate([[dark, flat], counts]), [2, 1, *[0] * len(counts)]
        nxtomo_of(frames, keys, [0, 0, *angles], pixel).save(str(path), "entry0000")
    elif format == "data-exchange":
        with h5py.File(path, "w") as file:
            file["exchange/data"], file["exchange/theta"] = counts, angles
            file["exchange/data_white"], file["exchange/data_dark"] = [flat], [dark]
            file["measurement/instrument/detector/actual_pixel_size_x"] = 1000 * pixel
    else:
        path.mkdir()
        frames = {f"p{number}": frame for number, frame in enumerate(counts)}
        for stem, frame in (frames | {"flat": flat, "dark": dark}).items():
            calibration = {"resolution": (1 / pixel, 1 / pixel), "metadata": {"unit": "mm"}}
            tifffile.imwrite(path / f"{stem}.tif", frame, imagej=True, **calibration)
        np.savetxt(path / "angles.txt", angles)
    return path


def random_counts(views=6, rows=5, columns=8):
    return np.random.default_rng(0).integers(5000, 30000, (views, rows, columns), np.uint16)


def stored(frames):
    return np.array([frames.frame(number) for number in range(len(frames))])


def transmission(path, **choices):
    """What the whole correction gives, as [view, row from the top, column]."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no pixel size", DataWarning)
        ready = prepare(open_scan(path), center=0, **choices)
    return np.exp(-ready.projections.update().array[:, ::-1])


def bytes_read(action):
    """How much this process reads when it does `action` again, with its imports behind it."""
    counters = Path("/proc/self/io")
    if not counters.exists():
        pytest.skip("only Linux counts the bytes that are read")
    action()
    before = int(counters.read_text().split()[1])
    action()
    return int(counters.read_text().split()[1]) - before


def write_hdf5(path, items, attributes=None):
    """`items` are datasets by name, or (value, units). A file that is there is added to."""
    with h5py.File(path, "a") as file:
        for name, item in items.items():
            value, units = item if isinstance(item, tuple) else (item, None)
            if name in file:
                del file[name]
            file[name] = value
            if units:
                file[name].attrs["units"] = units
        for name, values in (attributes or {}).items():
            file.require_group(name).attrs.update(values)
    return path


def bliss_sequence(counts, motor, number=1, white=BEAM, **config):
    """The items of a dark, a flat and projections, after the entry `number` that opens them."""
    config = {"detector": ["pco"], "rotation": ["omega_eh1", "omega"]} | config
    items = {f"{number}.1/technique/tomoconfig/{key}": value for key, value in config.items()}
    items[f"{number}.1/technique/optic/sample_pixel_size"] = 50.0, "um"
    level = np.ones((1, *counts.shape[1:]), counts.dtype)
    parts = {"dark images": 0 * level, "flat images 1": white * level, "projections 0 - 9": counts}
    for n, (title, frames) in enumerate(parts.items(), number + 1):
        items |= {f"{n}.1/title": title, f"{n}.1/instrument/pco/data": frames}
        items[f"{n}.1/instrument/positioners/omega"] = 0.0
    return items | {f"{number + 3}.1/measurement/omega_eh1": (motor, "deg")}


def write_laboratory(folder, log, keys, pattern, counts, first=0):
    """Numbered TIFFs, and a log of `keys`. A key in brackets opens a section; None is left out."""
    folder.mkdir(exist_ok=True)
    lines = (k if k[0] == "[" else f"{k}={v}" for k, v in keys.items() if v is not None)
    (folder / log).write_bytes("".join(f"{line}\r\n" for line in lines).encode())
    for number, frame in enumerate(counts, first):
        tifffile.imwrite(folder / pattern.format(number), frame)
    return folder
