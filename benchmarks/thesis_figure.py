"""The picture of docs/thesis.md: each set-up, above our errors against the published ones."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

_MARKERS = {"tv": "o", "tvbox": "s", "dart": "^", "levelset": "v", "pcls": "D", "multilevel": "P"}
_LIMITS, _TICKS = (0.06, 12), (0.1, 0.3, 1, 3, 10)


def draw(objects, results, path):
    """`results` are rows of set-up, views, sigma, method, our MR and the published MR."""
    figure = Figure((10, 3.5), layout="constrained")
    panels = figure.subplots(1, len(objects), sharex=True, sharey=True)
    handles = {}
    for axes, (name, truth) in zip(panels.flat, objects.items(), strict=True):
        axes.loglog(_LIMITS, _LIMITS, color="0.6", linewidth=0.8)
        for colour, (method, marker) in enumerate(_MARKERS.items()):
            points = [(r[5], r[4]) for r in results if (r[0], r[3]) == (name, method)]
            if points:
                style = {"color": f"C{colour}", "fillstyle": "none", "markeredgewidth": 1.4}
                [handles[method]] = axes.plot(*zip(*points, strict=True), marker, **style)
        axes.set(title=name, xlim=_LIMITS, ylim=_LIMITS, aspect=1)
        axes.set(xlabel="Published MR (%)", ylabel="Our MR (%)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(_TICKS, map(str, _TICKS))
            axis.set_minor_formatter(NullFormatter())
        axes.label_outer()
        inset = axes.inset_axes((0.62, 0.02, 0.36, 0.36))
        inset.imshow(truth.array[:, 0], cmap="gray", origin="lower")
        inset.set_axis_off()
    names = [method for method in _MARKERS if method in handles]
    figure.legend([handles[n] for n in names], names, loc="outside lower center", ncols=len(names))
    figure.savefig(path, dpi=100)
