"""The figures of a result's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fewview.geometry.drawing import new_figure
from fewview.pipeline import Node
from fewview.pipeline.pictures import slices
from fewview.pipeline.streaming import sample

BLUE, ORANGE = "#51698f", "#d55e00"
ERROR_KEY = "grey: right    blue: missed    orange: added"
_TITLES = {
    "residual": "residual |Rf − p|",
    "cost": "cost",
    "change": "relative change",
    "E": "E",
    "MR": "MR (%)",
}


def error_style() -> dict[str, Any]:
    """How to draw the labels of a map of wrong voxels."""
    from matplotlib.colors import ListedColormap

    colours = ListedColormap(["white", "#d0d0d0", "#0072b2", ORANGE])
    return {"cmap": colours, "vmin": 0, "vmax": 3, "interpolation": "nearest"}


def errors(wrong_voxels: Node) -> Any:
    figure = slices(wrong_voxels, **error_style())
    figure.suptitle(ERROR_KEY, fontsize="medium")
    return figure


def phases(labels: Node, count: int) -> Any:
    from matplotlib import colormaps

    colours = colormaps["viridis"].resampled(count)
    style = {"cmap": colours, "vmin": -0.5, "vmax": count - 0.5, "interpolation": "nearest"}
    figure = slices(labels, "phase", **style)
    figure.axes[-1].set_yticks(range(count))  # the colour bar
    return figure


def histogram(volume: Node, thresholds: Sequence[float]) -> Any:
    figure = new_figure(2.6)
    panel = figure.subplots()
    panel.stairs(*np.histogram(sample(volume).array.astype(float), 200), fill=True, color=BLUE)
    panel.set(yscale="log", xlabel="attenuation (1/mm)", ylabel="voxels sampled")
    for threshold in thresholds:
        panel.axvline(threshold, color=ORANGE, label=f"threshold {threshold:.4g}")
    if thresholds:
        panel.legend()
    return figure


def convergence(
    histories: Mapping[str, Sequence[Mapping[str, float]]], names: Sequence[str] = tuple(_TITLES)
) -> Any:
    """A panel for each of these quantities that was recorded, with a curve for each method.

    None if none of them was recorded.
    """
    names = [n for n in names if any(n in record for h in histories.values() for record in h)]
    if not names:
        return None
    figure, curves = new_figure(3), {}
    for name, panel in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        for n, (method, history) in enumerate(histories.items()):
            if points := [(r["iteration"], r[name]) for r in history if name in r]:
                style = f"C{n % 10}{'-' if n < 10 else '--'}"  # There are ten colours.
                marker = "." if len(points) < 20 else ""
                (curves[method],) = panel.plot(*np.array(points, float).T, style, marker=marker)
        panel.set(xlabel="iteration", title=_TITLES[name])
        panel.set_yscale("log" if panel.dataLim.y1 > 20 * panel.dataLim.y0 > 0 else "linear")
        panel.locator_params("x", nbins=4, integer=True)
        if len(histories) > 1:  # Methods differ by orders of magnitude in their iterations.
            panel.set_xscale("log")
    if len(histories) > 1:
        figure.legend(curves.values(), curves, loc="outside right center", frameon=False)
    return figure
