"""What a real scanner does to line integrals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from fewview.geometry import InputError

from .spectra import shifted, spectra, squared_frequencies, views_of

# Photon weights come from views that are smoothed over so many pixels. A ray's own noise in its
# weight would bias the fit towards low attenuation.
_WEIGHT_SMOOTHING = 2.0
_SIZES = "blur", "halo", "halo_width", "fringes", "beam_hardening", "reference_integral"


@dataclass(frozen=True, eq=False, kw_only=True)
class Scanner:
    """The terms by which a real scanner's line integrals differ from ideal ones.

        measured = hardened(shifted(K ideal)) + air_offset + rings + drift + noise
        K(k) = exp(-blur² k² / 2) · (1 - halo + halo / (1 + halo_width² k²)) · (1 + fringes² k²)

    Here k is the spatial frequency in radians a pixel. Each term is off by default. Give a scanner
    to a `Problem`, or as `scanner` to an iterative method.

    Parameters
    ----------
    blur : float
        The standard deviation of the detector's Gaussian blur, in pixels.
    halo : float
        The fraction of the light that spreads much further than that.
    halo_width : float
        The distance over which the halo of a line falls by e, in pixels.
    fringes : float
        The length L of the propagation's fringes, in pixels: each view gains -L² times its
        Laplacian. L² is λ D (δ/β) / 4π, with the wavelength λ and the distance D.
    beam_hardening : float
        The a for which p + a p² is proportional to the path of a ray with line integral p.
    reference_integral : float
        The line integral that the correction of beam hardening leaves as it is.
    air_offset : float
        The line integral that a ray through air measures, on average.
    rings : ndarray, optional
        What each pixel [v, u] adds to all its line integrals: minus the log of its gain.
    shifts : ndarray, optional
        How far each view has moved along u and v, as [view, 2] in pixels.
    drift : sequence of float
        The RMS by which the beam changes a detector row from view to view, in units of the noise:
        first for the row's mean, and then for each further cosine along it.
    noise_spectrum : sequence of float
        The relative variance of the noise at evenly spaced k from 0 to π. By default it is white.
    photon_weights : bool
        Whether the variance of a ray is in inverse proportion to its transmission, as that of
        counted photons is. The noise `sigma` is then that of the open beam.

    References
    ----------
    Paganin et al. (2002), for the fringes.

    Examples
    --------
    >>> from fewview import filters
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> bone = filters.TrabecularPhantom(Grid((32, 1, 32)), pore_size=12)
    >>> geometry = ConeBeamGeometry.parallel(views=12)
    >>> too_high = filters.ForwardProjector(bone, geometry, Grid((48, 1))) + 3
    >>> scanner = filters.Scanner(air_offset=3)
    >>> tv = filters.TVBoxADMM(too_high, geometry, bone.grid, 10, (0, 1), scanner=scanner)
    >>> filters.misclassification_rate(filters.GlobalThreshold(tv, 0.5), bone) < 1
    True
    """

    blur: float = 0.0
    halo: float = 0.0
    halo_width: float = 5.0
    fringes: float = 0.0
    beam_hardening: float = 0.0
    reference_integral: float = 0.0
    air_offset: float = 0.0
    rings: np.ndarray | None = None
    shifts: np.ndarray | None = None
    drift: Sequence[float] = ()
    noise_spectrum: Sequence[float] = ()
    photon_weights: bool = False

    def __post_init__(self) -> None:
        for name in (*_SIZES, "air_offset"):
            self._keep(name, 0, float, signed=name == "air_offset")
        for name in ("drift", "noise_spectrum"):
            self._keep(name, 1, lambda values: tuple(values.tolist()))
        for name in ("rings", "shifts"):
            if getattr(self, name) is not None:
                self._keep(name, 2, _frozen, signed=True)
        if self.halo >= 1 or not all(self.noise_spectrum):
            raise InputError("A scanner's `halo` must be below 1, and `noise_spectrum` above 0.")

    def _keep(self, name: str, dimensions: int, convert: Any, signed: bool = False) -> None:
        try:
            values = np.array(getattr(self, name), float, ndmin=min(dimensions, 1))
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.ndim != dimensions or not (np.isfinite(values) & (signed | (values >= 0))).all():
            kind = ("a number", "a list of numbers", "a 2D array of numbers")[dimensions]
            raise InputError(f"A scanner's `{name}` must be {kind}{', 0 or more' * (not signed)}.")
        object.__setattr__(self, name, convert(values))


def _frozen(values: np.ndarray) -> np.ndarray:
    values = np.asfortranarray(values, np.float32)  # as a view lies in memory
    values.flags.writeable = False
    return values


def check_fits(scanner: Scanner, shape: tuple[int, ...]) -> None:
    """`shape` is that of the projections."""
    for name, expected in (("rings", shape[1:]), ("shifts", (shape[0], 2))):
        if (values := getattr(scanner, name)) is not None and values.shape != expected:
            raise InputError(
                f"The scanner's {name} have the shape {values.shape}. Projections of the shape "
                f"{shape} need {expected}."
            )


def part_of(scanner: Scanner, views: Any = slice(None), rows: slice = slice(None)) -> Scanner:
    rings, shifts = scanner.rings, scanner.shifts
    return replace(
        scanner,
        rings=None if rings is None else rings[rows],
        shifts=None if shifts is None else shifts[views],
    )


def transfer(scanner: Scanner, shape: tuple[int, ...]) -> np.ndarray:
    """K, for each cosine of a view of this shape."""
    return transfer_at(scanner, squared_frequencies(shape))


def transfer_at(scanner: Scanner, k2: Any) -> Any:
    halo = 1 - scanner.halo + scanner.halo / (1 + scanner.halo_width**2 * k2)
    return np.exp(-(scanner.blur**2) / 2 * k2) * halo * (1 + scanner.fringes**2 * k2)


def noise_variances(scanner: Scanner, shape: tuple[int, ...]) -> np.ndarray:
    """Of each cosine, in units of sigma². The drift counts as noise in the first few of a row."""
    spectrum, k = scanner.noise_spectrum or (1.0,), np.sqrt(squared_frequencies(shape))
    variances = np.exp(np.interp(k.T, np.linspace(0, np.pi, len(spectrum)), np.log(spectrum))).T
    drift = np.square(scanner.drift[: shape[1]]) * shape[1]
    variances[:, : len(drift)] += drift
    return variances.astype(np.float32)


def linearised(scanner: Scanner, measured: np.ndarray) -> np.ndarray:
    """The views without the terms that act on each pixel alone."""
    p = measured - np.float32(scanner.air_offset)
    if scanner.rings is not None:
        p -= scanner.rings
    if a := np.float32(scanner.beam_hardening):
        p = (p + a * p * p) * np.float32(1 / (1 + a * scanner.reference_integral))
    return p


def aligned(scanner: Scanner, measured: np.ndarray) -> np.ndarray:
    """The views without their shifts too: K times the ideal ones, with drift and noise."""
    p = linearised(scanner, measured)
    return p if scanner.shifts is None else shifted(spectra(p), -scanner.shifts)


def once_aligned(scanner: Scanner) -> Scanner:
    """The scanner that is left for views that are `aligned`, and have their weights."""
    names = "blur", "halo", "halo_width", "fringes", "drift", "noise_spectrum"
    return Scanner(**{name: getattr(scanner, name) for name in names})


def filtered(views: np.ndarray, response: np.ndarray) -> np.ndarray:
    return views_of(spectra(views) * response)


def transmission(scanner: Scanner, measured: np.ndarray) -> np.ndarray:
    """The photon weights."""
    smooth = ndimage.gaussian_filter(measured.swapaxes(1, 2), (0, *[_WEIGHT_SMOOTHING] * 2))
    return np.exp(-np.maximum(smooth - np.float32(scanner.air_offset), 0)).swapaxes(1, 2)
