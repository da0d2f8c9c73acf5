import json
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scans import random_counts, write

from fewview.filters import ArrayFrames, Scan, open_scan, prepare
from fewview.filters.io.scans import registry
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError

COUNTS, ANGLES = random_counts(12), np.arange(12) * 15.0


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "stack.npy", COUNTS)
    return tmp_path / "stack.npy"


@pytest.fixture
def install(monkeypatch):
    def install(**readers):
        plugins = [SimpleNamespace(name=n, load=lambda r=r: r) for n, r in readers.items()]
        monkeypatch.setattr(registry, "entry_points", lambda group: plugins)

    return install


def test_plugins_are_asked_in_turn_before_our_readers(path, install):
    install(other=lambda path: None)
    assert open_scan(path).format == "NumPy"
    install(other=lambda path: None, mine=lambda path: Scan(path, "X", ArrayFrames(path, COUNTS)))
    assert open_scan(path).format == "X"


@pytest.mark.parametrize(
    ("read", "cause"), [(lambda path: {}["key"], "KeyError"), (lambda path: [1], "not a Scan")]
)
def test_a_broken_plugin_is_named_and_skipped(path, install, read, cause):
    install(mine=read)
    with pytest.warns(DataWarning, match=f"'mine' failed on .*stack.npy.*{cause}"):
        assert open_scan(path).format == "NumPy"


def test_a_plugins_refusal_stands_and_is_named(path, install):
    def read(path):
        raise InputError("It is truncated.")

    install(mine=read)
    with pytest.raises(InputError, match=r"'mine' refuses .*stack\.npy: It is truncated"):
        open_scan(path)


def test_info_counts_a_plugins_flats_and_darks(path, install, fewview):
    counts, flats, dark = (ArrayFrames(path, a) for a in (COUNTS, 2 * COUNTS[:3], 0 * COUNTS[:2]))
    install(mine=lambda path: Scan(path, "X", counts, angles=list(ANGLES), flats=flats, dark=dark))
    facts = json.loads(fewview("info", path, "--json").out)
    assert (facts["flats"], facts["darks"], facts["first_and_last_angle"]) == (3, 2, [0, 165])


@pytest.mark.parametrize("unoriented", [False, True])
def test_a_reader_states_whether_its_rows_have_a_top(path, install, unoriented):
    stack = COUNTS / np.float32(1e4)
    frames = ArrayFrames(path, stack)
    install(mine=lambda path: Scan(path, "X", frames, unoriented=unoriented))
    scan = open_scan(path, geometry=ConeBeamGeometry.parallel(12), pixel_size=1)
    found = prepare(scan).projections.update().array
    np.testing.assert_array_equal(found, stack if unoriented else stack[:, ::-1])


def test_an_entry_is_remarked_on_only_where_the_format_has_none(tmp_path, path, recwarn):
    exchange = write(tmp_path, "data-exchange", COUNTS, ANGLES)
    assert open_scan(exchange, entry="exchange").entry == "exchange"
    assert not [w for w in recwarn if w.category is DataWarning]
    with pytest.warns(DataWarning, match="no entries"):
        open_scan(path, entry="exchange")


def test_a_folder_is_judged_by_what_it_holds_and_not_by_its_name(tmp_path):
    (folder := tmp_path / "scan.npy").mkdir()
    with pytest.raises(InputError, match="holds no EDF or TIFF projections"):
        open_scan(folder)
    write(folder, "data-exchange", COUNTS, ANGLES)
    assert open_scan(folder).format == "Data Exchange"
    write(folder, "data-exchange", COUNTS, ANGLES, name="second")
    with pytest.raises(InputError, match=r"Name one of scan\.h5, second\.h5"):
        open_scan(folder)
    tifffile.imwrite(folder / "stack.tif", COUNTS)
    assert open_scan(folder).format == "TIFF"


@pytest.mark.parametrize("name", ["a", "a.edf", "a.nx", "a*.tif", "a.npy", "a.mat", "a.mha"])
def test_a_missing_scan(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_scan(tmp_path / name)
