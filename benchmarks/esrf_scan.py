"""Simulate the scan of Wang (2016, section 6.3), for examples/esrf_experiment.py.

python esrf_scan.py SCAN.nx

It has 3000 views of the 1254 × 64 pixels of 7.5 µm that the thesis keeps. The sample is a core of
real bone at about its true scale, with uneven mineral, in marrow and a tube.
"""

import sys

import numpy as np
from common import bone
from scipy import ndimage

from fewview import filters
from fewview.filters.simulation import sample, typical
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image

PIXEL, COLUMNS, ROWS = 0.0075, 1254, 64
DENSITY = 0.25  # per mm: the thesis cuts at 0.12, and its brightest voxel is 0.3


def core():
    """The voxels of 50 µm become pixels by a cubic spline, one axis at a time."""
    grey = ndimage.gaussian_filter(np.float32(bone("roi_4")), 0.7)[6:194, 95:105, 6:194]
    for axis, count in enumerate((COLUMNS, ROWS, COLUMNS)):
        spline = np.float32([ndimage.zoom(e, count / len(e)) for e in np.eye(grey.shape[axis])])
        grey = np.moveaxis(np.tensordot(grey, spline, (axis, 0)), -1, axis)
    return sample.core(Image(grey > 0.5, PIXEL))


def write(path):
    volume = sample.embedded(core(), DENSITY, **typical.SAMPLE).attenuation
    geometry = ConeBeamGeometry.parallel(3000)
    ideal = filters.ForwardProjector(volume, geometry, Grid((COLUMNS, ROWS), PIXEL)).update()
    # The thesis's detector is 10 mm behind the axis, where fringes are a tenth of a pixel wide.
    effects = typical.SCANNER | {"delta_beta": 0.0}
    measured = filters.SimulatedScanner(ideal, geometry, **effects)
    filters.write_scan(measured, geometry, path, "nxtomo")


if __name__ == "__main__":
    write(sys.argv[1])
