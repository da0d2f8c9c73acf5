"""Sums and inner products of arrays, each in one threaded pass."""

from collections.abc import Sequence

import numba
import numpy as np

from . import layout
from .threads import in_threads, kernel

# Partial sums are taken over runs of this length, so they do not depend on the thread count.
_RUN = 4096
# The kernel of `weighted_sum` is written out for so many arrays.
MAX_TERMS = 4


def weighted_sum(
    arrays: Sequence[np.ndarray], weights: Sequence[float], constant: float = 0.0
) -> np.ndarray:
    shape = max((array.shape for array in arrays), key=len)
    terms = tuple(
        layout.floats(array if array.shape == shape else np.broadcast_to(array, shape))
        for array in arrays
    )
    result = layout.empty(shape)
    arguments = terms, tuple(map(np.float32, weights)), np.float32(constant), layout.flat(result)
    in_threads(lambda a, b: _sum(*arguments, a, b), -(-result.size // _RUN), result.size)
    return result


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product, summed in float64 in the order of the first array's memory."""
    axes = sorted(range(first.ndim), key=lambda axis: -first.strides[axis])
    a, b = (layout.read_only(np.asarray(x.transpose(axes), "f4").ravel()) for x in (first, second))
    sums = np.empty(-(-first.size // _RUN))
    in_threads(lambda start, stop: _dot(a, b, sums, start, stop), len(sums), first.size)
    return float(sums.sum())


def squared(array: np.ndarray) -> float:
    return dot(array, array)


def norm(array: np.ndarray) -> float:
    return squared(array) ** 0.5


@kernel
def _sum(
    terms: tuple[np.ndarray, ...],
    weights: tuple[float, ...],
    constant: float,
    result: np.ndarray,
    start: int,
    stop: int,
) -> None:
    count = len(terms)  # known when compiling, so the tests below cost nothing
    span = slice(start * _RUN, stop * _RUN)
    a, b, c, d = terms[0][span], terms[1 % count][span], terms[2 % count][span], terms[-1][span]
    wa, wb, wc, wd = weights[0], weights[1 % count], weights[2 % count], weights[-1]
    out = result[span]
    for i in range(len(out)):
        value = constant + wa * a[i]
        if count > 1:
            value += wb * b[i]
        if count > 2:
            value += wc * c[i]
        if count > 3:
            value += wd * d[i]
        out[i] = value


@kernel
def _dot(first: np.ndarray, second: np.ndarray, sums: np.ndarray, start: int, stop: int) -> None:
    for run in range(start, stop):
        a, b = first[run * _RUN : (run + 1) * _RUN], second[run * _RUN : (run + 1) * _RUN]
        sums[run] = _products(a, b)


@numba.njit(fastmath={"reassoc", "contract"})  # Reordering the sum lets it run in vectors.
def _products(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


@numba.njit(fastmath={"reassoc"})
def sum_in_float64(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += np.float64(values[i])
    return total
