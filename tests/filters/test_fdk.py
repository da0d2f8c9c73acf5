import numpy as np
import pytest
from scenes import SCENES, circular, parallel, relative_difference
from scipy import ndimage

from fewview.filters import FDK, Ellipsoid, EllipsoidPhantom, EllipsoidProjections
from fewview.filters.analytic.voxel_driven import back_project
from fewview.geometry import Grid, InputError
from fewview.pipeline import Image


@pytest.mark.parametrize("name", [name for name in SCENES if name != "source inside"])
def test_back_projection_equals_its_numpy_twin(name):
    _, geometry, grid, detector = SCENES[name]
    views = np.random.default_rng(0).standard_normal((len(geometry), *detector.size), np.float32)
    z, y, x = np.meshgrid(*map(grid.coordinates, (2, 1, 0)), indexing="ij")
    expected = np.zeros(grid.shape)
    for view, matrix in zip(views, geometry.matrices, strict=True):
        u, v, w = np.tensordot(matrix, [x, y, z, np.ones_like(x)], 1)
        column, row = (
            (c / w - detector.origin[a]) / detector.spacing[a] for a, c in enumerate((u, v))
        )
        at = [column, row.clip(0, detector.size[1] - 1)]
        expected += ndimage.map_coordinates(view, at, order=1, mode="grid-constant") / w**2
    assert relative_difference(back_project(views, geometry, detector, grid), expected) < 1e-4


@pytest.mark.parametrize(
    "geometry",
    [
        parallel(120),
        parallel(angles=np.linspace(0, 360, 121)),
        parallel(angles=np.r_[0:90:0.5, 90:180:2.0]),
        circular(180, 150, 250),
        circular(120, 150, 250, arc=215),
        circular(120, 150, 250, arc=-215, first_angle=40),
        circular(120, 1e5, 100_010, arc=180),
        circular(240, 150, 250, detector_offset_x=40),
        parallel(240, arc=360, detector_offset_x=-40),
    ],
    ids=str,
)
def test_a_cylinder_comes_back_at_its_density(geometry):
    shape = Ellipsoid((4, 0, -3), (20, np.inf, 16), 0.02, 30)
    grid = Grid((60, 3, 60))
    projections = EllipsoidProjections(shape, geometry, Grid((200, 12), 0.5))
    inside = ndimage.binary_erosion(
        EllipsoidPhantom(shape, grid).update().array, np.ones((5, 1, 5))
    )
    assert np.allclose(FDK(projections, geometry, grid).update().array[inside], 0.02, rtol=0.02)


def test_the_hann_window_lowers_the_noise():
    noise = Image(np.random.default_rng(0).standard_normal((30, 1, 64)))
    sharp, smooth = (
        FDK(noise, parallel(30), Grid((40, 1, 40)), hann=h).update().array.std() for h in (0, 1)
    )
    assert smooth < 0.5 * sharp


def test_a_volume_that_no_ray_crosses_is_refused():
    with pytest.raises(InputError, match="No ray crosses"):
        FDK(Image(np.ones((4, 2, 8))), parallel(4), Grid(4, origin=(0, 50, 0))).update()
