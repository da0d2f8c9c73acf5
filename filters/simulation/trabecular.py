"""A phantom like trabecular bone."""

import numpy as np

from fewview.geometry import Grid
from fewview.pipeline import Filter, Parameter, checks


class TrabecularPhantom(Filter):
    """A seeded network of plates and rods, of value `density` in a background of 0.

    Plates lie along the zeros of one smooth random field; a second field thins and pierces them.
    `pore_size` is about the width of the pores in mm, by default 16 voxels. With `cylinder` the
    sample is a core that just fits the grid, and `fraction` is the share of the core that is bone.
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
        distance = np.hypot(plates, 0.45 * np.maximum(holes + 0.5, 0))
        z, _, x = np.ogrid[tuple(slice(-1 + 1 / n, 1 - 1 / n, n * 1j) for n in self.grid.shape)]
        inside = np.broadcast_to((np.hypot(x, z) <= 0.96) | (not self.cylinder), distance.shape)
        bone = inside & (distance <= np.quantile(distance[inside], self.fraction))
        return bone * np.float32(self.density)

    def _field(self, random: np.random.Generator) -> np.ndarray:
        """Noise of unit variance with wavelengths near twice the pore size."""
        from scipy import fft

        wavelength = 2.4 * (self.pore_size or 16 * min(self.grid.spacing[::2]))
        steps = self.grid.spacing[::-1]
        # A thin slab is cut from a thicker block, so that it does not repeat along y.
        shape = [
            n if n == 1 else fft.next_fast_len(n + min(int(wavelength / step), 128))
            for n, step in zip(self.grid.shape, steps, strict=True)
        ]
        kz, ky, kx = np.ix_(*map(fft.fftfreq, shape[:2], steps), fft.rfftfreq(shape[2], steps[2]))
        frequency = np.sqrt(kx**2 + ky**2 + kz**2, dtype=np.float32) * wavelength
        spectrum = fft.rfftn(random.standard_normal(shape, np.float32))
        field = fft.irfftn(spectrum * np.exp(-(((frequency - 1) / 0.35) ** 2) / 2), shape)
        return field[tuple(map(slice, self.grid.shape))] / (field.std() or 1)
