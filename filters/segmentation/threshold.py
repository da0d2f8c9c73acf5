"""Classes by thresholds."""

import itertools
from collections.abc import Sequence

import numpy as np

from fewview.pipeline import Filter, Image, Input, Parameter, checks

from ..analysis.finite import check_finite

_BINS, _SAMPLES = 256, 4_000_000  # of the histogram: the search takes bins², and bins fill amply
_OUTLIERS = 0.005  # Empirical: a class with a smaller fraction of the voxels may be no phase.


class GlobalThreshold(Filter):
    """Segment by one threshold. `update()` gives label 1 above it, and 0 elsewhere.

    Unless it is given, the threshold starts midway between the extremes, and moves to the mean of
    the two class means until it converges. If that only separates a few outliers, a start from
    the image's mean is tried too.

    Parameters
    ----------
    image : Image or Filter
        The grey values.
    threshold : float, optional
        In the unit of the image: for a reconstruction, attenuation per mm.

    Attributes
    ----------
    value : float
        After an update, the threshold that was used.

    References
    ----------
    Wang (2016), section 6.2.3.

    Examples
    --------
    >>> from fewview.filters import GlobalThreshold
    >>> from fewview.pipeline import Image
    >>> bone = GlobalThreshold(Image([[0.0, 1.0, 4.0, 5.0]]))
    >>> bone.update().array.tolist(), bone.value
    ([[[0, 0, 1, 1]]], 2.5)
    """

    image: Input = Input()
    threshold: Parameter[float | None] = Parameter(default=None, check=checks.finite)

    _value = None  # type: float | None

    @property
    def halo(self) -> int | None:
        """0 if the threshold is given; None if it is found, which takes the whole image."""
        return None if self.threshold is None else 0

    @property
    def value(self) -> float | None:
        """The threshold of the last update, in the unit of the image."""
        return self._value

    def compute(self, image: Image) -> np.ndarray:
        check_finite(image, "The image to segment")
        self._value = two_means(image.array) if self.threshold is None else self.threshold
        return image.array > np.float64(self._value)


class MultiThreshold(Filter):
    """Segment into several phases.

    `update()` labels each voxel by the number of thresholds below it.

    Parameters
    ----------
    image : Image or Filter
        The grey values.
    thresholds : sequence of float, optional
        In the unit of the image. By default they lie midway between the means of the classes
        that have the least variance.
    classes : int
        The number of phases, if the thresholds are to be found.

    Attributes
    ----------
    values : tuple of float
        After an update, the thresholds that were used.

    References
    ----------
    Otsu (1979).
    """

    image: Input = Input()
    thresholds: Parameter[tuple[float, ...] | None] = Parameter(
        default=None, check=checks.finite_numbers
    )
    classes: Parameter[int] = Parameter(default=3, check=checks.at_least(2), kw_only=True)

    _values_used = None  # type: tuple[float, ...] | None

    @property
    def halo(self) -> int | None:
        """0 if the thresholds are given; None if they are found, which takes the whole image."""
        return None if self.thresholds is None else 0

    @property
    def values(self) -> tuple[float, ...] | None:
        """The thresholds of the last update, in the unit of the image."""
        return self._values_used

    def compute(self, image: Image) -> np.ndarray:
        check_finite(image, "The image to segment")
        self._values_used = self.thresholds or midpoints(class_means(image.array, self.classes))
        return labels_at(image.array, self._values_used)


def midpoints(levels: Sequence[float]) -> tuple[float, ...]:
    return tuple((a + b) / 2 for a, b in itertools.pairwise(levels))


def labels_at(array: np.ndarray, thresholds: Sequence[float]) -> np.ndarray:
    labels = np.zeros_like(array, np.uint8)
    for threshold in thresholds:
        labels += array > np.float64(threshold)
    return labels


def class_means(array: np.ndarray, classes: int) -> tuple[float, ...]:
    """The best partition of the histogram, by dynamic programming. Empty classes are left out."""
    values = array.ravel("K")[:: array.size // _SAMPLES * 2 + 1].astype(float)
    counts, edges = np.histogram(values, _BINS)
    masses, _ = np.histogram(values, edges, weights=values)
    n, s = np.r_[0, np.cumsum(counts)], np.r_[0, np.cumsum(masses)]
    sizes, sums = n - n[:, None], s - s[:, None]  # of the bins from row to column
    gains = np.where(np.triu(np.ones_like(sizes)), sums**2 / np.maximum(sizes, 1), -np.inf)
    best, starts = gains[0], []
    for _ in range(classes - 1):
        starts.append(np.argmax(best[:, None] + gains, axis=0))
        best = np.max(best[:, None] + gains, axis=0)
    cuts = [len(counts)]
    for start in starts[::-1]:
        cuts.insert(0, start[cuts[0]])
    return tuple(float(sums[c] / sizes[c]) for c in itertools.pairwise([0, *cuts]) if sizes[c])


def two_means(array: np.ndarray) -> float:
    values = array.ravel("K")
    total = values.sum(dtype=float)

    def converged(threshold: float) -> tuple[float, float]:
        """The variance between the classes that this start leads to, and their threshold."""
        counts, variance = set(), 0.0
        while (count := np.count_nonzero(above := values > np.float64(threshold))) not in counts:
            if not 0 < count < len(values):
                break
            counts.add(count)
            upper = np.einsum("i,i", values, above, dtype=float)
            high, low = upper / count, (total - upper) / (len(values) - count)
            variance = (high - low) ** 2 * count * (len(values) - count)
            threshold = float(high + low) / 2
        return variance, threshold

    midway = converged((float(values.min()) + float(values.max())) / 2)
    if _OUTLIERS < np.mean(values > np.float64(midway[1])) < 1 - _OUTLIERS:
        return midway[1]
    return max(midway, converged(float(total) / len(values)))[1]
