"""The grid that holds the whole object, which may be larger than the one asked for.

An iterative method must explain every ray. Matter outside its grid would pile up on the border.
"""

import math

import numpy as np
from scipy import ndimage

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.field_of_view import axis_distances, corners, heights_seen
from fewview.pipeline import Image

# Below this fraction of the strongest signal, a profile may be air with a drifting beam.
_FAINTEST = 0.05


def support(projections: Image, geometry: ConeBeamGeometry, grid: Grid) -> Grid:
    """`grid`, with voxels added where the projections show matter beyond it."""
    columns, heights = projections.array.mean(axis=1), projections.array.mean(axis=2).max(axis=0)
    return support_from(columns, heights, geometry, projections.grid.detector, grid)


def support_from(
    columns: np.ndarray, heights: np.ndarray, geometry: ConeBeamGeometry, detector: Grid, grid: Grid
) -> Grid:
    """The same, from the mean of each [view, column], and each row's highest mean in any view."""
    if grid.direction or not geometry.is_orbit:
        return grid
    smooth = ndimage.uniform_filter1d(columns, 3, axis=1)
    radius = _radius(smooth, geometry, detector, grid)
    for axis in (0, 2) if radius else ():
        grid = _covering(grid, axis, -radius, radius)
    rows = np.flatnonzero(_shows_matter(heights))
    if len(rows) and detector.size[1] > 1:
        v = detector.coordinates(1)[rows[0]]
        size = detector.size[0], int(np.ptp(rows)) + 1
        band = Grid(size, detector.spacing, (detector.origin[0], v))
        low, high = heights_seen(geometry, band, grid)
        limit = 2 * np.ptp(corners(grid), axis=0).max()
        y = grid.coordinates(1)
        grid = _covering(grid, 1, max(low, y[0] - limit), min(high, y[-1] + limit))
    return grid


def embed(image: Image, grid: Grid) -> Image:
    """The image on a grid from `support`, continued by its outer voxels."""
    if image.size == grid.size:
        return image
    places = zip(place(image.grid, grid), grid.shape, strict=True)
    return Image(np.pad(image.array, [(s.start, n - s.stop) for s, n in places], "edge"), grid=grid)


def extract(image: Image, grid: Grid) -> Image:
    """The reverse of `embed`."""
    if image.size == grid.size:
        return image
    return Image(image.array[place(grid, image.grid)], grid=grid)


def place(inner: Grid, outer: Grid) -> tuple[slice, ...]:
    shift = np.subtract(inner.origin, outer.origin) @ outer.axes
    starts = np.rint(shift / outer.spacing).astype(int)
    return tuple(slice(a, a + n) for a, n in zip(starts[::-1], inner.shape, strict=True))


def _shows_matter(profiles: np.ndarray) -> np.ndarray:
    return profiles > _FAINTEST * profiles.max()


def _radius(profiles: np.ndarray, geometry: ConeBeamGeometry, detector: Grid, grid: Grid) -> float:
    """How far the object reaches from the axis, or 0 if nothing shows it outside the grid.

    The margins, of 5 and 10%, are empirical. Too small a grid spoils the rim; too large a one only
    costs time.
    """
    u = detector.coordinates(0)
    distances = abs(axis_distances(geometry, u, detector.coordinates(1).mean()))
    noise = 1.5 * np.median(abs(profiles[:, 3:] - profiles[:, :-3])) if len(u) > 3 else 0
    shadow = geometry.locate(corners(grid, margin=1))[..., 0]
    missing = (u < shadow.min(axis=1, keepdims=True)) | (u > shadow.max(axis=1, keepdims=True))
    matter = _shows_matter(profiles) & (profiles > 2 * noise)
    outermost = distances >= 0.95 * distances.max(axis=1, keepdims=True)
    outermost[:, 1:-1] = False
    if matter[outermost].mean() > 0.2:
        # Cut off by the detector. Take a cylinder with the same fall from middle to edge.
        fall = np.quantile(profiles[outermost], 0.9) / np.median(profiles.max(axis=1))
        return float(distances.max() * np.clip(1.1 / math.sqrt(max(1 - fall**2, 0.01)), 1.1, 2))
    # Noise passes the threshold here and there; matter does so in runs.
    matter = ndimage.binary_opening(matter, np.ones((1, 5)))
    return 1.05 * float(distances[matter].max()) if (matter & missing).any() else 0.0


def _covering(grid: Grid, axis: int, low: float, high: float) -> Grid:
    size, origin, step = list(grid.size), list(grid.origin), grid.spacing[axis]
    before = max(math.ceil((origin[axis] - low) / step - 0.01), 0)
    after = max(math.ceil((high - grid.coordinates(axis)[-1]) / step - 0.01), 0)
    size[axis] += before + after
    origin[axis] -= before * step
    return Grid(size, grid.spacing, origin)
