"""Corrections for what the beam does beside being absorbed."""

import math

import numpy as np
from scipy import fft

from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.threads import in_threads

_HC = 1.239841984e-6  # keV mm


def delta_beta_of(length: float, energy: float, distance: float) -> float:
    """The δ/β whose fringes are -length² times a view's Laplacian. The units are mm and keV."""
    return 4 * math.pi * length**2 * energy / (_HC * distance)


class PaganinFilter(Filter):
    """Retrieve the phase of a sample of one material, from one propagation distance.

    The spectrum of each view is divided by 1 + π λ D (δ/β) |frequency|², with the pixel size of
    the grid. `update()` gives the transmission without its phase-contrast fringes.

    Parameters
    ----------
    transmission : Image or Filter
        The transmission [view, v, u], which is 1 in air.
    delta_beta : float
        The ratio δ/β of the material's refractive index. Larger values smooth more.
    energy : float
        The photon energy, in keV.
    distance : float
        The propagation distance D, in mm.

    References
    ----------
    Paganin et al. (2002).
    """

    transmission: Input = Input(stack=True)
    delta_beta: Parameter[float] = Parameter(check=checks.positive)
    energy: Parameter[float] = Parameter(check=checks.positive)
    distance: Parameter[float] = Parameter(check=checks.positive)

    @property
    def halo(self) -> tuple[int, int, int]:
        """The reach of the filter, in views, rows and columns."""
        grid = self.transmission.grid
        reach = 10 * math.sqrt(self._area) / (2 * math.pi)  # The kernel has fallen by e¹⁰ there.
        u, v = (min(math.ceil(reach / grid.spacing[a]) + 4, 4 * grid.size[a]) for a in (0, 1))
        return 0, v, u

    @property
    def _area(self) -> float:
        return math.pi * _HC / self.energy * self.distance * self.delta_beta

    def compute(self, transmission: Image) -> np.ndarray:
        stack, (_, top, left) = transmission.array, self.halo
        _, rows, columns = stack.shape
        shape = fft.next_fast_len(rows + 2 * top), fft.next_fast_len(columns + 2 * left, real=True)
        pads = (top, shape[0] - rows - top), (left, shape[1] - columns - left)
        response, result = fft.rfft2(self._kernel(), shape), layout.empty(stack.shape)

        def work(start: int, stop: int) -> None:
            for n in range(start, stop):
                smooth = fft.irfft2(fft.rfft2(np.pad(stack[n], pads, "edge")) * response, shape)
                result[n] = smooth[2 * top :, 2 * left :][:rows, :columns]

        in_threads(work, len(stack), 20 * stack.size)
        return result

    def _kernel(self) -> np.ndarray:
        """The filter in space. It ends with the halo, so a part of a view agrees with the whole."""
        (du, dv, _), (_, top, left) = self.transmission.grid.spacing, self.halo
        shape = 2 * top + 1, 2 * left + 1
        squared = fft.fftfreq(shape[0], dv)[:, None] ** 2 + fft.rfftfreq(shape[1], du) ** 2
        return fft.fftshift(fft.irfft2(1 / (1 + self._area * squared), shape)).astype(np.float32)


class BeamHardeningCorrection(Filter):
    """Linearise the line integrals of a polychromatic beam by a polynomial.

    `update()` gives p + coefficients[0] p² + coefficients[1] p³ + ...

    Parameters
    ----------
    projections : Image or Filter
        The line integrals p, [view, v, u].
    coefficients : sequence of float
        The factors of p², p³ and so on, which have no unit.
    """

    projections: Input = Input(stack=True)
    coefficients: Parameter[tuple[float, ...]] = Parameter(check=checks.finite_numbers)
    halo = 0

    def compute(self, projections: Image) -> np.ndarray:
        p = projections.array.astype(np.float32, copy=False)
        result = np.zeros_like(p)
        for coefficient in (*self.coefficients[::-1], 1.0):
            result += coefficient
            result *= p
        return result
