"""An image of one value."""

import numpy as np

from fewview.geometry import Grid, Region
from fewview.pipeline import Filter, Parameter, checks
from fewview.pipeline.runtime import layout


class Constant(Filter):
    """An image of one value, which `update()` gives.

    Until it is updated it takes no memory, so it can stand for its grid in a linear operator.

    Parameters
    ----------
    grid : Grid
        The voxels of the image.
    value : float
        The value of each, in the unit of the image that it stands for.
    """

    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)
    value: Parameter[float] = Parameter(default=0.0, check=checks.finite)

    def compute(self, region: Region) -> np.ndarray:
        array = layout.empty(region.shape)
        array.fill(self.value)
        return array
