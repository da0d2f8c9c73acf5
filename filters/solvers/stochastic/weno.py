"""|grad θ| for a front that moves along its normal: fifth-order WENO (Jiang and Peng 2000)."""

import math

import numpy as np

from fewview.pipeline.runtime.threads import inlined, kernel


def upwind_slope(theta: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """|grad θ| in ∂θ/∂t = speed |grad θ|, from the side that Godunov's scheme takes."""
    squares = np.zeros(theta.shape, np.float32)
    for axis, n in enumerate(theta.shape):
        if n > 1:
            rim = [(3, 3) if other == axis else (0, 0) for other in range(3)]
            padded = np.pad(np.ascontiguousarray(theta, np.float32), rim, "edge")
            outer, stride = math.prod(theta.shape[:axis]), math.prod(theta.shape[axis + 1 :])
            rows = (
                np.ascontiguousarray(a).reshape(outer, -1) for a in (padded, speed > 0, squares)
            )
            _add_squares(*rows, stride)
    return np.sqrt(squares)


@inlined
def _one_sided(a: float, b: float, c: float, d: float, e: float) -> float:
    """The slope from five differences, which run towards the point and two beyond it."""
    first = 0.1 / (1e-6 + 13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4) ** 2
    second = 0.6 / (1e-6 + 13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4) ** 2
    third = 0.3 / (1e-6 + 13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4) ** 2
    mixed = first * (2 * a - 7 * b + 11 * c) + second * (5 * c + 2 * d - b)
    return (mixed + third * (2 * c + 5 * d - e)) / (6 * (first + second + third))


@kernel
def _add_squares(padded: np.ndarray, rising: np.ndarray, squares: np.ndarray, s: int) -> None:
    for n in range(len(squares)):
        t = padded[n]
        for i in range(squares.shape[1]):
            a, b, c = t[i + s] - t[i], t[i + 2 * s] - t[i + s], t[i + 3 * s] - t[i + 2 * s]
            d, e = t[i + 4 * s] - t[i + 3 * s], t[i + 5 * s] - t[i + 4 * s]
            behind = _one_sided(a, b, c, d, e)
            ahead = _one_sided(t[i + 6 * s] - t[i + 5 * s], e, d, c, b)
            sign = 1 if rising[n, i] else -1
            squares[n, i] += max(-sign * behind, sign * ahead, 0) ** 2
