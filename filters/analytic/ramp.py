"""The weighting and ramp filtering of FDK's projections."""

import numpy as np
from scipy import fft

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.threads import in_threads

_BATCH_PIXELS = 1 << 17  # A batch of views and its spectrum stay in cache.


def ramp_filtered(
    projections: np.ndarray,
    geometry: ConeBeamGeometry,
    detector: Grid,
    weights: np.ndarray,
    margins: tuple[int, int],
    hann: float,
    extrapolate: bool,
) -> np.ndarray:
    """The filtered views as memory [view, u, v], with `margins` more columns on the two sides.

    The filter's tails reach beyond the detector, and voxels that leave its view need them.
    """
    views, rows, columns = projections.shape
    lines = layout.floats(projections).reshape(views, columns, rows)
    tail = columns // 4 if extrapolate else 0
    before, width = max(tail, margins[0]), columns + sum(margins)
    length = fft.next_fast_len(2 * (columns + tail + max(margins)), real=True)
    response = (_response(length, hann) / detector.spacing[0]).astype(np.float32)[:, None]
    fade = (np.cos(np.linspace(0, np.pi / 2, tail + 2)[1:-1]) ** 2).astype(np.float32)[:, None]
    result = np.empty((views, width, rows), np.float32)
    batch = max(_BATCH_PIXELS // (length * rows), 1)

    def work(start: int, stop: int) -> None:
        padded = np.zeros((batch, length, rows), np.float32)
        for first in range(start, stop, batch):
            chosen = slice(first, min(first + batch, stop))
            part = padded[: chosen.stop - first]
            inner = part[:, before : before + columns]
            np.multiply(lines[chosen], weights[chosen, :, None].astype(np.float32), out=inner)
            if not geometry.is_parallel:
                inner *= _obliquity(geometry, chosen, detector)
            part[:, before - tail : before] = inner[:, :1] * fade[::-1]
            part[:, before + columns : before + columns + tail] = inner[:, -1:] * fade
            spectrum = fft.rfft(part, axis=1)
            spectrum *= response
            filtered = fft.irfft(spectrum, length, axis=1, overwrite_x=True)
            result[chosen] = filtered[:, before - margins[0] :][:, :width]

    in_threads(work, views, 20 * lines.size)
    return result


def _response(length: int, hann: float) -> np.ndarray:
    """The ramp, sampled in space so that its mean is right (Kak and Slaney 1988, section 3.3)."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    taps[0] = 0.25
    response = fft.rfft(taps).real
    if hann:
        response *= 0.5 + 0.5 * np.cos(np.pi * np.minimum(2 * fft.rfftfreq(length) / hann, 1))
    return response


def _obliquity(geometry: ConeBeamGeometry, views: slice, detector: Grid) -> np.ndarray:
    """sdd times the source's speed across each ray; sid * sdd * cosine without a source offset."""
    g, each = geometry, np.s_[views, None, None]
    sid, sdd, sx, sy = g.sid[each], g.sdd[each], g.source_offset_x[each], g.source_offset_y[each]
    px, py = g.detector_offset_x[each], g.detector_offset_y[each]
    u, v = detector.coordinates(0)[:, None] + px - sx, detector.coordinates(1) + py - sy
    squared = (1 + (u / sdd) ** 2).astype(np.float32) + ((v / sdd) ** 2).astype(np.float32)
    return abs(sid * sdd - sx * u).astype(np.float32) / np.sqrt(squared)
