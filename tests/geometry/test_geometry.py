import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import circular, parallel, random_geometry

from fewview.geometry import ConeBeamGeometry, DataWarning, Grid, InputError, Region


def test_the_matrix_of_rtks_documentation():
    geometry = ConeBeamGeometry(1000, 1536, 271.847274780273, -117.056503295898, -1.01195001602173)
    expected = [
        [-166.5093, 0, -1531.4284, -117056.503],
        [-1.011424, -1536, 0.0326207, -1011.950],
        [-0.9994803, 0, 0.0322354, -1000],
    ]
    assert np.allclose(geometry.matrices[0], expected, rtol=1e-6, atol=1e-6)


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([0, 30, 180]))
def test_vectors_give_the_same_views_back(seed, cone, tilt):
    geometry = random_geometry(seed, cone=cone, tilt=tilt)
    source, detector, u, v, _ = geometry.vectors
    again = ConeBeamGeometry.from_vectors(
        detector=detector, u=2 * u, v=v, source=source if cone else None
    )
    assert np.allclose(again.matrices, geometry.matrices, atol=1e-6)


def test_a_view_along_the_axis_and_a_mirrored_one():
    for u in ([1, 0, 0], [-1, 0, 0]):
        view = ConeBeamGeometry.from_vectors(
            source=[0, 100, 0], detector=[0, -50, 0], u=u, v=[0, 0, 1]
        )
        assert np.allclose(view.locate([2, 0, 4]), [3 * u[0], 6])
    with pytest.raises(InputError, match=r"View 1.*perpendicular"):
        ConeBeamGeometry.from_vectors(detector=[0, 0, 0], u=[1, 0, 0], v=[[0, 1, 0], [1, 1, 0]])


def test_a_geometry_is_an_immutable_value(tmp_path):
    angles = np.array([0.0, 30.0, 90.0])
    geometry = parallel(angles=angles)
    angles[0] = 5
    for copy in (geometry, pickle.loads(pickle.dumps(geometry)), geometry[:]):
        assert copy == parallel(angles=[0, 30, 90]) and hash(copy) == hash(geometry)
        with pytest.raises(ValueError, match="read-only"):
            copy.angles[0] = 1
    with pytest.raises(AttributeError):
        geometry.sid = 3
    assert geometry[[2, 0]].angles.tolist() == [90, 0] and len(geometry[1]) == 1
    assert geometry.replace(detector_offset_x=1) != geometry
    random_geometry(0).write(tmp_path / "g.xml")
    assert ConeBeamGeometry.read(tmp_path / "g.xml") == random_geometry(0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: parallel(0),
        lambda: parallel(angles=[0, np.nan]),
        lambda: ConeBeamGeometry(100, [0, 200], [0, 90]),
        lambda: circular(3, [1, 2], 5),
        lambda: Grid((0, 4, 4)),
        lambda: Grid((4, 4), spacing=(1, 2, 3)),
        lambda: Grid(4, spacing=-1),
        lambda: Region.of((4, 4, 4), np.s_[::2]),
        lambda: Region.of((4, 4, 4), np.s_[:, 9:]),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(InputError):
        make()


def test_the_default_volume_and_detector_fit_each_other():
    geometry = circular(10, 183, 1249)
    grid = geometry.default_grid(Grid((100, 20), 0.4))
    assert grid.size == (100, 20, 100) and np.allclose(grid.spacing, 0.4 * 183 / 1249)
    assert parallel(4).default_detector(Grid((10, 4, 10))).size == (15, 4)
    raised = parallel(4).default_grid(Grid((8, 2), 1.0, (-3.5, 10)))
    assert raised.coordinates(1).tolist() == [10, 11]


@given(st.lists(st.sets(st.integers(0, 11), min_size=1), min_size=2, max_size=2))
def test_regions_with_gaps_index_like_numpy(views):
    array = np.arange(12 * 6).reshape(12, 3, 2)
    a, b = (Region.of(array.shape, np.s_[:, 1:]).with_axis(0, v) for v in views)
    both = a.union(b)
    assert both.contains(a) and both.contains(b) and a.contains(b) == (views[0] >= views[1])
    held = array[both.index_in(Region.of(array.shape))]
    assert np.array_equal(held[a.index_in(both)], array[sorted(views[0]), 1:])


@pytest.mark.parametrize(
    "make",
    [
        lambda: ConeBeamGeometry(100, 150, np.linspace(0, 2 * np.pi, 9)),
        lambda: ConeBeamGeometry.parallel(angles=np.linspace(-np.pi / 2, np.pi / 2, 9)),
        lambda: ConeBeamGeometry.parallel(9, arc=np.pi),
        lambda: ConeBeamGeometry.circular(9, 100, 150, arc=2 * np.pi),
    ],
)
def test_radians_are_warned_of(make):
    with pytest.warns(DataWarning, match="radians"):
        make()


@pytest.mark.filterwarnings("error")
def test_a_narrow_arc_in_degrees_is_not_warned_of(tmp_path):
    narrow = ConeBeamGeometry.circular(360, 100, 150)[:4]
    assert ConeBeamGeometry.circular(4, 100, 150, arc=4, angle_unit="deg") == narrow
    narrow.replace(sid=90).write(tmp_path / "narrow.xml")
    assert ConeBeamGeometry.read(tmp_path / "narrow.xml").replace(sid=100) == narrow
    assert pickle.loads(pickle.dumps(narrow)) == narrow
    source, detector, u, v, _ = narrow.vectors
    again = ConeBeamGeometry.from_vectors(source=source, detector=detector, u=u, v=v)
    assert again.matrices == pytest.approx(narrow.matrices, abs=1e-9)
    ConeBeamGeometry.parallel(1)
    with pytest.raises(InputError, match="not 'rad'"):
        ConeBeamGeometry.parallel(4, angle_unit="rad")
