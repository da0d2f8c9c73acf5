"""Scans as TIFF series, with flats and darks beside them."""

import re
from collections import defaultdict
from pathlib import Path

from fewview.geometry import InputError

from ..formats.tiff import ENDINGS, TiffFrames
from ..scan import Scan
from ..series import expand, files_in, places_in_series, report_missing, split_number

_FLAT = re.compile(r"(.*[\W_])?(flat|white|ref)s?(field)?([\W_\d].*)?", re.IGNORECASE)
_DARK = re.compile(r"(.*[\W_])?darks?(field)?([\W_\d].*)?", re.IGNORECASE)


def read(path: Path, **_: object) -> Scan | None:
    """`path` is a stack, a pattern, a folder, or the folder above one of projections."""
    is_folder = path.is_dir()
    if not (is_folder or path.name.lower().endswith(ENDINGS)):
        return None
    if not (files := _files_below(path) if is_folder else expand(path, ENDINGS)):
        return None
    flats, darks, others = [], [], defaultdict(list)
    for file in files:
        names = (file.stem,) if file.parent == path else (file.stem, file.parent.name)
        if is_folder and any(map(_DARK.fullmatch, names)):
            darks.append(file)
        elif is_folder and any(map(_FLAT.fullmatch, names)):
            flats.append(file)
        else:
            others[file.parent, split_number(file)[0].lower()].append(file)
    series = [members for members in others.values() if len(members) > 1] or list(others.values())
    if len(series) != 1:
        found = ", ".join(members[0].name for members in series[:8]) or "only flats and darks"
        raise InputError(
            f"{path} must hold one series of projections, and holds {found}. "
            f"Choose with a pattern in quotes, such as '{path}/proj_*.tif'."
        )
    frames = TiffFrames(series[0])
    places = places_in_series(series[0]) if len(frames) == len(series[0]) else None
    if places is not None:
        report_missing(path, places, places[-1] + 1)
    steps = frames.spacing()
    return Scan(
        path,
        "TIFF",
        frames,
        pixel_size=(steps[2], steps[1]) if steps else None,
        flats=TiffFrames(flats) if flats else None,
        dark=TiffFrames(darks) if darks else None,
        places=places,
        planned_views=None if places is None else int(places[-1]) + 1,
        unoriented=True,
    )


def _files_below(folder: Path) -> list[Path]:
    """The folder's TIFFs; unless they include projections, those of its folders too."""
    files = files_in(folder, ENDINGS)
    inner = [below for below in files_in(folder, ("",)) if below.is_dir()]
    if not all(_is_flat_or_dark(file.stem) for file in files):
        inner = [below for below in inner if _is_flat_or_dark(below.name)]
    return files + [file for below in inner for file in files_in(below, ENDINGS)]


def _is_flat_or_dark(name: str) -> bool:
    return bool(_FLAT.fullmatch(name) or _DARK.fullmatch(name))
