"""A phantom like trabecular bone."""

import numpy as np
from scipy import fft

from fewview.geometry import Grid
from fewview.pipeline import Filter, Parameter, checks
from fewview.pipeline.runtime.work import worked

# These shape the network, and are empirical.
_WAVELENGTH, _BANDWIDTH = 2.4, 0.35  # of the fields, in pore sizes; and of their spectrum, relative
_PIERCING, _PIERCED_FROM = 0.45, -0.5  # the second field's weight, and the value at which it begins
_CORE = 0.96  # of the grid's width, so that air surrounds the core
_VOXEL_WORK = 1e-7  # seconds to draw and filter the noise, for progress


class TrabecularPhantom(Filter):
    """A random network of plates and rods, like trabecular bone.

    Plates lie along the zeros of one smooth random field; a second field thins and pierces them.
    `update()` gives the volume, which is `density` in the bone and 0 elsewhere.

    Parameters
    ----------
    grid : Grid
        The voxels of the volume.
    fraction : float
        The bone volume fraction of the sample, between 0 and 1.
    pore_size : float, optional
        About the width of the pores, in mm. By default, 16 voxels.
    density : float
        The attenuation of the bone, per mm.
    cylinder : bool
        Whether the sample is a core that just fits the grid. Otherwise it fills the grid.
    seed : int
        The seed of the random fields.

    Examples
    --------
    >>> from fewview.filters import TrabecularPhantom
    >>> from fewview.geometry import Grid
    >>> bone = TrabecularPhantom(Grid((32, 4, 32)), fraction=0.25, cylinder=False).update()
    >>> float(bone.array.mean())
    0.25
    """

    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)
    fraction: Parameter[float] = Parameter(default=0.25, check=checks.fraction, kw_only=True)
    pore_size: Parameter[float | None] = Parameter(
        default=None, check=checks.positive, kw_only=True
    )
    density: Parameter[float] = Parameter(default=1.0, check=checks.positive, kw_only=True)
    cylinder: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)
    seed: Parameter[int] = Parameter(default=0, check=checks.at_least(0), kw_only=True)

    def compute(self) -> np.ndarray:
        random = np.random.default_rng(self.seed)
        plates, holes = self._field(random), self._field(random)
        distance = np.hypot(plates, _PIERCING * np.maximum(holes - _PIERCED_FROM, 0))
        z, _, x = np.ogrid[tuple(slice(-1 + 1 / n, 1 - 1 / n, n * 1j) for n in self.grid.shape)]
        inside = np.broadcast_to((np.hypot(x, z) <= _CORE) | (not self.cylinder), distance.shape)
        bone = inside & (distance <= np.quantile(distance[inside], self.fraction))
        return bone * np.float32(self.density)

    def _field(self, random: np.random.Generator) -> np.ndarray:
        """Noise of unit variance with wavelengths near twice the pore size."""
        wavelength = _WAVELENGTH * (self.pore_size or 16 * min(self.grid.spacing[::2]))
        steps = self.grid.spacing[::-1]
        # A thin slab is cut from a thicker block, so that it does not repeat along y.
        shape = [
            n if n == 1 else fft.next_fast_len(n + min(int(wavelength / step), 128))
            for n, step in zip(self.grid.shape, steps, strict=True)
        ]
        kz, ky, kx = np.ix_(*map(fft.fftfreq, shape[:2], steps), fft.rfftfreq(shape[2], steps[2]))
        frequency = np.sqrt(kx**2 + ky**2 + kz**2, dtype=np.float32) * wavelength
        spectrum = fft.rfftn(random.standard_normal(shape, np.float32))
        field = fft.irfftn(spectrum * np.exp(-(((frequency - 1) / _BANDWIDTH) ** 2) / 2), shape)
        worked(_VOXEL_WORK * field.size)
        return field[tuple(map(slice, self.grid.shape))] / (field.std() or 1)
