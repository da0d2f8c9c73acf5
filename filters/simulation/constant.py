"""An image of one value."""

import numpy as np

from fewview.geometry import Grid, Region
from fewview.pipeline import Filter, Parameter, checks
from fewview.pipeline.runtime import layout


class Constant(Filter):
    """`value` everywhere on the grid. Until it is updated, it stands for the grid at no cost."""

    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)
    value: Parameter[float] = Parameter(default=0.0, check=checks.finite)

    def compute(self, region: Region) -> np.ndarray:
        array = layout.empty(region.shape)
        array.fill(self.value)
        return array
