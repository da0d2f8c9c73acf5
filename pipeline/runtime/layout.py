"""How images lie in memory.

An image is indexed [z, y, x] or [view, v, u], but stored with its middle axis innermost, because
the projectors run their vectors along y and v. Every image is stored so, which lets pixelwise
kernels treat them all as flat arrays.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .permutes import transpose_tile
from .threads import in_threads, kernel

# Smaller arrays are not worth compiling or loading a kernel for.
_LARGE = 1 << 15

# glibc gives freed memory back to the system until it has seen a larger block freed, up to 32 MiB.
# A solver would then fault in every temporary anew, which takes a fifth of its time.
np.empty(2**25 - 2**16, np.uint8)


def empty(shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
    """An array of the given shape in the layout of images."""
    return np.empty((*shape[:-2], shape[-1], shape[-2]), dtype).swapaxes(-1, -2)


def zeros(shape: Sequence[int]) -> np.ndarray:
    """Likewise, of zeros in float32."""
    return np.zeros((*shape[:-2], shape[-1], shape[-2]), np.float32).swapaxes(-1, -2)


def is_laid_out(array: np.ndarray) -> bool:
    return array.swapaxes(-1, -2).flags.c_contiguous


def laid_out_copy(array: np.ndarray, dtype: Any) -> np.ndarray:
    copy = empty(array.shape, dtype)
    copy_into(array, copy)
    return copy


def c_ordered_copy(array: np.ndarray) -> np.ndarray:
    copy = np.empty(array.shape, array.dtype)
    copy_into(array.swapaxes(-1, -2), copy.swapaxes(-1, -2))
    return copy


def flat(array: np.ndarray) -> np.ndarray:
    """The memory of a laid-out array, to write in."""
    return array.swapaxes(-1, -2).reshape(-1)


def floats(array: np.ndarray) -> np.ndarray:
    """The array as kernels read it: laid out, flat, float32 and read-only."""
    if array.dtype != np.float32 or not is_laid_out(array):
        array = laid_out_copy(array, np.float32)
    return read_only(flat(array))


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def copy_into(source: np.ndarray, target: np.ndarray) -> None:
    rows, columns = source.shape[-2:]
    tiles_fit = min(rows, columns) >= 16 and source.size >= _LARGE
    if not (tiles_fit and source.flags.c_contiguous and source.dtype == target.dtype == np.float32):
        in_threads(
            lambda a, b: np.copyto(target[a:b], source[a:b], "unsafe"), len(source), source.size
        )
        return
    arguments = read_only(source.reshape(-1)), flat(target), rows, columns
    in_threads(lambda a, b: _transpose(*arguments, a, b), math.prod(source.shape[:-2]))


@kernel
def _transpose(
    source: np.ndarray, target: np.ndarray, rows: int, columns: int, start: int, stop: int
) -> None:
    for plane in range(start, stop):
        base = plane * rows * columns
        for top in range(0, rows, 16):
            i = min(top, rows - 16)  # The last tile overlaps its neighbour.
            for left in range(0, columns, 16):
                j = min(left, columns - 16)
                transpose_tile(
                    source, base + i * columns + j, columns, target, base + j * rows + i, rows
                )
