"""FabIO writes these files, and FabIO or tomoscan is the witness for what they hold."""

import gzip
import zlib

import fabio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scans import BEAM, DARK, random_counts, stored, transmission, write, write_edf, write_info
from tomoscan.esrf.scan.edfscan import EDFTomoScan

from fewview.filters import open_scan, write_scan
from fewview.filters.io.formats.edf import EdfFrames
from fewview.filters.io.scans.edf_description import Description, read_description
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError
from fewview.pipeline import Image

pytestmark = pytest.mark.filterwarnings("error::fewview.geometry.DataWarning")

COUNTS, ANGLES = random_counts(), np.arange(6) * 30.0
EXPECTED = (COUNTS - DARK) / BEAM
LEVEL = np.ones(COUNTS.shape[1:], np.uint16)


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path, "edf", COUNTS, ANGLES, 0.0075, name="bone_2_")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("edf") / "frame.edf"


def header(**items):
    return ("{\n" + "".join(f"{k} = {v} ;\n" for k, v in items.items()) + "}\n").encode()


def remove_projections(folder):
    for file in folder.glob("bone*.edf"):
        file.unlink()


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_every_type(file, dtype):
    pixels = (COUNTS[0] % 200 - 100.0).astype(int).astype(dtype)
    write_edf(file, pixels)
    np.testing.assert_array_equal(EdfFrames([file]).frame(0), pixels, strict=True)


@given(
    st.sampled_from([("UnsignedLong", "u4"), ("FLOAT", "f4"), ("SignedShort", "i2")]),
    st.sampled_from([("LowByteFirst", "<"), ("HighByteFirst", ">")]),
    st.text("abc =:/.", max_size=20),
    st.integers(0, 9000),
    st.sampled_from([b"\n", b"\r\n"]),
)
def test_headers_of_any_length_and_byte_order(file, kind, order, title, padding, end):
    pixels = COUNTS[0].astype(order[1] + kind[1])
    text = header(Title=title, DataType=kind[0], ByteOrder=order[0], DIM_1=8, Dim_2=5)
    text = text.replace(b"}", b" " * padding + b"}").replace(b"\n", end)
    file.write_bytes(2 * (text + pixels.tobytes()))
    np.testing.assert_array_equal(stored(EdfFrames([file])), [pixels, pixels])


@given(st.data())
def test_a_damaged_header_is_read_or_refused_by_name(file, data):
    whole = header(DataType="UnsignedShort", Dim_1=8, Dim_2=5, Size=80)
    cut = data.draw(st.integers(0, len(whole) - 1))
    damaged = whole[:cut] + data.draw(st.binary(max_size=3)) + whole[cut + 1 :]
    file.write_bytes(damaged + COUNTS[0].tobytes())
    try:
        frames = EdfFrames([file])
        assert frames.frame(0).shape == frames.shape[1:]
    except InputError as error:
        assert file.name in str(error)


def test_compressed_and_detached_pixels(tmp_path):
    file, packed = tmp_path / "a.edf", zlib.compress(COUNTS[0].tobytes())
    known = {"DataType": "UnsignedShort", "ByteOrder": "LowByteFirst", "Dim_1": 8, "Dim_2": 5}
    file.write_bytes(header(**known, Compression="Z", Size=len(packed)) + packed)
    np.testing.assert_array_equal(EdfFrames([file]).frame(0), COUNTS[0])
    side = {"EDF_BinaryFileName": "a.raw", "EDF_BinaryFilePosition": 0, "EDF_BinaryFileSize": 80}
    file.write_bytes(header(EDF_DataBlockID="1.Image.Psd", EDF_BinarySize=0, **known, **side))
    (tmp_path / "a.raw").write_bytes(COUNTS[0].tobytes())
    np.testing.assert_array_equal(EdfFrames([file]).frame(0), COUNTS[0])
    (tmp_path / "a.raw").write_bytes(COUNTS[0].tobytes()[:40])
    with pytest.raises(InputError, match=r"a\.raw.*truncated"):
        EdfFrames([file]).frame(0)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kept", [0, 30, -12])
def test_a_truncated_projection_is_named(folder, kept, pack):
    file = folder / "bone_2_0003.edf"
    file.write_bytes(pack(file.read_bytes())[:kept])
    with pytest.raises(InputError, match=file.name):
        transmission(folder)


def test_a_frame_of_another_size_is_named(folder):
    write_edf(folder / "bone_2_0003.edf", COUNTS[0].T.copy())
    with pytest.raises(InputError, match=r"0003\.edf has 5 × 8"):
        transmission(folder)


@pytest.mark.parametrize("named", ["", "bone_2_.info", "bone_2_0002.edf"])
def test_the_folder_or_any_file_of_it_names_the_scan(folder, named):
    write_edf(folder / "bone_2_slice_0002.edf", np.ones((8, 8), "f4"))
    np.testing.assert_allclose(transmission(folder / named), EXPECTED, rtol=1e-5)


