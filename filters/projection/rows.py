"""Linear interpolation between detector rows and slices, where it is the same for all rays."""

import numpy as np
from scipy import sparse


def interpolation(positions: np.ndarray, count: int) -> sparse.csr_array | None:
    """The matrix that reads `count` samples at `positions`; None if it would change nothing."""
    if len(positions) == count and np.allclose(positions, np.arange(count), rtol=0, atol=1e-6):
        return None
    below = np.floor(positions)
    rows = np.tile(np.arange(len(positions)), 2)
    columns = np.concatenate([below, below + 1])
    weights = np.concatenate([1 - (positions - below), positions - below])
    kept = (columns >= 0) & (columns < count) & (weights > 0)
    entries = weights[kept].astype(np.float32), (rows[kept], columns[kept].astype(int))
    return sparse.csr_array(entries, shape=(len(positions), count))


def as_lines(stack: np.ndarray) -> np.ndarray:
    """stack[view, u, v] as [column, v]."""
    return stack.reshape(-1, stack.shape[2])


def resample(stack: np.ndarray, matrix: sparse.csr_array | None) -> np.ndarray:
    """Apply the matrix along the last axis of stack[view, u, v]."""
    if matrix is None:
        return stack
    return np.ascontiguousarray((matrix @ as_lines(stack).T).T).reshape(*stack.shape[:2], -1)
