"""A picture of the set-up."""

import io
import itertools
from typing import Any

import numpy as np

from .field_of_view import corners
from .grid import Grid
from .views import Views

_MOST_VIEWS = 24  # More would hide each other.


def new_figure(height: float) -> Any:
    """A Matplotlib figure as wide as a report, and `height` inches high."""
    from matplotlib.figure import Figure

    return Figure((11, height), layout="constrained")


def as_png(figure: Any) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=120, metadata={"Software": None})
    return png.getvalue()


def draw(geometry: Views, detector: Grid | None = None, grid: Grid | None = None) -> Any:
    """Each view's detector, first pixel and beam, and the volume, seen along each axis."""
    source, centre, u, v, normal = geometry.vectors
    if detector is None:  # Any size that shows the pose will do.
        side = 100.0 if geometry.is_parallel else float(np.median(abs(geometry.sdd))) / 5
        detector = Grid((100, 100), side / 100)
    rim = corners(detector.detector, margin=0.5)[[0, 1, 3, 2, 0]]
    panels = centre[:, None] + rim[:, :1] * u[:, None] + rim[:, 1:] * v[:, None]
    reach = np.ptp(panels.reshape(-1, 3), axis=0).max()
    starts = source[:, None]
    if geometry.is_parallel:  # Such a detector has no depth, so it is drawn behind the volume.
        middle = corners(grid).mean(axis=0) if grid else np.zeros(3)
        panels = panels + ((normal @ middle - 0.8 * reach)[:, None] * normal)[:, None]
        starts = panels + 1.8 * reach * normal[:, None]

    figure = new_figure(4.2)
    shown = np.unique(np.linspace(0, len(geometry) - 1, _MOST_VIEWS).round().astype(int))
    for plot, axes in zip(figure.subplots(1, 3), ([0, 2], [0, 1], [2, 1]), strict=True):
        for n, view in enumerate(shown):
            colour, panel = f"C{n % 10}", panels[view][:, axes]
            start = np.broadcast_to(starts[view][:, axes], panel.shape)
            plot.plot(*np.stack([start, panel]).transpose(2, 0, 1), colour, lw=0.5, alpha=0.5)
            plot.plot(*panel.T, colour, lw=2)
            plot.plot(*panel[0], colour, marker="s", ms=5)
            plot.plot(*start[:4].mean(axis=0), colour, marker="*", ms=9)
            plot.annotate(f" {view}", start[:4].mean(axis=0), color=colour)
        if grid:
            low, *_, high = corners(grid, margin=0.5)[:, axes]
            box = np.array(list(itertools.product(*zip(low, high, strict=True))))[[0, 1, 3, 2]]
            plot.fill(*box.T, color="black", alpha=0.25)
        plot.set(xlabel=f"{'xyz'[axes[0]]} (mm)", ylabel=f"{'xyz'[axes[1]]} (mm)")
        plot.set_aspect("equal", "datalim")
    key = "star: source    thick: detector    square: its first pixel"
    figure.suptitle(key + "    grey: the volume" * bool(grid), fontsize="medium")
    return figure
