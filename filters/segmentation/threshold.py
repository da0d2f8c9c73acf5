"""Classes by thresholds."""

import itertools
from collections.abc import Sequence

import numpy as np

from fewview.pipeline import Filter, Image, Input, Parameter, checks

from ..analysis.finite import check_finite


class GlobalThreshold(Filter):
    """Label 1 above the threshold and 0 elsewhere.

    Unless given, the threshold is found as in Wang (2016, section 6.2.3): from midway between the
    extremes, it moves to the mean of the two class means until it stands still. If that only parts
    off a few outliers, a start from the mean is tried too. After an update, `value` is the
    threshold that was used.
    """

    image: Input = Input()
    threshold: Parameter[float | None] = Parameter(default=None, check=checks.finite)

    _value = None  # type: float | None

    @property
    def halo(self) -> int | None:
        return None if self.threshold is None else 0

    @property
    def value(self) -> float | None:
        return self._value

    def compute(self, image: Image) -> np.ndarray:
        check_finite(image, "The image to segment")
        self._value = two_means(image.array) if self.threshold is None else self.threshold
        return image.array > np.float64(self._value)


class MultiThreshold(Filter):
    """Label each voxel by the number of `thresholds` below it.

    Unless given, they lie midway between the means of as many `classes`, chosen to have the least
    variance (Otsu 1979). After an update, `values` are the thresholds that were used.
    """

    image: Input = Input()
    thresholds: Parameter[tuple[float, ...] | None] = Parameter(
        default=None, check=checks.finite_numbers
    )
    classes: Parameter[int] = Parameter(default=3, check=checks.at_least(2), kw_only=True)

    _values_used = None  # type: tuple[float, ...] | None

    @property
    def halo(self) -> int | None:
        return None if self.thresholds is None else 0

    @property
    def values(self) -> tuple[float, ...] | None:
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
    """The best parting of the histogram, by dynamic programming. Empty classes are left out."""
    values = array.ravel("K")[:: array.size // 4_000_000 * 2 + 1].astype(float)
    counts, edges = np.histogram(values, 256)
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

    def settled(threshold: float) -> tuple[float, float]:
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

    midway = settled((float(values.min()) + float(values.max())) / 2)
    if 0.005 < np.mean(values > np.float64(midway[1])) < 0.995:
        return midway[1]
    return max(midway, settled(float(total) / len(values)))[1]
