"""BV/TV, Tb.Th and Tb.Sp by BoneJ's rules (Dougherty and Kunzelmann 2007), for comparison.

Its balls reach the centres of the other phase inclusively, so they overhang the surface. Voxels at
the rim of all balls then take the mean of their inner neighbours.
"""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from fewview.geometry import InputError
from fewview.pipeline import Image
from fewview.pipeline.runtime.threads import in_threads

from . import ball_kernels
from .distance import distances
from .phases import foreground

NAMES = {"bv_tv": "BV/TV", "tb_th": "Tb.Th (mm)", "tb_sp": "Tb.Sp (mm)"}
_UNEVEN = 1e-3  # of the voxel's sides


def as_bonej(segmentation: Image) -> dict[str, float | None]:
    """By the keys of `NAMES`, of the whole image: BoneJ takes no mask."""
    sides = [s for s, n in zip(segmentation.spacing, segmentation.size, strict=True) if n > 1]
    if sides and max(sides) > (1 + _UNEVEN) * min(sides):
        raise InputError("BoneJ's thickness needs cubic voxels. Resample, or leave out `bonej`.")
    bone, voxel = foreground(segmentation, "The segmentation"), min(sides, default=1)
    if bone.all() or not bone.any():
        return {"bv_tv": float(bone.mean()), "tb_th": None, "tb_sp": None}
    th, sp = (voxel * float(thickness_map(p).mean(where=p, dtype=float)) for p in (bone, ~bone))
    return {"bv_tv": float(bone.mean()), "tb_th": th, "tb_sp": sp}


def thickness_map(phase: np.ndarray) -> np.ndarray:
    """In voxels. It has values a little beyond the phase too."""
    steps = np.ones(3)
    squares = np.rint(distances(phase, steps) ** 2).astype(np.uint32)
    centres = np.ascontiguousarray(np.argwhere(_needed(squares)))
    values, canvas = squares[*centres.T], np.zeros_like(squares)
    radii = np.sqrt(values + 0.5).astype(np.float32)  # `paint` draws open balls.
    paint = partial(ball_kernels.paint, canvas, steps, (centres, radii, values))
    in_threads(paint, len(canvas), cost=100 * len(centres))
    thickness = 2 * np.sqrt(canvas, dtype=np.float32)
    inner = ndimage.minimum_filter(canvas > 0, 3, mode="nearest")
    total, share = (
        ndimage.uniform_filter(part, 3, np.float32, mode="constant")
        for part in (thickness * inner, inner.astype(np.float32))
    )
    return np.divide(total, share, out=thickness, where=~inner & (share > 0.5 / 27))


def _needed(squares: np.ndarray) -> np.ndarray:
    """The voxels whose ball lies within no neighbour's. `squares` are the radii, squared."""
    needed, away = squares > 0, abs(np.indices((3, 3, 3)) - 1).sum(axis=0)
    for axes, reach in enumerate(_reaches(int(squares.max())), 1):
        largest = ndimage.maximum_filter(squares, footprint=away == axes, mode="constant")
        needed &= largest < reach[squares]
    return needed


def _reaches(most: int) -> np.ndarray:
    """[n - 1, r²]: the squared distance of a ball's furthest voxel from a step along n axes."""
    reaches = np.zeros((3, most + 1), np.uint32)
    for a in range(math.isqrt(most) + 1):
        b, c = np.tril_indices(a + 1)  # By symmetry, a ≥ b ≥ c will do.
        within = (square := a * a + b * b + c * c) <= most
        for axes, along in enumerate(np.cumsum([np.full_like(b, a), b, c], axis=0), 1):
            further = (square + 2 * along + axes).astype(np.uint32)
            np.maximum.at(reaches[axes - 1], square[within], further[within])
    return np.maximum.accumulate(reaches, axis=1)