def test_a_renamed_folder_with_upper_case_endings(folder):
    folder = folder.rename(folder.with_name("copie d'été"))
    for file in list(folder.iterdir()):
        file.rename(file.with_suffix(file.suffix.upper()))
    np.testing.assert_allclose(transmission(folder), EXPECTED, rtol=1e-5)


@pytest.mark.parametrize("ending", [".edf", ".edf.gz"])
@pytest.mark.parametrize("numbers", [(0, 1), (0, 4)])
def test_files_of_several_frames_plain_or_gzipped(folder, numbers, ending):
    remove_projections(folder)
    for number, frames in zip(numbers, (COUNTS[:4], COUNTS[4:]), strict=True):
        write_edf(folder / f"bone_2_{number:04d}{ending}", frames)
    np.testing.assert_allclose(transmission(folder), EXPECTED, rtol=1e-5)
    np.testing.assert_allclose(
        transmission(folder, views=3, rows=slice(1, 3)), EXPECTED[::2, 1:3], rtol=1e-5
    )
    assert open_scan(folder).angles.tolist() == ANGLES.tolist()


def test_return_views_are_left_out_as_tomoscan_does(folder):
    for number in (6, 7, 8):
        write_edf(folder / f"bone_2_{number:04d}.edf", COUNTS[0])
    write_info(
        folder, TOMO_N=6, ScanRange=180, PixelSize=7.5, Optic_used=0.65, Distance=91.7, Energy=29.4
    )
    ours, theirs = open_scan(folder), EDFTomoScan(str(folder))
    files = [theirs.projections[n].file_path() for n in range(theirs.tomo_n)]
    np.testing.assert_array_equal(stored(ours.frames), [fabio.open(f).data for f in files])
    assert ours.return_views == len(theirs.alignment_projections) == 3
    assert ours.closed.angles.tolist() == [*ANGLES, 180]
    assert ours.pixel_size[0] == pytest.approx(1000 * theirs.pixel_size)
    assert ours.distance == pytest.approx(1000 * theirs.sample_detector_distance)
    assert ours.energy == pytest.approx(theirs.energy)


def test_raw_flats_and_the_summed_dark_are_reduced_as_tomoscan_does(folder):
    (folder / "refHST0000.edf").unlink(), (folder / "dark.edf").unlink()
    for index, series in ((0, COUNTS[:3]), (6, COUNTS[3:])):
        for number, flat in enumerate(series):
            write_edf(folder / f"ref{number:04d}_{index:04d}.edf", flat)
    write_edf(folder / "darkend0000.edf", COUNTS[0])
    with pytest.raises(InputError, match="DARK_N"):
        open_scan(folder)
    write_info(folder, TOMO_N=6, ScanRange=180, DARK_N=20, REF_N=3, REF_ON=6, Dim_1=8, Dim_2=5)
    ours, theirs = open_scan(folder), EDFTomoScan(str(folder))
    flats, darks = theirs.compute_reduced_flats("median"), theirs.compute_reduced_darks("mean")
    assert list(ours.flat_positions) == sorted(flats) == [0, 6]
    np.testing.assert_allclose(stored(ours.flats), [flats[0], flats[6]])
    np.testing.assert_allclose(stored(ours.dark), list(darks.values()), atol=1)
    np.testing.assert_allclose(stored(ours.dark)[0], COUNTS[0] / 20, rtol=1e-6)


def test_flats_are_interpolated_by_acquisition_index_and_scaled_by_ring_current(folder):
    write_edf(folder / "refHST0000.edf", LEVEL * (40_000 + DARK), SRCUR=200)
    write_edf(folder / "refHST0004.edf", LEVEL * (20_000 + DARK), SRCUR=100)
    currents = np.array([190, 180, 0, 120, 110, 90])
    for number, current in enumerate(currents):
        counters = {"counter_mne": "sec srcur", "counter_pos": f"0.1 {current}"}
        write_edf(folder / f"bone_2_{number:04d}.edf", COUNTS[number], **counters)
    beam = np.where(currents, 200 * currents, 30_000)  # View 2 has only the flats to go by.
    expected = (COUNTS - DARK) / beam[:, None, None]
    np.testing.assert_allclose(transmission(folder), expected, rtol=1e-5)
    np.testing.assert_allclose(transmission(folder, views=3), expected[::2], rtol=1e-5)


def test_a_missing_view_is_reported_and_the_others_keep_their_angles(folder):
    (folder / "bone_2_0002.edf").unlink()
    write_info(folder, TOMO_N=6, ScanRange=-360)
    with pytest.warns(DataWarning, match=r"1 of 6 views are missing \(counting from 0: 2\)"):
        assert open_scan(folder).angles.tolist() == [0, -60, -180, -240, -300]


