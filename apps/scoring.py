"""Scores against a truth, taken piece by piece so that neither volume need fit in memory."""

import math
from collections import Counter

import numpy as np

from fewview.filters import MultiThreshold
from fewview.filters.analysis.finite import check_finite
from fewview.filters.segmentation.threshold import class_means, midpoints, two_means
from fewview.pipeline import Node
from fewview.pipeline.pixelwise import dot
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
    """The measures of `filters.analysis.measures`, from sums. Voxels are matched by index."""
    expected, sums, count = labels_like(truth, labels, threshold), Counter[str](), labels.grid.count
    error = size = 0.0
    for region in pieces(labels.grid, 0, PIECE // 4):
        f, found, true, wanted = (n.update(region).array for n in (volume, labels, truth, expected))
        masks = {"low": found < wanted, "high": found > wanted, "found": found, "wanted": wanted}
        masks["both"] = np.minimum(found, wanted)
        sums.update({name: np.count_nonzero(mask) for name, mask in masks.items()})
        if grey := f.dtype.kind == "f" and (true.dtype.kind == "f" or expected is truth):
            difference = f - true.astype(np.float32)
            error, size = error + dot(difference, difference), size + dot(true, true)
    either = sums["found"] + sums["wanted"]
    measures = {
        "MR": 100 * (sums["low"] + sums["high"]) / count,
        "nMR": 100 * sums["low"] / count,
        "pMR": 100 * sums["high"] / count,
        "Dice": 2 * sums["both"] / either if either else 1.0,
    }
    if grey:
        measures["E"] = math.sqrt(error / size) if size else math.inf if error else 0.0
        measures["RMSE"] = math.sqrt(error / count)
    return measures
