"""Potentials φ of the difference t between neighbours, scaled to be t² near 0.

Each comes with its half-quadratic weight b = φ'(t) / 2t (Geman and Reynolds 1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Curve = Callable[[np.ndarray, float], np.ndarray]


class Potential(NamedTuple):
    value: Curve
    weight: Curve
    edge: float  # where it turns linear by default, as a fraction of the range of values


def hyperbola(t: np.ndarray, edge: float) -> np.ndarray:
    """2T (sqrt(t² + T²) - T), in a form that loses no digits near 0."""
    return 2 * t * t / (1 + np.sqrt(1 + (t / edge) ** 2))


def _hyperbola_weight(t: np.ndarray, edge: float) -> np.ndarray:
    return 1 / np.sqrt(1 + (t / edge) ** 2)


def _huber(t: np.ndarray, edge: float) -> np.ndarray:
    return t * t - np.maximum(abs(t) - edge, 0) ** 2


# Charbonnier's is the hyperbola too. Moreno et al. bend it at one grey level of 255.
POTENTIALS = {
    "huber": Potential(_huber, lambda t, edge: edge / np.maximum(abs(t), edge), 0.02),
    "charbonnier": Potential(hyperbola, _hyperbola_weight, 1 / 255),
    "hyperbolic": Potential(hyperbola, _hyperbola_weight, 0.01),
    "tikhonov": Potential(lambda t, _: t * t, lambda t, _: np.ones_like(t), 0.2),
}
