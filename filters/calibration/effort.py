"""How long chains run. A problem's size sets their length, and never which steps are taken."""

import numpy as np

from ..model.problem import Problem

# The time for one chain, in that of one voxel and view: about 10 s on two cores.
_BUDGET = 1.7e10
# The burn-in is a seventh of a run, within these limits, and never more than half of it.
_BURN_IN = 64, 160


def affordable_steps(problem: Problem) -> float:
    """How many steps fit the budget. The factors are the kernels' measured relative times."""
    (nx, ny, nz), geometry = problem.grid.size, problem.geometry
    # Vectors along y cost the same when they are not full.
    slices = 6 if ny == 1 else 10 if ny <= 4 else max(ny, 16)
    slowness = 12 if geometry.is_tilted else 1 if geometry.is_parallel or ny == 1 else 4
    return _BUDGET / (nx * nz * (slices * len(geometry) * slowness + 25 * ny))


def default_steps(problem: Problem) -> int:
    """The mean improves slowly but without end, so the length follows what a step costs."""
    return with_burn_in(int(np.clip(affordable_steps(problem), 120, 1000)))


def with_burn_in(samples: int) -> int:
    return samples + int(np.clip(samples // 6, *_BURN_IN))


def burn_in_of(steps: int) -> int:
    return min(int(np.clip(steps // 7, *_BURN_IN)), steps // 2)
