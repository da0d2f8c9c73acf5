"""The log that Bruker's NRecon leaves among the slices of a SkyScan volume."""

import re
from pathlib import Path

from fewview.geometry.text import read_text

from ..frames import Frames
from ..scanner_log import ScannerLog
from ..series import files_in
from .volume import Volume, of_slices

# The first of the log's prefixes is that of the projections.
_PREFIX = re.compile(r"Filename Prefix\s*=\s*(.*_rec.*)", re.IGNORECASE)


def logs_in(folder: Path) -> dict[str, Path]:
    """By what the names of their slices begin with, whether or not both were renamed."""
    logs = [file for file in files_in(folder, (".log",)) if "_rec" in file.stem.lower()]
    named = {prefix.strip(): log for log in logs for prefix in _PREFIX.findall(read_text(log))}
    return named | {log.stem: log for log in logs}


def with_log(frames: Frames, path: Path) -> Volume:
    """NRecon numbers its slices from the bottom. Their grey values stay, as CTAn shows them."""
    log = ScannerLog(path)
    pixel = log.positive("Pixel Size (um)", 0, "um") / 1000
    step, width = (
        log.positive("Section to Section Step", 1),
        log.count("Result Image Width (pixels)"),
    )
    doubt = ""
    if width and width != frames.shape[2]:
        doubt = (
            f"{path} is of slices {width} pixels wide, but these have {frames.shape[2]}. "
            "They are taken as cropped, not resized."
        )
    elif step > 1 and log.positive("Undersampling factor", 1) > 1:
        doubt = f"The undersampled slices of {path} are taken as {step * pixel:g} mm apart."
    if not pixel:  # Other programs have logs of such names too.
        return of_slices(frames, None, upwards=None)
    return of_slices(frames, (step * pixel, pixel, pixel), None, True, doubt)
