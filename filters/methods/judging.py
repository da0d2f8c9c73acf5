"""Warnings for views that are predicted badly, each with its cause."""

import numpy as np

from fewview.geometry.errors import warn

from ..calibration.fault_search import FieldCalibrator
from ..calibration.record import Calibration

# A prediction is poor if it misses held-out views, beyond the noise, by this fraction of their
# spread. It is empirical.
_POOR = 0.15
_SEEN = 0.25  # of that error; a smaller misfit of the other views may be a pilot's own roughness


def judge_tv(calibrator: FieldCalibrator, faults: Calibration | None = None) -> None:
    """`faults` are those that TV was fitted with, if any."""
    error = (faults.validation_error or 0.0) if faults else calibrator._tv_error
    noise = (faults.sigma or 0.0) if faults else calibrator.noise
    if not _warn_of_misfit(calibrator, error, faults) and _missed(calibrator, error, noise) > _POOR:
        warn(
            f"{len(calibrator.problem.geometry)} views are too few for this object: a view that is "
            f"left out is predicted only to {error / _spread(calibrator):.0%}. Use more views."
        )


def judge_field(calibrator: FieldCalibrator, found: Calibration) -> bool:
    """Gives whether the model fails to explain the data."""
    error, sigma, fit = found.validation_error or 0.0, found.sigma or 0.0, calibrator._faults.fit
    if _warn_of_misfit(calibrator, error, found if fit else None):
        return True
    # Samples stuck on a wrong object agree with each other, but not with new views.
    if calibrator._faults.is_stuck if fit else error > 2 * max(sigma, calibrator.noise):
        warn(
            f"{len(calibrator.problem.geometry)} views are too few for this object: a view that is "
            f"left out is missed by {error:.3g}, against a noise of {sigma:.3g}. "
            "The probabilities are too sure; use more views."
        )
    return False


def _warn_of_misfit(calibrator: FieldCalibrator, error: float, faults: Calibration | None) -> bool:
    """With too few views, a free volume still fits those that it has seen. Here it cannot."""
    noise, seen = calibrator.noise, calibrator._tv_misfit
    if faults:
        seen = min(seen, (faults.sigma or 0.0) / 2)  # A blur hides half the noise from `noise`.
    missed = _missed(calibrator, error, noise)
    if is_misfit := missed > _POOR and seen > max(2 * noise, _SEEN * error):
        warn(
            f"The model cannot explain these projections: beyond the noise, it misses them by "
            f"{missed:.0%} of their spread, and more views would not help. Check `center`, the "
            "angles and the flat field, and whether the sample moved or is wider than the view."
        )
    return is_misfit


def _missed(calibrator: FieldCalibrator, error: float, noise: float) -> float:
    return max(error**2 - noise**2, 0) ** 0.5 / _spread(calibrator)


def _spread(calibrator: FieldCalibrator) -> float:
    slab = calibrator.slab
    return float(np.std(slab._weighted(slab.projections.array))) or 1.0
