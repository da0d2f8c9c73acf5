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

    `scale` labels a colour bar; without it the image is shown as labels.
    """
    grid = image.grid
    place = np.floor_divide(grid.size, 2)
    if through is not None:
        place = np.rint(np.subtract(through, grid.origin) / grid.spacing).astype(int)
    front, across, side = (
        image.update((slice(None),) * axis + (slice(n, n + 1),)).array.squeeze(axis)
        for axis, n in enumerate(place[::-1].tolist())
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
    is_slab = np.ptp(y) < 0.45 * np.ptp(x)
    figure = new_figure(5.2 if is_slab else 3.7)
    panels = figure.subplot_mosaic(
        [["across", "front"], ["across", "side"]] if is_slab else [list(planes)]
    )
    low, high = np.quantile(array, [0.001, 0.999]) if scale else (0, max(array.max(), 1))
    high = array.max() if high == low else high  # Small objects are less than the last thousandth.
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
