"""How far a result is from the truth (Wang 2016, section 4.4 and equation 5.25).

Each measure takes images, filters or arrays. Where labels are compared, an input with two values
counts as 0 and 1, so a mask of 0 and 255 will do.
"""

import math

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline import Filter, Image, Input, Node
from fewview.pipeline.foreign import is_foreign
from fewview.pipeline.parameter import as_node

from .sums import GreySums, LabelCounts

Values = Node | np.ndarray


def relative_error(volume: Values, truth: Values) -> float:
    """E = |f - f*| / |f*|."""
    return GreySums().add(*_pair(volume, truth)).relative_error


def rmse(volume: Values, truth: Values) -> float:
    """The root of the mean squared difference."""
    return GreySums().add(*_pair(volume, truth)).rmse


def ppsnr(noisy: Values, clean: Values) -> float:
    """The peak signal over the peak noise, in dB."""
    measured, signal = _pair(noisy, clean)
    noise = float(abs(np.subtract(measured, signal, dtype=np.float32)).max())
    peak = float(abs(signal).max())
    return math.inf if not noise else 20 * math.log10(peak / noise) if peak else -math.inf


def misclassification_rate(segmentation: Values, truth: Values) -> float:
    """MR: the percentage of voxels with the wrong label."""
    return _counted(segmentation, truth).mr


def negative_misclassification_rate(segmentation: Values, truth: Values) -> float:
    """nMR: the percentage of voxels with too low a label, such as bone that was missed."""
    return _counted(segmentation, truth).negative_mr


def positive_misclassification_rate(segmentation: Values, truth: Values) -> float:
    """pMR: the percentage of voxels with too high a label."""
    return _counted(segmentation, truth).positive_mr


def dice(segmentation: Values, truth: Values) -> float:
    """The overlap of the voxels above label 0, from 0 to 1."""
    return _counted(segmentation, truth).dice


class DifferenceMap(Filter):
    """|labels - true labels|: 0 where the segmentation is right."""

    segmentation: Input = Input()
    truth: Input = Input()

    def compute(self, segmentation: Image, truth: Image) -> np.ndarray:
        found, expected = _label_pair(segmentation, truth)
        return np.maximum(found, expected) - np.minimum(found, expected)


def as_labels(array: np.ndarray) -> np.ndarray:
    """uint8 labels, from labels of any type or from a mask of two values."""
    if array.dtype == bool:
        return array.view(np.uint8)
    low, high = array.min(), array.max()
    if ((array == low) | (array == high)).all():
        return (array > (low if low < high else 0)).view(np.uint8)
    if low >= 0 and high <= 255 and (array == np.round(array)).all():
        return array.astype(np.uint8)
    raise InputError("These are grey values, not labels. Segment them first, by GlobalThreshold.")


def _counted(segmentation: Values, truth: Values) -> LabelCounts:
    return LabelCounts().add(*_label_pair(segmentation, truth))


def _label_pair(first: Values, second: Values) -> tuple[np.ndarray, np.ndarray]:
    found, expected = _pair(first, second)
    if all(labels.dtype.kind == "u" and labels.max() < 16 for labels in (found, expected)):
        return found.astype(np.uint8), expected.astype(np.uint8)  # One label may be absent.
    return as_labels(found), as_labels(expected)


def _pair(first: Values, second: Values) -> tuple[np.ndarray, np.ndarray]:
    a, b = (
        as_node(x).update().array if isinstance(x, Node) or is_foreign(x) else np.asarray(x)
        for x in (first, second)
    )
    a, b = (x[:, None] if x.ndim == 2 else x for x in (a, b))
    if a.shape != b.shape:
        raise InputError(f"A result of shape {a.shape} cannot be compared with one of {b.shape}.")
    return a, b
