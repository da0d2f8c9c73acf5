"""A result's volumes, packed for the viewer."""

import base64
import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fewview.geometry import Grid
from fewview.pipeline import Node
from fewview.pipeline.pictures import grey_range, voxel_at

from .evidence import Evidence
from .excerpts import Excerpt

_FINE = 1_000_000  # Up to so many voxels, the page has room for two bytes of each.
_LABELS = "segmentation", "phases", "errors"


@dataclass(frozen=True)
class Viewer:
    data: dict[str, Any]  # as viewer.js reads it
    still: bytes  # a PNG of the first slice shown, for a browser without scripts
    aspect: float  # its width over its height


def viewer_of(
    images: Mapping[str, Node], evidence: Evidence, piece: int, through: Any = None
) -> Viewer:
    """It opens on the voxel at the point `through`, or in the middle."""
    grid, whole = images["volume"].grid, evidence.excerpts[0]
    overview = whole.read(images["volume"], piece)
    window, start = grey_range(overview), voxel_at(grid, through)
    packed = []
    for n, excerpt in enumerate(evidence.excerpts):
        values = excerpt.read(images["volume"], piece) if n else overview
        layers = {"volume": _attenuation(values, window)}
        if evidence.fdk:
            layers["fdk"] = _attenuation(evidence.fdk[n], window)
        if "probability" in images:
            layers["probability"] = _coded(excerpt.read(images["probability"], piece), 0, 1, 100)
        for name in (name for name in _LABELS if name in images):
            labels = excerpt.read(images[name], piece)
            top = max(int(labels.max()), 1)
            layers[name] = _coded(labels, 0, top, top)
        packed.append(_placed(excerpt) | {"layers": layers})
    data = _described(grid) | {"window": window, "start": start[::-1], "excerpts": packed}
    y = whole.axes[1]
    plane = overview[:, min(start[1] // y.step, len(y) - 1)]
    width, _, depth = np.multiply(grid.size, grid.spacing)
    return Viewer(data, _png(plane, *window), float(width / depth))


def _described(grid: Grid) -> dict[str, Any]:
    origin = (grid.origin @ grid.axes).tolist()
    return {"size": grid.size, "spacing": grid.spacing, "origin": origin}


def _placed(excerpt: Excerpt) -> dict[str, Any]:
    axes = excerpt.axes[::-1]
    first, step = [axis.start for axis in axes], [axis.step for axis in axes]
    return {"size": excerpt.shape[::-1], "first": first, "step": step}


def _attenuation(values: np.ndarray, window: tuple[float, float]) -> dict[str, Any]:
    """A few voxels of metal must not use up the steps, so values far beyond the window are cut."""
    values = np.nan_to_num(values)
    least, most = float(values.min()), float(values.max())
    reach, steps = (8, 2**14 - 1) if values.size <= _FINE else (0.5, 255)
    margin = reach * (window[1] - window[0])
    low, high = np.clip([least, most], window[0] - margin, window[1] + margin).tolist()
    return _coded(values, low, high, steps) | {"cut": [least < low, most > high]}


def _coded(values: np.ndarray, low: float, high: float, steps: int) -> dict[str, Any]:
    """Each value is low + step × its code. The codes are deflated, with x running fastest."""
    step = (high - low) / steps or 1.0
    codes = np.subtract(values, low, dtype=np.float32)
    codes /= step
    np.rint(np.nan_to_num(codes, copy=False), out=codes).clip(0, steps, out=codes)
    raw = codes.astype("u1" if steps < 256 else "<u2").tobytes()
    # Noise has no repeats to search for. Looking for runs alone is quicker, and packs it better.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    text = base64.b64encode(packer.compress(raw) + packer.flush()).decode()
    return {"low": low, "step": step, "steps": steps, "codes": text}


def _png(plane: np.ndarray, low: float, high: float) -> bytes:
    from PIL import Image as Picture

    grey = (np.nan_to_num(plane).clip(low, high) - low) * (255 / (high - low))
    picture, png = Picture.fromarray(grey.astype(np.uint8)), io.BytesIO()
    picture.thumbnail((800, 800))
    picture.save(png, "png")
    return png.getvalue()
