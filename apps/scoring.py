"""Scores against a truth, taken piece by piece so that neither volume need fit in memory."""

from fewview.filters import MultiThreshold
from fewview.filters.analysis.finite import check_finite
from fewview.filters.analysis.sums import GreySums, LabelCounts
from fewview.filters.segmentation.threshold import class_means, midpoints, two_means
from fewview.pipeline import Node
from fewview.pipeline.streaming import PIECE, pieces, sample


def labels_of(image: Node, threshold: float | None = None, classes: int = 2) -> Node:
    """Labels as they are; masks and grey values segmented."""
    some = sample(image, PIECE)
    check_finite(some, "The image to segment")
    if some.array.dtype.kind != "f" and some.array.min() >= 0 and some.array.max() < 16:
        return image
    if threshold is None and classes > 2 and len(means := class_means(some.array, classes)) > 1:
        return MultiThreshold(image, midpoints(means))
    return MultiThreshold(image, (two_means(some.array) if threshold is None else threshold,))


def labels_like(truth: Node, labels: Node, threshold: float | None = None) -> Node:
    """The truth's labels, in as many classes as the result has."""
    return labels_of(truth, threshold, classes=int(sample(labels, PIECE).array.max()) + 1)


def scores(
    volume: Node, labels: Node, truth: Node, threshold: float | None = None
) -> dict[str, float]:
    """Voxels are matched by index. E and RMSE need grey values on both sides."""
    expected, counts, grey = labels_like(truth, labels, threshold), LabelCounts(), GreySums()
    for region in pieces(labels.grid, 0, PIECE // 4):
        f, found, true, wanted = (n.update(region).array for n in (volume, labels, truth, expected))
        counts.add(found, wanted)
        if f.dtype.kind == "f" and (true.dtype.kind == "f" or expected is truth):
            grey.add(f, true)
    rates = {"MR": counts.mr, "nMR": counts.negative_mr, "pMR": counts.positive_mr}
    errors = {"E": grey.relative_error, "RMSE": grey.rmse} if grey.voxels else {}
    return rates | {"Dice": counts.dice} | errors


def with_units(measures: dict[str, float]) -> dict[str, float]:
    return {f"{name} (%)" if "MR" in name else name: value for name, value in measures.items()}
