"""The pictures of a report."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fewview.geometry.drawing import as_png
from fewview.pipeline import Filter, Image, Node
from fewview.pipeline.pictures import slices
from fewview.pipeline.streaming import sample

from .scoring import labels_like

_TITLES = {
    "residual": "residual |Rf − p|",
    "cost": "cost",
    "change": "relative change",
    "E": "E",
    "MR": "MR (%)",
}
_WRONG: dict[str, Any] = {
    "cmap": ListedColormap(["white", "#d0d0d0", "#0072b2", "#d55e00"]),
    "vmin": 0,
    "vmax": 3,
    "interpolation": "nearest",
}
_WRONG_KEY = "grey: right    blue: missed    orange: added"


def data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(figure)).decode()


class _WrongVoxels(Filter):
    """0 and 1 where the label is right, in air and matter; 2 where it is too low, 3 too high."""

    halo = 0

    def compute(self, labels: Image, expected: Image) -> np.ndarray:
        found, true = labels.array, expected.array
        return np.select([found < true, found > true], [2, 3], true > 0).astype(np.uint8)


def wrong_voxels(labels: Node, truth: Node) -> Node:
    return _WrongVoxels(labels, labels_like(truth, labels))  # type: ignore[call-arg]


def errors(labels: Node, truth: Node) -> Figure:
    figure = slices(wrong_voxels(labels, truth), **_WRONG)
    figure.suptitle(_WRONG_KEY, fontsize="medium")
    return figure


def side_by_side(planes: Mapping[str, tuple[Image, Image]]) -> Figure:
    """Each method's slice on one grey scale, above its `wrong_voxels`."""
    columns = min(len(planes), 4)
    bands = -(-len(planes) // columns)
    figure = Figure((11, 0.4 + bands * 2.1 * min(11 / columns, 4)), layout="constrained")
    panels = figure.subplots(2 * bands, columns, squeeze=False)
    low, high = np.median([np.quantile(v.array, [0.001, 0.999]) for v, _ in planes.values()], 0)
    for n, (name, (volume, wrong)) in enumerate(planes.items()):
        above, below = panels[2 * (n // columns) :][:2, n % columns]
        above.imshow(volume.array[:, 0], cmap="gray", vmin=low, vmax=high)
        above.set_title(name)
        below.imshow(wrong.array[:, 0], **_WRONG)
    for panel in panels.flat:
        panel.set_axis_off()
    figure.supxlabel(_WRONG_KEY, fontsize="medium")
    return figure


def in_a_row(volumes: Mapping[str, Node], top: float) -> Figure:
    """Their middle slices, from black at 0 to white at `top`."""
    figure = Figure((3 * len(volumes), 3.25), layout="constrained")
    for panel, (title, volume) in zip(
        figure.subplots(1, len(volumes)), volumes.items(), strict=True
    ):
        panel.imshow(volume.update().array[:, volume.grid.size[1] // 2], "gray", vmin=0, vmax=top)
        panel.set_title(title)
        panel.set_axis_off()
    return figure


def curves(histories: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    names = [n for n in ("residual", "MR") if any(n in h[0] for h in histories.values())]
    figure = Figure((11, 3.6), layout="constrained")
    for name, panel in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        for n, (method, history) in enumerate(histories.items()):
            if name in history[0]:
                x, y = ([record[key] for record in history] for key in ("iteration", name))
                style = f"C{n % 10}{'-' * (1 + n // 10 % 2)}"
                panel.plot(
                    x,
                    y,
                    style,
                    marker="." * (len(x) < 20),
                    label=method if name == names[0] else None,
                )
        panel.set(xlabel="iteration", title=_TITLES[name], xscale="log")
        panel.set_yscale("log" if panel.dataLim.y0 > 0 else "linear")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def histogram(volume: Node, thresholds: Sequence[float]) -> Figure:
    figure = Figure((11, 2.6), layout="constrained")
    panel = figure.subplots()
    panel.stairs(*np.histogram(sample(volume).array.astype(float), 200), fill=True, color="#51698f")
    panel.set(yscale="log", xlabel="attenuation (1/mm)", ylabel="voxels sampled")
    for threshold in thresholds:
        panel.axvline(threshold, color="#d55e00", label=f"threshold {threshold:.4g}")
    if thresholds:
        panel.legend()
    return figure


def convergence(history: Sequence[Mapping[str, float]]) -> Figure:
    names = [name for name in _TITLES if name in history[0]]
    figure = Figure((11, 2.6), layout="constrained")
    for name, panel in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        values = np.array([record[name] for record in history], float)
        panel.plot(
            [record["iteration"] for record in history],
            values,
            color="#51698f",
            marker="." * (len(values) < 20),
        )
        panel.set(xlabel="iteration", title=_TITLES[name])
        panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if values.max() > 20 * values.min() > 0:
            panel.set_yscale("log")
    return figure


def dose_curves(rows: Sequence[Mapping[str, Any]], within: float) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    wrong, structure = figure.subplots(1, 2)
    views = [row["views"] for row in rows]
    wrong.plot(views, [row["MR (%)"] for row in rows], "o-", color="#51698f")
    wrong.set(ylabel="wrong voxels, MR (%)", ylim=0)
    structure.axhspan(-within, within, color="#e8eef5")
    for name in (name for name in rows[0] if name.endswith(" error (%)")):
        errors = np.array([row[name] for row in rows], float)
        structure.plot(views, errors, "o-", label=name.removesuffix(" error (%)"))
    structure.set(ylabel="error (%)")
    figure.legend(loc="outside right center", frameon=False)
    for panel in (wrong, structure):
        panel.set(xscale="log", xlabel="views")
        panel.set_xticks(views, map(str, views))
        panel.minorticks_off()
    return figure
