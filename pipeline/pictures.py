"""A picture of a volume."""

from typing import Any, Protocol

import numpy as np

from fewview.geometry import Grid
from fewview.geometry.drawing import new_figure


class Volume(Protocol):
    """Pixels on a grid that can be fetched in parts."""

    @property
    def grid(self) -> Grid: ...
    def update(self, region: Any = None) -> Any: ...


def slices(image: Volume, scale: str = "", through: Any = None, **style: Any) -> Any:
    """A figure of the slice across the axis and the two along it, `through` a point or the middle.

    `scale` labels a colour bar; without it the image is shown as labels. An image that is one voxel
    thick is drawn as the one slice that it is.
    """
    grid = image.grid
    front, across, side = (
        image.update((slice(None),) * axis + (slice(n, n + 1),)).array.squeeze(axis)
        for axis, n in enumerate(voxel_at(grid, through))
    )
    array = np.nan_to_num(np.concatenate([plane.ravel() for plane in (front, across, side)]))
    x, y, z = (
        (first - step / 2, first + (n - 0.5) * step)
        for n, step, first in zip(grid.size, grid.spacing, grid.origin @ grid.axes, strict=True)
    )
    planes = {
        "across": (across, (*x, *z[::-1]), "x", "z"),
        "front": (front[::-1], (*x, *y), "x", "y"),
        "side": (side[:, ::-1].T, (*z, *y), "z", "y"),
    }
    if 1 in grid.size:
        only = max(planes, key=lambda name: (min(planes[name][0].shape), planes[name][0].size))
        planes = {only: planes[only]}
    is_slab = len(planes) > 1 and np.ptp(y) < 0.45 * np.ptp(x)
    figure = new_figure(5.2 if is_slab or len(planes) == 1 else 3.7)
    if len(planes) == 1:
        figure.set_figwidth(6.4)
    panels = figure.subplot_mosaic(
        [["across", "front"], ["across", "side"]] if is_slab else [list(planes)]
    )
    low, high = grey_range(array) if scale else (0, max(array.max(), 1))
    style = {"cmap": "gray", "vmin": low, "vmax": high} | style
    for name, (plane, extent, right, up) in planes.items():
        thin = name != "across" and np.ptp(y) < 0.03 * np.ptp(x)
        shown = panels[name].imshow(
            plane, extent=extent, aspect="auto" if thin else "equal", **style
        )
        panels[name].set(xlabel=f"{right} (mm)", ylabel=f"{up} (mm){', stretched' * int(thin)}")
    if scale:
        figure.colorbar(shown, ax=list(panels.values()), label=scale, shrink=0.85)
    return figure


def voxel_at(grid: Grid, point: Any = None) -> tuple[int, ...]:
    """The indices [z, y, x] of the voxel nearest to a point in mm, or of the middle one."""
    place = np.floor_divide(grid.size, 2)
    if point is not None:
        place = np.rint(np.subtract(point, grid.origin) @ grid.axes / grid.spacing).astype(int)
    return tuple(place.clip(0, np.subtract(grid.size, 1))[::-1].tolist())


def grey_range(values: np.ndarray) -> tuple[float, float]:
    """The values to draw as black and as white. They always differ."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.001, 0.999]).tolist() if finite.size else (0.0, 1.0)
    if high == low:  # Small objects are less than the last thousandth.
        low, high = float(finite.min()), float(finite.max())
    return low, high if high > low else low + 1
