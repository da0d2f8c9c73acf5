"""From a binary bone to a sample as it is scanned: uneven mineral, in marrow, in a tube, in air."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image, Node

from ..projection.projectors import ForwardProjector
from .scanner import SimulatedScanner

FINER = 2  # how many times finer than the reconstruction a scan is simulated
_ROUNDING = 1.0  # fine voxels; enough to take the steps off a surface, and to keep thin plates
_CORE = 0.86  # of the grid's width, which leaves room for the tube and some air
_GAP, _WALL = 1.02, 1.1  # the tube's inner and outer radius, over the bone's
_PLASTIC = 0.11  # the tube's attenuation over the bone's, as for acrylic near 25 keV
# δ follows the density, so marrow, resin and plastic all refract about half as much as bone.
_SOFT_REFRACTION = 0.55
_PACKET = 10.0  # fine voxels over which mineral varies: a few trabeculae's thickness
_YOUNG = 1.5  # fine voxels of new bone at a surface, which holds less mineral
_SURFACE_LOSS = 4  # of `mineral`, for each fraction of a voxel's surroundings that is not bone
_LEAST_MINERAL = 0.1  # of the mean


@dataclass(frozen=True)
class Sample:
    """`refraction` is the attenuation of as much bone as would delay the wave alike."""

    attenuation: Node
    refraction: Node | None = None


def finer(grid: Grid, axes: tuple[int, ...] = (0, 1, 2)) -> Grid:
    """The same space in smaller voxels or pixels. A single slice or row stays one."""
    split = [axis in axes and (axis, count) != (1, 1) for axis, count in enumerate(grid.size)]
    factors = np.where(split, FINER, 1)
    origin = grid.points((1 / factors - 1) / 2)
    return Grid(grid.size * factors, grid.spacing / factors, origin, grid.direction)


def in_thinner_slices(volume: Image) -> Image:
    """The same values, a slice for each fine row. The outer rows would otherwise see part air."""
    grid = finer(volume.grid, axes=(1,))
    return Image(volume.array.repeat(grid.size[1] // volume.size[1], axis=1), grid=grid)


def refined(bone: Image) -> Image:
    """A binary bone on the finer grid, with rounded surfaces and the same volume."""
    grid = finer(bone.grid)
    blocks = bone.array > 0
    for axis, count in enumerate(grid.shape):
        blocks = blocks.repeat(count // bone.shape[axis], axis)
    smooth = ndimage.gaussian_filter(blocks, _ROUNDING, output=np.float32)
    return Image(smooth >= np.quantile(smooth, 1 - blocks.mean()), grid=grid)


def averaged(fine: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean of the fine voxels within each voxel of `grid`."""
    z, y, x = grid.shape
    return fine.reshape(z, FINER, y, -1, x, FINER).mean(axis=(1, 3, 5), dtype=np.float32)


def coarsened(bone: Image, grid: Grid, seed: int = 0) -> Image:
    """The true labels of a fine bone on `grid`. A coin decides the voxels that are half full."""
    filled = averaged(bone.array > 0, grid)
    coins = np.random.default_rng(seed).random(grid.shape) < 0.5
    return Image(np.where(filled == 0.5, coins, filled > 0.5), grid=grid)


def core(bone: Image) -> Image:
    """The bone within a cylinder whose tube fits the grid."""
    width = min(bone.size[axis] * bone.spacing[axis] for axis in (0, 2))
    return Image((bone.array > 0) & (_radii(bone.grid) <= _CORE * width / 2), grid=bone.grid)


def with_tube(bone: Image) -> Grid:
    """The bone's grid, widened if a tube around the bone needs room."""
    grid, reach = bone.grid, _WALL * _radius(bone)
    x, z = (max(math.ceil(reach / grid.spacing[a] - grid.size[a] / 2), 0) for a in (0, 2))
    size = np.add(grid.size, (2 * x, 0, 2 * z))
    return Grid(size, grid.spacing, grid.points((-x, 0, -z)), grid.direction)


def embedded(
    bone: Image, density: float, marrow: float = 0, mineral: float = 0, seed: int = 0
) -> Sample:
    """A fine binary bone whose mean attenuation is `density` per mm.

    `marrow` is the attenuation that fills a tube around it, and `mineral` the bone's smooth
    variation, both as fractions of `density`. The grid grows if the tube needs room.
    """
    grid, solid = bone.grid, bone.array > 0
    level = solid.astype(np.float32)
    if mineral:
        level *= _mineral(solid, mineral, np.random.default_rng(seed))
    if not marrow:
        return Sample(Image(density * level, grid=grid))
    radius, grid = _radius(bone), with_tube(bone)
    level = np.pad(
        level, [((new - old) // 2,) * 2 for new, old in zip(grid.shape, bone.shape, strict=True)]
    )
    # The tube is smooth, so the voxels on its surfaces are filled in part.
    inside, within_wall = (
        np.clip(0.5 + (edge * radius - _radii(grid)) / grid.spacing[0], 0, 1).astype(np.float32)
        for edge in (_GAP, _WALL)
    )
    soft = marrow * inside * (level == 0) + _PLASTIC * (within_wall - inside)
    refraction = level + _SOFT_REFRACTION * within_wall * (level == 0)
    return Sample(*(Image(density * values, grid=grid) for values in (level + soft, refraction)))


def scanned(
    sample: Sample, geometry: ConeBeamGeometry, detector: Grid, **effects: Any
) -> SimulatedScanner:
    """The sample through a finer detector. `effects` are the scanner's, with the bone's δ/β."""
    projections = ForwardProjector(sample.attenuation, geometry, finer(detector))
    if sample.refraction is not None and (delta_beta := effects.pop("delta_beta", 0)):
        effects["phase"] = projections(volume=sample.refraction) * (delta_beta / 2)
    return SimulatedScanner(projections, geometry, binning=FINER, **effects)


def _radii(grid: Grid) -> np.ndarray:
    """The distance in mm from the line along y through the grid's middle, as [z, 1, x]."""
    x, z = (grid.coordinates(axis) - grid.coordinates(axis).mean() for axis in (0, 2))
    return np.hypot(z[:, None, None], x)


def _radius(bone: Image) -> float:
    """Of the cylinder about that line which holds all of the bone."""
    reached = _radii(bone.grid)[bone.array.any(axis=1, keepdims=True)]
    return float(reached.max()) + max(bone.spacing[::2])


def _mineral(solid: np.ndarray, spread: float, random: np.random.Generator) -> np.ndarray:
    """A factor whose mean in the bone is 1."""
    packets = ndimage.gaussian_filter(random.standard_normal(solid.shape, np.float32), _PACKET)
    exposed = 1 - ndimage.gaussian_filter(solid, _YOUNG, output=np.float32)
    factor = 1 + spread * ((packets - packets.mean()) / packets.std() - _SURFACE_LOSS * exposed)
    factor = np.maximum(factor, _LEAST_MINERAL)
    return factor / factor[solid].mean()
