"""The figures of the studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fewview.filters.reports.figures import BLUE, ERROR_KEY, error_style
from fewview.geometry.drawing import new_figure
from fewview.pipeline import Image, Node
from fewview.pipeline.pictures import slices

GREEN = "#2a8548"  # as the page marks its answer


def side_by_side(planes: Mapping[str, tuple[Image, Image]]) -> Any:
    """Each method's slice on one grey scale, above its wrong voxels."""
    columns = min(len(planes), 4)
    bands = -(-len(planes) // columns)
    figure = new_figure(0.4 + bands * 2.1 * min(11 / columns, 4))
    panels = figure.subplots(2 * bands, columns, squeeze=False)
    low, high = np.median([np.quantile(v.array, [0.001, 0.999]) for v, _ in planes.values()], 0)
    for n, (name, (volume, wrong)) in enumerate(planes.items()):
        above, below = panels[2 * (n // columns) :][:2, n % columns]
        above.imshow(volume.array[:, 0], cmap="gray", vmin=low, vmax=high)
        above.set_title(name)
        below.imshow(wrong.array[:, 0], **error_style())
    for panel in panels.flat:
        panel.set_axis_off()
    figure.supxlabel(ERROR_KEY, fontsize="medium")
    return figure


def in_a_row(volumes: Mapping[str, Node]) -> Any:
    """Their middle slices, from black at 0 to white at the first one's maximum."""
    figure = new_figure(3.95)
    planes = [volume.update().array[:, volume.grid.size[1] // 2] for volume in volumes.values()]
    for panel, title, plane in zip(figure.subplots(1, len(planes)), volumes, planes, strict=True):
        panel.imshow(plane, "gray", vmin=0, vmax=planes[0].max())
        panel.set_title(title)
        panel.set_axis_off()
    return figure


def dose_curves(rows: Sequence[Mapping[str, Any]], within: float, fewest: int | None) -> Any:
    figure = new_figure(3.6)
    wrong, structure = figure.subplots(1, 2)
    views = [row["views"] for row in rows]
    wrong.plot(views, [row["MR (%)"] for row in rows], "o-", color=BLUE)
    wrong.set(ylabel="wrong voxels, MR (%)", ylim=0)
    structure.axhspan(-within, within, color="#e8eef5", label=f"within {within:g}%")
    for name in (name for name in rows[0] if name.endswith(" error (%)")):
        errors = np.array([row[name] for row in rows], float)
        structure.plot(views, errors, "o-", label=name.removesuffix(" error (%)"))
    structure.set(ylabel="error (%)")
    figure.legend(loc="outside right center", frameon=False)
    for panel in (wrong, structure):
        if fewest:
            panel.axvline(fewest, color=GREEN, ls="--")
            panel.set_title(f"dashed: {fewest} views, the fewest that pass", fontsize="medium")
        panel.set(xscale="log", xlabel="views")
        panel.set_xticks(views, map(str, views))
        panel.minorticks_off()
    return figure


def thickness_maps(thickness: Image | None, mask: Image | None) -> dict[str, Any]:
    from matplotlib import colormaps

    if thickness is None:
        return {}
    colours = colormaps["viridis"].with_extremes(under="white")
    style = {"cmap": colours, "vmin": min(thickness.spacing) / 100, "vmax": thickness.array.max()}
    drawn = {
        "Local thickness": slices(thickness, "thickness (mm)", interpolation="nearest", **style)
    }
    if mask is not None:
        shades = Image((mask.array > 0) * (1 + (thickness.array > 0).view("u1")), grid=mask.grid)
        drawn["Mask (grey) and the bone within it (white)"] = slices(
            shades, interpolation="nearest"
        )
    return drawn
