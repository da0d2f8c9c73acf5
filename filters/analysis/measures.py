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
MOST_LABELS = 16  # Empirical: whole numbers that go higher are more likely grey values than phases.


def relative_error(volume: Values, truth: Values) -> float:
    """Measure the relative error of a volume, E = |f - f*| / |f*|.

    Parameters
    ----------
    volume, truth : Image, Filter or array
        The result f and the reference f*, of one shape and in one unit.

    Returns
    -------
    float
        The ratio of the Euclidean norms, which is 0 for a perfect result.

    References
    ----------
    Wang (2016), section 4.4 and equation 5.25.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.filters import relative_error
    >>> relative_error(np.full((2, 2), 3.0), np.full((2, 2), 2.0))
    0.5
    """
    return GreySums().add(*_pair(volume, truth)).relative_error


def rmse(volume: Values, truth: Values) -> float:
    """Measure the root mean square error of a volume.

    Parameters
    ----------
    volume, truth : Image, Filter or array
        The result f and the reference f*, of one shape and in one unit.

    Returns
    -------
    float
        In the unit of the volumes.
    """
    return GreySums().add(*_pair(volume, truth)).rmse


def ppsnr(noisy: Values, clean: Values) -> float:
    """Measure the ratio of the peak signal to the peak noise.

    Parameters
    ----------
    noisy, clean : Image, Filter or array
        The data with and without noise, of one shape and in one unit.

    Returns
    -------
    float
        20 log₁₀(max |clean| / max |noisy - clean|), in dB.

    References
    ----------
    Wang (2016).
    """
    measured, signal = _pair(noisy, clean)
    noise = float(abs(np.subtract(measured, signal, dtype=np.float32)).max())
    peak = float(abs(signal).max())
    return math.inf if not noise else 20 * math.log10(peak / noise) if peak else -math.inf


def misclassification_rate(segmentation: Values, truth: Values) -> float:
    """Measure MR, the percentage of voxels with the wrong label.

    Parameters
    ----------
    segmentation, truth : Image, Filter or array
        The labels and the true labels, of one shape. An input with two values counts as 0 and
        1, so a mask of 0 and 255 will do.

    Returns
    -------
    float
        In percent of all voxels.

    References
    ----------
    Wang (2016), section 4.4 and equation 5.25.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.filters import misclassification_rate
    >>> misclassification_rate(np.array([[0, 1, 1, 1]]), np.array([[0, 0, 255, 255]]))
    25.0
    """
    return _counted(segmentation, truth).mr


def negative_misclassification_rate(segmentation: Values, truth: Values) -> float:
    """Measure nMR, the percentage of voxels with too low a label, such as bone that was missed.

    Parameters
    ----------
    segmentation, truth : Image, Filter or array
        The labels and the true labels, of one shape. An input with two values counts as 0 and
        1, so a mask of 0 and 255 will do.

    Returns
    -------
    float
        In percent of all voxels.

    References
    ----------
    Wang (2016), section 4.4 and equation 5.25.
    """
    return _counted(segmentation, truth).negative_mr


def positive_misclassification_rate(segmentation: Values, truth: Values) -> float:
    """Measure pMR, the percentage of voxels with too high a label, such as false bone.

    Parameters
    ----------
    segmentation, truth : Image, Filter or array
        The labels and the true labels, of one shape. An input with two values counts as 0 and
        1, so a mask of 0 and 255 will do.

    Returns
    -------
    float
        In percent of all voxels.

    References
    ----------
    Wang (2016), section 4.4 and equation 5.25.
    """
    return _counted(segmentation, truth).positive_mr


def dice(segmentation: Values, truth: Values) -> float:
    """Measure the Dice coefficient of the voxels above label 0.

    Parameters
    ----------
    segmentation, truth : Image, Filter or array
        The labels and the true labels, of one shape. An input with two values counts as 0 and
        1, so a mask of 0 and 255 will do.

    Returns
    -------
    float
        Twice the overlap over the sum of the two volumes, from 0 to 1.
    """
    return _counted(segmentation, truth).dice


class DifferenceMap(Filter):
    """Show where a segmentation is wrong.

    `update()` gives |labels - true labels|, which is 0 where it is right.

    Parameters
    ----------
    segmentation, truth : Image or Filter
        The labels and the true labels, on one grid. An input with two values counts as 0 and 1,
        so a mask of 0 and 255 will do.
    """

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
    if all(labels.dtype.kind == "u" and labels.max() < MOST_LABELS for labels in (found, expected)):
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
