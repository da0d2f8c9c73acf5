"""Views as sums of cosines, in which blur is a product and correlated noise is independent."""

from functools import lru_cache

import numpy as np
from scipy import fft

from fewview.pipeline.runtime import layout


def spectra(views: np.ndarray) -> np.ndarray:
    """The orthonormal cosine transform of each of the views [view, v, u]."""
    return fft.dctn(views.swapaxes(1, 2), axes=(1, 2), norm="ortho").swapaxes(1, 2)


def views_of(spectra: np.ndarray) -> np.ndarray:
    """The inverse of `spectra`, and its transpose."""
    return fft.idctn(spectra.swapaxes(1, 2), axes=(1, 2), norm="ortho").swapaxes(1, 2)


@lru_cache(4)
def squared_frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Of each cosine of a view of this shape [v, u], in radians a pixel."""
    v, u = (np.arange(n, dtype=np.float32) * np.float32(np.pi / n) for n in shape)
    return layout.read_only((u[:, None] ** 2 + v**2).T)


def shifted(spectra: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The views of these spectra, each moved by its (u, v) in pixels. Nothing is blurred."""
    values = spectra.swapaxes(1, 2)
    for axis in (1, 2):
        count = values.shape[axis]
        angles = np.outer(shifts[:, axis - 1], np.arange(count) * np.pi / count).astype(np.float32)
        angles = np.expand_dims(angles, 3 - axis)
        sines = np.roll(values * np.sin(angles), -1, axis)  # The first sine has frequency 1.
        values = fft.idct(values * np.cos(angles), axis=axis, norm="ortho")
        values += fft.idst(sines, axis=axis, norm="ortho")
    return values.swapaxes(1, 2)