@pytest.mark.parametrize("names", ["p{:04d}", "p_{:05d}"])
@pytest.mark.parametrize("first", [1, 9997])
def test_a_bare_series_may_start_anywhere_and_pass_9999(tmp_path, names, first):
    for number, frame in enumerate(COUNTS, first):
        write_edf(tmp_path / f"{names.format(number)}.edf", frame)
    scan = open_scan(tmp_path, angles="0:180")
    assert scan.angles.tolist() == ANGLES.tolist()
    np.testing.assert_array_equal(stored(scan.frames), COUNTS)


def test_the_xml_fills_in_for_the_info_and_need_not_be_whole_beside_one(folder):
    xml = "<tomo><acquisition><tomo_N>6</tomo_N><scanRange>360</scanRange><energy>-1</energy>"
    (folder / "bone_2_.xml").write_text(xml)
    with pytest.warns(DataWarning, match="not well-formed"):
        assert open_scan(folder).angles[1] == 30
    (folder / "bone_2_.xml").write_text(xml + "<pixelSize>2,5</pixelSize></acquisition></tomo>")
    write_info(folder, ScanRange=90)
    scan = open_scan(folder)
    assert (scan.angles[1], scan.pixel_size[0], scan.energy) == (15, 0.0025, None)


@given(
    st.integers(1, 10**6),
    st.floats(1e-3, 1e3),
    st.sampled_from(["{}= {}", " {} =\t{} # note", '"{}={}"', "{}={};"]),
    st.sampled_from([str, str.upper, lambda text: text.replace(".", ",")]),
    st.sampled_from(["utf-8-sig", "utf-16", "latin-1"]),
)
def test_info_reads_alike_in_every_spelling(file, views, pixel, line, spell, encoding):
    values = {"Comment": "épi = 3", "TOMO_N": views, "PixelSize": pixel, "Energy": ""}
    text = "Title\r\n\r\n" + "\r\n".join(spell(line.format(*item)) for item in values.items())
    file.write_bytes(text.encode(encoding))
    assert read_description(file, None) == Description(tomo_n=views, pixelsize=pixel)


@pytest.mark.parametrize("line", ["TOMO_N= 3,000", "TOMO_N= 1e12", "DARK_N= 2.5", "PixelSize= big"])
def test_a_doubtful_info_value_is_quoted(file, line):
    file.write_text(line)
    with pytest.raises(InputError, match=f"{file.name}.*'{line.split()[1]}'"):
        read_description(file, None)


def test_tomoscan_reads_the_folder_that_we_write(tmp_path):
    integrals = Image(-np.log(EXPECTED), spacing=(0.0075, 0.0075, 1))
    write_scan(integrals, ConeBeamGeometry.parallel(6), tmp_path / "made", "edf")
    theirs = EDFTomoScan(str(tmp_path / "made"))
    assert (theirs.tomo_n, theirs.scan_range) == (6, 180)
    assert theirs.pixel_size == pytest.approx(7.5e-6)
    counts = np.array([fabio.open(theirs.projections[n].file_path()).data for n in range(6)])
    flat = fabio.open(tmp_path / "made" / "refHST0000.edf").data
    [dark] = theirs.compute_reduced_darks("mean").values()
    np.testing.assert_allclose((counts - dark) / (flat - dark), EXPECTED[:, ::-1], atol=1e-4)


def test_real_files_equal_fabio(data):
    files = sorted((data / "esrf-edf-silx").rglob("*.edf"))
    assert len(files) == 11
    for file in files:
        with fabio.open(file) as image:
            expected = [frame.data for frame in image.frames()]
        np.testing.assert_array_equal(stored(EdfFrames([file])), expected)


def test_real_folders(data):
    root = data / "esrf-edf-silx"
    angles = open_scan(root / "ID16B_diatomee.edf").angles
    assert angles == pytest.approx([0, 14.3712, 28.7424, 42.9699, 57.4848, 71.856], abs=1e-4)
    assert len(open_scan(root / "ID19_D2H2T2_0003.edf").frames) == 6
    assert open_scan(root / "medipix.edf").frames.shape == (1, 256, 256)
    trio = open_scan(root / "ID16_diatomee")
    for name, frames in (("data", trio.frames), ("flat", trio.flats), ("dark", trio.dark)):
        np.testing.assert_allclose(frames.frame(0), fabio.open(trio.path / f"{name}.edf").data)
    with pytest.raises(InputError, match="several series"):
        open_scan(root)
    with pytest.raises(InputError, match="not a scan"):
        open_scan(root / "ID16_diatomee" / "flat.edf")


def test_a_real_info(data):
    [info] = (data / "esrf-info").glob("*.info")
    assert read_description(info, None) == Description(3203, 360, 20, 0.0999, 91.713, 29.4)
    with pytest.raises(InputError, match="no EDF projections"):
        open_scan(info)
