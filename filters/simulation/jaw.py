"""Test objects for a few radiographs."""

from .ellipsoids import Ellipsoid, scaled


def jaw(length: float = 32.0) -> tuple[Ellipsoid, ...]:
    """Describe a piece of a lower jaw: a cortical shell, spongy bone, a canal and two teeth.

    The densities are about those at 60 keV. The canal runs along x below the teeth's roots.

    Parameters
    ----------
    length : float
        Its extent along x, in mm.

    Returns
    -------
    tuple of Ellipsoid
        For `EllipsoidPhantom` or `EllipsoidProjections`.
    """
    parts = [
        ((0, -0.08, 0), (0.48, 0.36, 0.2), 0.055),
        ((0, -0.08, 0), (0.44, 0.3, 0.14), -0.027),
        ((0, -0.19, 0), (0.37, 0.05, 0.05), -0.012),
        ((-0.16, 0.2, 0), (0.1, 0.25, 0.08), 0.04),
        ((0.14, 0.2, 0), (0.1, 0.25, 0.08), 0.04),
    ]
    return scaled(parts, length)
