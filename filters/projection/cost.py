"""What a solver's step costs: a projection, its transpose, and the passes over the volume."""

from fewview.geometry import ConeBeamGeometry, Grid

_PER_SECOND = 2e9  # of one core


def step_cost(geometry: ConeBeamGeometry, grid: Grid) -> int:
    """In the time of one voxel and view. The factors are the kernels' measured relative times."""
    nx, ny, nz = grid.size
    # Vectors along y cost the same when they are not full.
    slices = 6 if ny == 1 else 10 if ny <= 4 else max(ny, 16)
    slowness = 12 if geometry.is_tilted else 1 if geometry.is_parallel or ny == 1 else 4
    return nx * nz * (slices * len(geometry) * slowness + 25 * ny)


def step_work(geometry: ConeBeamGeometry, grid: Grid) -> float:
    """The same in the unit of progress, which is about a second."""
    return step_cost(geometry, grid) / _PER_SECOND
