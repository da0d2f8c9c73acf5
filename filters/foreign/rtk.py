"""RTK's Joseph pair, in place of ours."""

from __future__ import annotations

from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid, Region
from fewview.geometry.errors import extra
from fewview.pipeline import Image

from ..projection.projectors import BackProjector, ForwardProjector

_RIM = 2  # With so many layers of zeros, RTK counts the outer voxels in full, as we do.


class RTKForwardProjector(ForwardProjector):
    """`ForwardProjector` by RTK's Joseph projector, which the extra `rtk` installs.

    Give the class to an iterative method as `projector`. The volume is padded with zeros, so that
    its outer voxels count in full, as they do in ours.

    Returns
    -------
    Image
        The line integrals [view, v, u].

    References
    ----------
    Joseph 1982; Rit et al. 2014, The Reconstruction Toolkit (RTK).
    """

    def compute(self, volume: Image, region: Region) -> np.ndarray:
        padded = Image(np.pad(volume.array.astype(np.float32), _RIM), grid=_with_rim(volume.grid))
        geometry = self.geometry[list(region.axes[0])]
        return _run("JosephForwardProjectionImageFilter", padded, geometry, self.grid.crop(region))

    def adjoint(self) -> RTKBackProjector:
        return RTKBackProjector(**super().adjoint().parameters)


class RTKBackProjector(BackProjector):
    """`BackProjector` by RTK, which runs it on one thread: the transpose of `RTKForwardProjector`.

    Returns
    -------
    Image
        The volume on `grid`.

    References
    ----------
    Joseph 1982; Rit et al. 2014, The Reconstruction Toolkit (RTK).
    """

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        floats = Image(projections.array.astype(np.float32), grid=projections.grid)
        grid = _with_rim(self.grid.crop(region))
        volume = _run("JosephBackProjectionImageFilter", floats, self.geometry, grid)
        return volume[(slice(_RIM, -_RIM),) * 3]

    def adjoint(self) -> RTKForwardProjector:
        return RTKForwardProjector(**super().adjoint().parameters)


def _with_rim(grid: Grid) -> Grid:
    size = np.add(grid.size, 2 * _RIM)
    return Grid(size, grid.spacing, grid.points([-_RIM] * 3), grid.direction)


def _run(name: str, image: Image, geometry: ConeBeamGeometry, output: Grid) -> np.ndarray:
    itk: Any = extra("itk", "rtk")
    floats = itk.Image[itk.F, 3]
    projector = getattr(itk.RTK, name)[floats, floats].New()
    projector.SetInput(0, Image(np.zeros(output.shape, np.float32), grid=output).to_itk())
    projector.SetInput(1, image.to_itk())
    projector.SetGeometry(geometry.to_rtk())
    projector.Update()
    return itk.array_from_image(projector.GetOutput())
