"""Filtered back projection."""

import numpy as np

from fewview.geometry import Region
from fewview.pipeline import Image, Parameter, checks

from ..analysis.finite import check_finite
from ..analytic.fdk import fdk
from ..projection.projectors import rows_for
from .base import Reconstruction


class FDK(Reconstruction):
    """Filtered back projection, for cone, fan and parallel beams with many views.

    Short scans, displaced detectors and repeated views are weighted without being asked for.

    Parameters
    ----------
    hann : float
        The cut-off of a Hann window, as a fraction of the Nyquist frequency; 0 for none.
    extrapolate : bool
        Whether to fade each row out beyond the detector, so that a wide object gets no bright rim.

    Returns
    -------
    Image
        The attenuation per mm, on `grid`.

    References
    ----------
    Feldkamp, Davis and Kress (1984); Parker (1982); Wang (2002).

    Examples
    --------
    >>> from fewview.filters import FDK, EllipsoidProjections, disk
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> geometry = ConeBeamGeometry.parallel(views=90)
    >>> sinogram = EllipsoidProjections(disk(20, density=0.5), geometry, Grid((64, 1)))
    >>> round(float(FDK(sinogram, geometry, Grid((64, 1, 64))).update().array[32, 0, 32]), 2)
    0.5
    """

    hann: Parameter[float] = Parameter(default=0.0, check=checks.non_negative, kw_only=True)
    extrapolate: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)
    footprint, overlap = (2, 5), 0

    def input_region(self, name: str, region: Region) -> Region:
        return rows_for(region, self.projections.grid, self.geometry, self.grid)

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        check_finite(projections, "The projections")
        self.converged, part = True, (self.projections.grid.detector, region)
        return fdk(projections, self.geometry, self.grid, self.hann, self.extrapolate, part)
