"""One step of Gauss and Newton in a few numbers that trade against each other."""

from typing import NamedTuple

import numpy as np

_DAMPING = 4.0  # holds a number that the data say nothing of


class Unknown(NamedTuple):
    value: float
    slope: np.ndarray  # of the residual, in units of the noise
    longest: float  # step
    least: float = 0.0
    most: float = np.inf


def joint_step(unknowns: dict[str, Unknown], residual: np.ndarray) -> dict[str, float]:
    """The new values by name. What would pass a bound is held there while the rest are solved."""
    values, slopes, longest, least, most = map(np.array, zip(*unknowns.values(), strict=True))
    J = slopes.reshape(len(values), -1).astype(float)
    curvature, gradient = J @ J.T + np.diag(_DAMPING / longest**2), J @ residual.ravel()
    free, step = np.ones(len(values), bool), np.zeros(len(values))
    for _ in range(4):
        step = (values + step).clip(least, most) - values
        pull = -gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
        free &= (least <= values + step) & (values + step <= most)
    step = (values + step).clip(least, most) - values
    step /= max(1, (abs(step) / longest).max())
    return dict(zip(unknowns, (values + step).tolist(), strict=True))
