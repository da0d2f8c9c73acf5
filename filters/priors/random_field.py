"""Smooth Gaussian random fields, as sums of cosines.

A smooth field has few frequencies, so three small matrix products make it faster than an FFT.
Fields are arrays [z, y, x]. Their coefficients, and the products, are in the order of memory.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fewview.pipeline.runtime.threads import in_threads

# Cosines are kept up to this frequency times the width, where their amplitude is about 1%.
_BAND = 3.0
# Products are cut into runs of up to this length, whatever the threads, to fix their rounding.
_RUN = 768
# The cosines mirror at their ends, which lie this many widths outside, where smoothing fades.
_MARGIN = 1.5
_MEMORY_ORDER = [0, 2, 1]


class RandomField:
    """White noise `z` of shape `shape`, smoothed by a Gaussian and scaled to unit variance.

    `widths` are the Gaussian's, in voxels along (z, y, x).
    """

    def __init__(
        self, voxels: Sequence[int], widths: Iterable[float], margins: Iterable[float] | None = None
    ) -> None:
        self.voxels, self.widths = tuple(voxels), np.array(list(widths), float)
        self._margins = _MARGIN * self.widths if margins is None else list(margins)
        axes = [_cosines(voxels[a], self.widths[a], self._margins[a]) for a in _MEMORY_ORDER]
        self._bases, self._width_slopes = [basis for basis, _ in axes], [slope for _, slope in axes]
        self.shape = tuple(basis.shape[1] for basis in self._bases)

    def with_widths(self, widths: Iterable[float]) -> RandomField:
        """A field of the same cosines, or of more or fewer of them, so that `z` carries over."""
        return RandomField(self.voxels, widths, self._margins)

    @property
    def steepness(self) -> float:
        """The typical slope of the field along an axis, per voxel."""
        spanned = self.widths[np.array(self.voxels) > 1]
        return 0.5**0.5 / float(np.exp(np.log(spanned).mean())) if len(spanned) else 1.0

    def width_gradient(self, products: np.ndarray) -> np.ndarray:
        """A cost's gradient in the logs of the widths, from `z` times its gradient in `z`."""
        sums = (products.sum(axis=others, dtype=float) for others in ((1, 2), (0, 2), (0, 1)))
        return np.array(list(map(np.dot, sums, self._width_slopes)))[_MEMORY_ORDER]

    def synthesise(self, z: np.ndarray) -> np.ndarray:
        return _transform(z, self._bases).swapaxes(1, 2)

    def analyse(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `synthesise`."""
        return _transform(values.swapaxes(1, 2), [basis.T for basis in self._bases])

    def fit(self, values: np.ndarray, noise: float) -> np.ndarray:
        """The most likely `z`, had its field been seen as `values` with white noise."""
        decompositions = [np.linalg.svd(basis, full_matrices=False) for basis in self._bases]
        gains = math.prod(np.ix_(*(d.S for d in decompositions)))
        seen = _transform(values.swapaxes(1, 2), [d.U.T for d in decompositions])
        return _transform(seen * gains / (gains**2 + noise**2), [d.Vh.T for d in decompositions])


def _cosines(count: int, width: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The basis [voxel, frequency], and each amplitude's d log / d log width."""
    if count == 1:
        return np.ones((1, 1), np.float32), np.zeros(1)
    frequencies = np.arange(0, min(_BAND / width, math.pi), math.pi / (count + 2 * margin))
    squares = (width * frequencies) ** 2
    amplitudes = np.exp(-squares / 2) * np.where(frequencies, 1, 0.5**0.5)
    basis = amplitudes * np.cos(np.outer(np.arange(count) + 0.5 + margin, frequencies))
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    return basis.astype(np.float32), np.average(squares, weights=amplitudes**2) - squares


def _transform(values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply a matrix along each axis; along x, which needs copies, while the array is smallest."""
    along_z, along_x, along_y = matrices
    if along_z.shape[0] > along_z.shape[1] or along_x.shape[0] > along_x.shape[1]:
        return _along_y(along_y, _along_z(along_z, _along_x(along_x, values)))
    return _along_x(along_x, _along_z(along_z, _along_y(along_y, values)))


def _along_z(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return _product(matrix, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _along_x(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    if values.shape[2] == 1:
        return _product(values[..., 0], matrix.T)[..., None]
    return np.ascontiguousarray(_along_z(matrix, values.swapaxes(0, 1)).swapaxes(0, 1))


def _along_y(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    if matrix.size == 1:
        return values * matrix[0, 0]
    lines = values.reshape(-1, values.shape[2])
    return _product(lines, matrix.T).reshape(*values.shape[:2], -1)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    result = np.empty((len(left), right.shape[1]), np.float32)
    tall, runs = len(left) >= right.shape[1], -(-max(result.shape) // _RUN)
    runs += runs % 2 * (runs > 1)  # so that two threads get as much each
    length = -(-max(result.shape) // runs)

    def work(start: int, stop: int) -> None:
        for run in (slice(n * length, (n + 1) * length) for n in range(start, stop)):
            if tall:
                np.matmul(left[run], right, out=result[run])
            else:
                np.matmul(left, right[:, run], out=result[:, run])

    in_threads(work, runs, result.size * (len(right) + 30) / 30)
    return result
