"""The separate objects in a sparse volume."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from fewview.geometry import Grid

from .single_site import Level

# An object ends where it falls below this share of its own peak.
_RIM = 0.25
# It counts if its projections stand so many standard deviations above the noise.
_SIGNIFICANT = 6.0


@dataclass(frozen=True)
class FoundObject:
    center: tuple[float, ...]  # of its mass, as (x, y, z) in mm
    volume: float  # in mm³
    mean: float  # attenuation per mm
    voxels: int


def find_objects(level: Level, grid: Grid, sigma: float) -> tuple[list[FoundObject], np.ndarray]:
    """The objects on the finest level, heaviest first, and which active voxels belong to one."""
    f, found, inside = level.f, [], np.zeros(len(level.f), bool)
    if not f.any():
        return [], inside
    groups = _connected(level.neighbours, f > 0)
    peaks = ndimage.maximum(f, groups, np.arange(groups.max() + 1))
    kept = f > _RIM * peaks[groups]
    groups, members = _connected(level.neighbours, kept), np.flatnonzero(kept)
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


def _connected(neighbours: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    voxels, faces = np.nonzero(chosen[:, None] & np.append(chosen, [False, False])[neighbours])
    links = np.ones(len(voxels), bool), (voxels, neighbours[voxels, faces])
    return connected_components(sparse.coo_array(links, (len(chosen),) * 2), directed=False)[1]
