"""The proximal steps of TV with a box: shrinkage and clipping."""

import math
from functools import partial

import numpy as np

from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.pixelwise import sum_in_float64
from fewview.pipeline.runtime.threads import in_threads, kernel


class SoftThreshold(Filter):
    """Shrinkage, the proximal map of the L1 norm.

    `update()` gives each vector shortened by the threshold, or zero if it was shorter.

    Parameters
    ----------
    image : Image or Filter
        An image of vectors, such as a `Gradient`, or of scalars.
    threshold : float
        The length to take away, in the unit of the image.
    isotropic : bool
        Whether a vector shrinks as a whole. Otherwise each component shrinks on its own.

    References
    ----------
    Wang (2016), equation 6.4.

    Examples
    --------
    >>> from fewview.filters import SoftThreshold
    >>> from fewview.pipeline import Image
    >>> SoftThreshold(Image([[0.5, 2.0, 4.0]]), 1).update().array.tolist()
    [[[0.0, 1.0, 3.0]]]
    """

    image: Input = Input(default=None)
    threshold: Parameter[float] = Parameter(default=1.0, check=checks.non_negative)
    isotropic: Parameter[bool] = Parameter(default=True, check=bool)
    halo = 0

    def compute(self, image: Image) -> np.ndarray:
        components = image.components if self.isotropic else 1
        result = layout.empty(image.shape)
        source = layout.floats(image.array).reshape(components, -1)
        target, threshold = layout.flat(result).reshape(components, -1), np.float32(self.threshold)
        in_threads(partial(_shrink, source, threshold, target), source.shape[1], result.size)
        return result


class BoxProjection(Filter):
    """The projection on a box constraint. `update()` gives the image clipped to the box.

    Parameters
    ----------
    image : Image or Filter
        The values to clip.
    box : (float, float)
        The least and the greatest value, in the unit of the image. Either may be infinite.
    """

    image: Input = Input(default=None)
    box: Parameter[tuple[float, float]] = Parameter(default=(0.0, 1.0), check=checks.interval)
    halo = 0

    def compute(self, image: Image) -> np.ndarray:
        return np.clip(image.array, *inside_float32(self.box), dtype=np.float32)


def inside_float32(box: tuple[float, float]) -> tuple[np.float32, np.float32]:
    """The box in float32, rounded inwards."""
    low, high = np.float32(box[0]), np.float32(box[1])
    return (
        low if float(low) >= box[0] else np.nextafter(low, high),
        high if float(high) <= box[1] else np.nextafter(high, low),
    )


def total_variation(gradient: Image, isotropic: bool) -> float:
    """The sum of the vectors' lengths: the function whose proximal step `SoftThreshold` is."""
    source = layout.floats(gradient.array).reshape(gradient.components if isotropic else 1, -1)
    sums = np.empty(-(-source.shape[1] // _RUN))
    in_threads(partial(_sum_lengths, source, sums), len(sums), source.size)
    return float(sums.sum())


_RUN = 1024  # vectors at a time, whose lengths stay in the first-level cache


@kernel
def _lengths(source: np.ndarray, start: int, lengths: np.ndarray) -> None:
    lengths[:] = 0
    for component in range(len(source)):
        values = source[component, start:]
        for i in range(len(lengths)):
            lengths[i] += values[i] * values[i]
    for i in range(len(lengths)):
        lengths[i] = math.sqrt(lengths[i])


@kernel
def _shrink(
    source: np.ndarray, threshold: np.float32, target: np.ndarray, start: int, stop: int
) -> None:
    scratch = np.empty(_RUN, np.float32)
    for first in range(start, stop, _RUN):
        factors = scratch[: stop - first]
        _lengths(source, first, factors)
        for i in range(len(factors)):
            length = factors[i]
            factors[i] = (length - threshold) / length if length > threshold else np.float32(0)
        for component in range(len(source)):
            values, out = source[component, first:], target[component, first:]
            for i in range(len(factors)):
                out[i] = factors[i] * values[i]


@kernel
def _sum_lengths(source: np.ndarray, sums: np.ndarray, start: int, stop: int) -> None:
    scratch = np.empty(_RUN, np.float32)
    for run in range(start, stop):
        lengths = scratch[: source.shape[1] - run * _RUN]
        _lengths(source, run * _RUN, lengths)
        sums[run] = sum_in_float64(lengths)
