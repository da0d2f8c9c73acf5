"""The box around what all views see (Moreno et al., section 4.2.2), by linear programming."""

from typing import Any

import numpy as np

from .errors import InputError
from .field_of_view import corners, magnification_at
from .grid import Grid
from .views import Views


def common_grid(geometry: Views, detector: Grid, spacing: Any = None) -> Grid:
    """Its voxel is the pixel, seen at the middle of the box, unless `spacing` is given."""
    low, high = common_box(geometry, detector)
    middle = (low + high) / 2
    if spacing is None:
        spacing = min(detector.spacing[:2]) / magnification_at(geometry, middle)
    steps = np.array(Grid(1, spacing).spacing)
    size = np.maximum(np.ceil((high - low) / steps - 1e-6), 1)
    return Grid(size, steps, middle - (size - 1) / 2 * steps)


def common_box(geometry: Views, detector: Grid) -> tuple[np.ndarray, np.ndarray]:
    walls = _walls(geometry, detector.detector)
    margin = 1e-3 * min(detector.spacing[:2])  # Views that only touch do not overlap.
    if not _overlap(walls, margin):
        views = range(len(walls))
        odd = [n for n in views if _overlap(np.delete(walls, n, axis=0), margin)]
        view = odd[-1] if odd else next(n for n in views if not _overlap(walls[: n + 1], margin))
        raise InputError(
            f"View {view} sees nothing of what the {'other' if odd else 'earlier'} views have in "
            "common. Check its pose in a drawing of the geometry."
        )
    ends = np.array([_least(walls, way) for way in (*np.eye(3), *-np.eye(3))])
    if not np.isfinite(ends).all():
        raise InputError(
            "The views look too nearly one way to enclose a volume. "
            "Give it by `size`, `spacing` and `origin`, or by `like`."
        )
    return ends[:3], -ends[3:]


def _walls(geometry: Views, detector: Grid) -> np.ndarray:
    """[view, side, 4]: a point is in a view if each of these, times (x, y, z, 1), is 0 or more."""
    (u0, v0), *_, (u1, v1) = corners(detector, margin=0.5)
    u, v, w = geometry.matrices.swapaxes(0, 1)
    walls = np.stack([u - u0 * w, u1 * w - u, v - v0 * w, v1 * w - v], axis=1)
    if not geometry.is_parallel:
        walls *= -np.sign(geometry.sdd)[:, None, None]
    return walls / np.linalg.norm(walls[..., :3], axis=2, keepdims=True)


def _least(walls: np.ndarray, way: np.ndarray, margin: float = 0.0) -> float:
    """The least of way · point within the walls: inf if there is no such point, or -inf."""
    from scipy.optimize import linprog

    rows = walls.reshape(-1, 4)
    found = linprog(way, -rows[:, :3], rows[:, 3] - margin, bounds=(None, None))
    return found.fun if found.success else np.inf if found.status == 2 else -np.inf


def _overlap(walls: np.ndarray, margin: float) -> bool:
    return not len(walls) or _least(walls, np.zeros(3), margin) < np.inf
