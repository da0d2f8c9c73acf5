"""The separate objects in a sparse volume."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fewview.geometry import Grid

from .single_site import Level

# An object ends where it falls below this fraction of its own peak.
_RIM = 0.25
# It counts if its projections stand so many standard deviations above the noise.
_SIGNIFICANT = 6.0


@dataclass(frozen=True)
class FoundObject:
    center: tuple[float, ...]  # of its mass, as (x, y, z) in mm
    volume: float  # in mm³
    mean: float  # attenuation per mm
    voxels: int


def find_objects(
    level: Level, grid: Grid, sigma: float, pixel: float
) -> tuple[list[FoundObject], np.ndarray]:
    """The objects on the finest level, heaviest first, and which active voxels belong to one.

    Voxels finer than a `pixel` fall between rays and are speckled, so they are judged in cells.
    """
    f, found, inside = level.f, [], np.zeros(len(level.f), bool)
    if not f.any():
        return [], inside
    sides = np.maximum(np.rint(pixel / np.array(grid.spacing)), 1).astype(int)
    cells, cell_of = np.unique(level.blocks.places // sides, axis=0, return_inverse=True)
    masses = np.bincount(cell_of, f)
    touching = KDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
    groups = _connected(touching, masses > 0)
    kept = masses > _RIM * ndimage.maximum(masses, groups, np.arange(groups.max() + 1))[groups]
    groups, members = _connected(touching, kept)[cell_of], np.flatnonzero(kept[cell_of])
    parts = sparse.csc_array((f[members], (members, groups[members])), (len(f), groups.max() + 1))
    energies = (level.H @ parts).power(2).sum(axis=0)
    for group in np.flatnonzero(energies > (_SIGNIFICANT * sigma) ** 2):
        voxels = parts.indices[parts.indptr[group] : parts.indptr[group + 1]]
        inside[voxels] = True
        place = np.average(level.blocks.places[voxels], axis=0, weights=f[voxels])
        centre, volume = grid.points(place), len(voxels) * np.prod(grid.spacing)
        found.append(
            FoundObject(tuple(centre.tolist()), float(volume), float(f[voxels].mean()), len(voxels))
        )
    return sorted(found, key=lambda part: -part.volume * part.mean), inside


def _connected(pairs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    first, second = pairs[chosen[pairs].all(axis=1)].T
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (len(chosen),) * 2)
    return connected_components(links, directed=False)[1]
