"""Gradient descent with momentum that never goes uphill (Beck and Teboulle 2009)."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fewview.pipeline.runtime.pixelwise import dot, squared


class Functional(Protocol):
    def cost(self, x: np.ndarray) -> float: ...

    def cost_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]: ...


def descend(
    functional: Functional,
    x: np.ndarray,
    curvature: float,
    steps: int,
    project: Callable[[np.ndarray], np.ndarray] = lambda x: x,
) -> tuple[np.ndarray, float]:
    """The last x and its cost. Steps are 1 / `curvature`, which is raised if they overshoot."""
    lowest, ahead, run = functional.cost(x), x, 0
    for _ in range(steps):
        cost, gradient = functional.cost_and_gradient(ahead)
        trial = project(ahead - gradient / np.float32(curvature))
        move, reached = trial - ahead, functional.cost(trial)
        promised = cost + dot(gradient, move) + curvature / 2 * squared(move)
        if reached > promised + 1e-6 * abs(cost):
            curvature *= 2
        if reached <= lowest:
            run += 1
            x, ahead, lowest = trial, trial + run / (run + 3) * (trial - x), reached
        else:
            ahead, run = x, 0
    return x, lowest
