"""What a real scanner does to line integrals.

    measured = shifted(K * ideal) + rings + noise

K blurs, and adds the fringes of propagation. It is diagonal in the cosine transform of each view,
its spectrum, and so is the noise's covariance. A beam that drifts is more noise in the first few
cosines along the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

# A beam's profile changes little along a row, so this many cosines describe its drift.
DRIFT_COSINES = 4


@dataclass(frozen=True, eq=False)
class Scanner:
    """Lengths are in detector pixels."""

    shifts: np.ndarray  # [view, (u, v)]
    rings: np.ndarray  # [v, u]: what each pixel adds to all its line integrals
    blur: float = 0.0  # the standard deviation of a Gaussian
    fringes: float = 0.0  # the L of 1 - L² ∇², which Paganin et al. (2002) invert

    @classmethod
    def perfect(cls, shape: tuple[int, ...]) -> Scanner:
        return cls(np.zeros((shape[0], 2)), np.zeros(shape[1:], np.float32))

    @cached_property
    def squared_frequencies(self) -> np.ndarray:
        """Of each cosine [v, u], in radians a pixel."""
        v, u = (np.arange(n, dtype=np.float32) * (np.pi / n) for n in self.rings.shape)
        return (u[:, None] ** 2 + v**2).T

    @cached_property
    def transfer(self) -> np.ndarray:
        """K."""
        squares = self.squared_frequencies
        return np.exp(-(self.blur**2) / 2 * squares) * (1 + self.fringes**2 * squares)

    def for_views(self, views: int) -> Scanner:
        """The same detector, for other views whose shifts are not known."""
        return replace(self, shifts=np.zeros((views, 2)))

    def aligned(self, measured: np.ndarray) -> np.ndarray:
        """The spectra of the views, without their rings and shifts."""
        return spectra(shifted(spectra(measured - self.rings), -self.shifts))


def spectra(views: np.ndarray) -> np.ndarray:
    """The orthonormal cosine transform of each of the views [view, v, u]."""
    return fft.dctn(views.swapaxes(1, 2), axes=(1, 2), norm="ortho").swapaxes(1, 2)


def views_of(spectra: np.ndarray) -> np.ndarray:
    """The inverse of `spectra`."""
    return fft.idctn(spectra.swapaxes(1, 2), axes=(1, 2), norm="ortho").swapaxes(1, 2)


def shifted(spectra: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The views of these spectra, each moved by its (u, v). Nothing is blurred."""
    values = spectra.swapaxes(1, 2)
    for axis in (1, 2):
        count = values.shape[axis]
        angles = np.outer(shifts[:, axis - 1], np.arange(count) * np.pi / count).astype(np.float32)
        angles = np.expand_dims(angles, 3 - axis)
        sines = np.roll(values * np.sin(angles), -1, axis)  # The first sine has frequency 1.
        values = fft.idct(values * np.cos(angles), axis=axis, norm="ortho")
        values += fft.idst(sines, axis=axis, norm="ortho")
    return values.swapaxes(1, 2)
