"""How much each ray counts in FDK, so that every line through the object counts once."""

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import (
    angular_gaps,
    axis_distances,
    axis_reach,
    is_displaced,
    is_full_turn,
)


def ray_weights(geometry: ConeBeamGeometry, detector: Grid) -> np.ndarray:
    """The angle, in radians, that each [view, column] stands for."""
    angles = _source_angles(geometry)
    distances = axis_distances(geometry, detector.coordinates(0), detector.coordinates(1).mean())
    if is_displaced(geometry, detector):
        return _arcs(angles, 360) * _displaced(distances, *axis_reach(geometry, detector))
    if geometry.is_parallel:
        return _arcs(angles, 180) * np.ones_like(distances)
    if is_full_turn(geometry):
        return _arcs(angles, 360) * np.full_like(distances, 0.5)
    radius = np.hypot(*geometry.vectors.source[:, ::2].T)[:, None]
    return _arcs(angles, 360) * _parker(angles, np.arcsin(np.clip(distances / radius, -1, 1)))


def _source_angles(geometry: ConeBeamGeometry) -> np.ndarray:
    if geometry.is_parallel:
        return geometry.angles
    x, _, z = geometry.vectors.source.T
    return np.degrees(np.arctan2(x, z))


def _arcs(angles: np.ndarray, period: float) -> np.ndarray:
    """Half the way to each neighbour, shared among duplicates. A missing wedge is not filled."""
    distinct, gaps = angular_gaps(angles, period)
    if len(gaps) > 1 and gaps.max() > max(20, 2.01 * np.sort(gaps)[-2]):
        gaps[gaps.argmax()] = np.median(np.delete(gaps, gaps.argmax()))
    which = np.searchsorted(distinct, np.round(angles % period, 4) % period)
    return np.radians((gaps + np.roll(gaps, 1))[which] / 2 / np.bincount(which)[which])[:, None]


def _displaced(distances: np.ndarray, low: float, high: float) -> np.ndarray:
    """From 0 at the short edge to 1 at its mirror image (Wang 2002)."""
    across = np.clip(distances * np.sign(low + high) / max(min(-low, high), 1e-30), -1, 1)
    return np.sin(np.pi / 4 * (1 + across)) ** 2


def _parker(angles: np.ndarray, fan: np.ndarray) -> np.ndarray:
    """Short-scan weights (Parker 1982), spread over all of the overscan."""
    distinct, gaps = angular_gaps(angles, 360)
    first = distinct[(gaps.argmax() + 1) % len(gaps)]
    # Each end view stands for half a step beyond itself.
    step = np.median(np.delete(gaps, gaps.argmax())) if len(gaps) > 1 else 180.0
    beta = np.radians((angles - first + 1e-3) % 360 - 1e-3 + step / 2)[:, None]
    span = np.radians(360 - gaps.max() + step)

    def ease(distance: np.ndarray, length: np.ndarray) -> np.ndarray:
        return np.sin(np.pi / 2 * np.minimum(distance / np.maximum(length, 1e-9), 1)) ** 2

    return ease(beta, span - np.pi + 2 * fan) * ease(span - beta, span - np.pi - 2 * fan)
