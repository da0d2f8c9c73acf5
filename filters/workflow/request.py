"""What the user asked for, as a digest by which an unfinished run is recognised.

It is of the frames as stored and the keywords as given, so no correction or default enters it.
Runs keep it, so what goes into it must never change.
"""

import hashlib

import numpy as np

from fewview.pipeline import Filter

from ..preprocessing.prepare import prepare
from ..slabs.identity import described
from .job import Job
from .keywords import taken_by
from .settings import SHARED

_LAYOUT = "geometry", "line_integrals", "flip_rows", "flip_columns"
_NUMBERS = "angles", "pixel_size", "origin", "energy", "distance", "flat_positions", "flat_beam"


def request_of(job: Job) -> str | None:
    """None if a keyword is a filter, whose output only running it can tell."""
    scan, given = job.scan, job.given
    keywords = taken_by(prepare, given) | {n: given[n] for n in ("method", *SHARED) if n in given}
    keywords |= {f"set {name}": value for name, value in given["set"].items()}
    if any(isinstance(value, Filter) for value in keywords.values()):
        return None
    facts = [getattr(scan, name) for name in _LAYOUT]
    facts += [np.array(getattr(scan, name), float) for name in _NUMBERS]
    for series in (scan.positions, scan.beam):  # Each value of the beam may be read from a file.
        facts.append(
            series is not None and np.array([series[n] for n in job.prepared.views], float)
        )
    if scan.tilt or scan.shifts is not None:
        facts += [scan.tilt, scan.shifts]
    text = described([sorted(keywords.items()), facts, job.grid, job.prepared.views])
    digest, (_, height, width) = hashlib.sha256(text.encode()), scan.frames.shape
    rows = slice(*given.get("rows", slice(None)).indices(height)[:2])
    for frames in filter(None, (scan.frames, scan.flats, scan.dark)):
        kept = job.prepared.views if frames is scan.frames else range(len(frames))
        for frame in frames.read(kept, rows, slice(0, width)):
            digest.update(np.ascontiguousarray(frame, np.float32).data)
    return digest.hexdigest()
