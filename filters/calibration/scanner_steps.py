"""Steps towards the scanner that explains what a prediction leaves. Views are given as spectra."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.scanner import DRIFT_COSINES, Scanner, shifted, spectra, views_of

_WOBBLE = 1.0  # pixels; the spread of the shifts that is expected where a view shows no edge
_OUTLIER = 10  # A pixel whose squared offset is so many times the typical one is faulty.
_BANDS = 12  # of frequency up to the Nyquist limit, in each of which the noise has one variance
# The most that one step changes the contrast by, as a fraction, and blur² and fringes², in pixels².
_LONGEST = np.array([0.05, 0.05, 0.08])


def with_better_shifts(
    scanner: Scanner, predicted: np.ndarray, residual: np.ndarray, precision: np.ndarray
) -> Scanner:
    """One step of Gauss and Newton for each view."""
    views, shifts = views_of(predicted), scanner.shifts.copy()
    for n, axis in enumerate((2, 1)):
        if views.shape[axis] > 2:
            slope = spectra(np.gradient(views, axis=axis))
            pull = np.sum(slope * precision * residual, axis=(1, 2)) - shifts[:, n] / _WOBBLE**2
            shifts[:, n] += pull / (np.sum(slope**2 * precision, axis=(1, 2)) + _WOBBLE**-2)
    return replace(scanner, shifts=shifts)


def pinned(scanner: Scanner, angles: np.ndarray) -> Scanner:
    """Without the shifts that only move the object. One that all views share moves the axis."""
    (u, v), radians = scanner.shifts.T, np.radians(angles)
    terms = np.column_stack([np.cos(radians), np.sin(radians), np.ones_like(radians)])
    moved = terms[:, :2] @ np.linalg.lstsq(terms, u)[0][:2]
    return replace(scanner, shifts=np.column_stack([u - moved, v - v.mean()]))


def with_better_rings(scanner: Scanner, residual: np.ndarray) -> Scanner:
    """Each pixel's mean over the views, shrunk by the share of it that is chance."""
    detail = residual.copy("K")
    detail[..., :DRIFT_COSINES] = 0
    left = shifted(detail, scanner.shifts)
    offsets, chance = scanner.rings - left.mean(axis=0), left.var(axis=0).mean() / (len(left) - 1)
    typical = (1.48 * np.median(abs(offsets))) ** 2  # the variance, if they are normal
    kept = 1 - chance / typical if typical > chance else 0
    return replace(
        scanner, rings=np.where(offsets**2 > _OUTLIER * typical, offsets, kept * offsets)
    )


def with_better_transfer(
    scanner: Scanner,
    own: np.ndarray,
    predicted: np.ndarray,
    residual: np.ndarray,
    precision: np.ndarray,
) -> tuple[Scanner, float]:
    """Also the factor for `own`, the upper phase's part of the prediction: all three trade off."""
    squares, values = scanner.squared_frequencies, np.square([1, scanner.blur, scanner.fringes])
    slopes = own, -squares / 2 * predicted, squares / (1 + values[2] * squares) * predicted
    weighted = np.reshape([slope * np.sqrt(precision) for slope in slopes], (3, -1)).astype(float)
    curvature, gradient = weighted @ weighted.T, weighted @ np.ravel(residual * np.sqrt(precision))
    free = np.ones(3, bool)
    for _ in range(3):  # What would pass below 0 is held there.
        step = -values.astype(float)
        pull = -gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.lstsq(curvature[np.ix_(free, free)], pull)[0]
        free[1:] &= (values + step >= 0)[1:]
    factor, blur, fringes = (values + step.clip(-_LONGEST, _LONGEST)).clip(0).tolist()
    return replace(scanner, blur=blur**0.5, fringes=fringes**0.5), factor


def noise_and_drift(scanner: Scanner, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Part the residuals' mean `power` [v, u] into a smooth function of frequency and the rest."""
    frequencies, steady = np.sqrt(scanner.squared_frequencies), np.s_[:, DRIFT_COSINES:]
    scaled = (frequencies[steady] * _BANDS / np.pi).clip(max=_BANDS + 2)  # The corner has few.
    _, bands, counts = np.unique(
        scaled.astype(int).ravel(), return_inverse=True, return_counts=True
    )
    middles, means = (np.bincount(bands, x[steady].ravel()) / counts for x in (frequencies, power))
    noise = np.exp(np.interp(frequencies, middles, np.log(means.clip(1e-8 * means.max() + 1e-30))))
    drift = np.maximum(power - noise, 0)
    drift[steady] = 0
    return noise.astype(np.float32), drift.astype(np.float32)
