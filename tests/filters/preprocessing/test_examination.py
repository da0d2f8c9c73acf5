"""Each fault of a scan is corrected or named, and a sound scan is left alone."""

import re
import warnings

import numpy as np
import pytest
import tifffile
from rods import BEAM, COLUMNS, CONE, MU, PIXEL, SDD, SID, exposed, integrals, truth, turn

from fewview.filters import FDK, ArrayFrames, Scan, open_scan, prepare, spread_views
from fewview.filters.preprocessing.scan_stages import geometry_of, with_views
from fewview.geometry import ConeBeamGeometry, DataWarning, InputError
from fewview.pipeline import Image

MIDDLE = (COLUMNS - 1) / 2


def prepared(scan, **choices):
    """With its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        ready = prepare(scan() if callable(scan) else scan, **choices)
    return ready, "\n".join(str(warning.message) for warning in caught)


def scan_of(angles, lines=None, beam=1.0, **given):
    counts, fields = exposed(integrals(angles) if lines is None else lines, beam)
    return open_scan(counts, **{"angles": angles, "pixel_size": PIXEL, **fields, **given})


def verdicts(ready):
    return {f.check: f.verdict for f in ready.findings if f.verdict in ("corrected", "fault")}


def value(ready, check):
    return next(finding.value for finding in ready.findings if finding.check == check)


def assert_sound(ready, wrong=0.012):
    """FDK gives the rod, with its own hand and attenuation."""
    volume = FDK(ready.projections, ready.geometry, ready.grid).update().array
    rod = truth(ready.grid)
    assert np.mean((volume > MU / 2) != rod) < wrong
    assert np.median(volume[rod]) == pytest.approx(MU, rel=0.03)


@pytest.mark.parametrize("views", [12, 31, 90])
@pytest.mark.parametrize("cone", [False, True])
def test_a_sound_scan_is_left_alone(views, cone):
    angles = turn(views, 360 if cone else 180)
    scan = scan_of(angles, integrals(angles, 32, cone), **(CONE if cone else {}))
    (ready, said), (trusted, _) = prepared(scan), prepared(scan, trust=True)
    assert not said and not trusted.findings
    assert {"darks", "air", "views", "angles", "tilt"} <= {f.check for f in ready.findings}
    assert ready.geometry == trusted.geometry
    assert np.array_equal(ready.projections.update().array, trusted.projections.update().array)


def measured_scans(data):
    lines = np.loadtxt(data / "dls-savu-tiffs/angles.txt")[10:101]
    fibres = tifffile.imread(data / "esrf-fibres/reference_normalised_projections.tif")
    return {
        "tooth": lambda: open_scan(data / "aps-tooth/tooth.h5"),
        "pin": lambda: open_scan(data / "dls-savu-tiffs", angles=lines),
        "disc": lambda: open_scan(data / "htc2022/htc2022_solid_disc_full.mat"),
        "holes": lambda: open_scan(data / "htc2022/htc2022_td_full.mat"),
        "quail": lambda: open_scan(next(data.glob("quail/*.mat"))),
        "fibres": lambda: open_scan(fibres, angles="0:180"),
        "bone": lambda: open_scan(data / "bone-scans/dense-all-40.h5"),
    }


@pytest.mark.parametrize("name", ["tooth", "pin", "disc", "holes", "quail", "fibres", "bone"])
def test_no_false_alarm_on_real_scans(data, name):
    whole = measured_scans(data)[name]()
    for count in (12, 20, len(whole.frames)):
        scan = with_views(whole, np.array(spread_views(geometry_of(whole), count)))
        (ready, said), (trusted, before) = prepared(scan), prepared(scan, trust=True)
        assert said == before and ready.geometry == trusted.geometry and not verdicts(ready)


def test_a_measured_fan_beam_tells_its_direction_and_its_pixel(data):
    path = data / "htc2022/htc2022_ta_full.mat"
    scan = open_scan(path)
    ready, said = prepared(open_scan(path, angles=-scan.angles), views=60)
    assert "clockwise" in said and ready.geometry == prepare(scan, views=60).geometry

    sinogram = scan.reader().update().array[:, 0]
    at_sample = open_scan(sinogram, geometry=scan.geometry, pixel_size=0.14832)
    assert "Give `pixel_size=0.2`" in prepared(at_sample)[1]
    with pytest.warns(DataWarning, match="pixel at the detector, which .* gives as 0.2 mm"):
        open_scan(path, pixel_size=0.14832)


# The values


@pytest.mark.parametrize("air", [1, 4000])
def test_light_that_is_given_as_line_integrals(air):
    angles = turn(90, 360)
    light = air * np.exp(-integrals(angles, cone=True))[:, ::-1]
    stack = Image(light.astype("f4"), spacing=CONE["pixel_size"])
    ready, said = prepared(open_scan(stack, geometry=ConeBeamGeometry(SID, SDD, angles)))
    assert f"holds {'transmission' if air == 1 else 'counts'}, and not line integrals" in said
    assert_sound(ready)


def test_corrected_frames_do_not_get_the_flats_again():
    _, fields = exposed(lines := integrals(angles := turn(60)))
    ready, said = prepared(open_scan(np.exp(-lines), angles=angles, pixel_size=PIXEL, **fields))
    assert "corrected already" in said
    assert_sound(ready)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (np.negative, "negative in the sample"),
        (lambda lines: lines + 0.3, "0.3 beside the sample"),
        (lambda lines: np.exp(-lines[..., 14:-14]), "looks like transmission"),
    ],
)
def test_line_integrals_that_cannot_be_right(change, cause):
    geometry = ConeBeamGeometry.parallel(views=20)
    stack = Image(change(integrals(geometry.angles)).astype("f4"), spacing=PIXEL)
    assert cause in prepared(open_scan(stack, geometry=geometry))[1]


def test_darks_with_the_shutter_open():
    counts, fields = exposed(integrals(angles := turn(60)))
    given = {"angles": angles, "pixel_size": PIXEL, "flats": fields["flats"][:4]}
    ready, said = prepared(open_scan(counts, darks=fields["flats"][4:], **given))
    assert said.startswith("The darks are not dark") and "\n" not in said
    assert verdicts(ready) == {"darks": "fault"}

    one_lit = np.concatenate([fields["darks"], fields["flats"][:1]])
    ready, said = prepared(open_scan(counts, darks=one_lit, **given))
    assert "Of the darks, 4 (from 0) had light" in said
    assert_sound(ready)


def test_flats_and_darks_that_are_mixed_up():
    counts, fields = exposed(integrals(angles := turn(60)))
    given = {"angles": angles, "pixel_size": PIXEL, "flats": fields["darks"]}
    ready, said = prepared(open_scan(counts, darks=fields["flats"], **given))
    assert "mixed up" in said
    assert_sound(ready)
    with pytest.raises(InputError, match=r"flats .* hold no beam"):
        prepare(open_scan(counts, darks=fields["darks"], **given))


def test_a_series_of_flats_without_beam_is_left_out():
    counts, fields = exposed(integrals(angles := turn(60)))
    flats = np.array([fields["flats"].mean(axis=0), fields["darks"][0]])
    counts, flats, dark = (ArrayFrames("x", a) for a in (counts, flats, fields["darks"]))
    known = {"angles": angles, "pixel_size": (PIXEL, PIXEL), "flat_positions": [0, 60]}
    ready, said = prepared(Scan(None, "test", counts, flats=flats, dark=dark, **known))
    assert "series of flats, 1 (from 0) had no beam" in said
    assert_sound(ready)


def test_flats_with_the_sample_in_them():
    angles = turn(30)
    aside = exposed(integrals([0], shift=25))[0]
    assert "sample still in the beam" in prepared(scan_of(angles, flats=aside))[1]


@pytest.mark.parametrize("beam", [2.0, 0.6, 15.0, np.linspace(1, 0.55, 60)[:, None, None]])
def test_air_is_made_to_read_one(beam):
    ready, said = prepared(scan_of(turn(60), beam=beam))
    assert "Air transmits" in said and verdicts(ready) == {"air": "corrected"}
    assert abs(ready.projections.update().array[..., :5].mean(axis=(1, 2))).max() < 0.02
    assert_sound(ready)


def test_a_sample_wider_than_the_view_is_not_taken_for_dim_air():
    angles = turn(60, 360)
    assert not prepared(scan_of(angles, integrals(angles, columns=44)))[1]


# The views


@pytest.mark.parametrize("light", [0.02, 0.0])
def test_blocked_views_are_named_and_left_out(light):
    beam = np.where(np.isin(range(24), [5, 6, 17]), light, 1.0)[:, None, None]
    ready, said = prepared(scan_of(turn(24), beam=beam))
    assert re.fullmatch(r".*views 5, 6, 17 got under 25% of the usual beam\.", said)
    assert sorted(set(range(24)) - set(ready.views)) == [5, 6, 17]
    with warnings.catch_warnings(action="error"):  # No pixel of theirs is called dead.
        lines = ready.projections.update().array[:, ::-1]
    assert abs(lines - integrals(ready.geometry.angles)).mean() < 0.03


@pytest.mark.parametrize("views", [24, 120])
def test_empty_and_stray_frames(views):
    lines = integrals(angles := turn(views))
    lines[3], lines[15] = 0, lines[views - 2]
    ready, said = prepared(scan_of(angles, lines), views=12)
    assert "3 show no sample" in said and "15 do not fit" in said
    assert len(ready.views) == 12 and not {3, 15} & set(ready.views)


def test_views_that_are_shaded_on_one_side():
    beam = np.ones((90, 1, COLUMNS))
    beam[30:36, :, 45:] = 0.1
    ready, said = prepared(scan_of(turn(90), beam=beam))
    assert verdicts(ready) == {"views": "corrected"} and "views 30 to 35 do not fit" in said


@pytest.mark.parametrize("views", [40, 120])
def test_a_plate_keeps_its_views_on_edge(views):
    u, turns = (np.arange(COLUMNS) - MIDDLE) * PIXEL, np.radians(turn(views))[:, None] + 1e-9
    # The chord through a rectangle is a trapezium.
    long, short = 1.4 * abs(np.cos(turns)), 0.11 * abs(np.sin(turns))
    chords = (
        np.clip(long + short - abs(u), 0, 2 * np.minimum(long, short)) * 1.4 * 0.11 / (long * short)
    )
    assert not prepared(scan_of(turn(views), chords[:, None].repeat(4, axis=1)), center=MIDDLE)[1]


def test_a_sample_that_crosses_the_edge_in_some_views_is_not_taken_for_air():
    lines = integrals(angles := turn(60, 360), shift=8.5)
    assert not prepared(scan_of(angles, lines))[1]


def test_a_camera_of_twelve_bits_that_is_full():
    counts, fields = exposed(integrals(angles := turn(20)))
    counts, flats = (np.minimum(2 * frames, 4095) for frames in (counts, fields["flats"]))
    ready, _ = prepared(open_scan(counts, angles=angles, flats=flats), center=MIDDLE)
    assert verdicts(ready)["saturation"] == "fault"


def test_a_sample_that_jumps_or_drifts():
    lines = integrals(angles := turn(90, 360))
    lines[50:] = np.roll(lines[50:], 4, axis=2)
    assert "jumps after view 49" in prepared(scan_of(angles, lines))[1]

    across = 6 * np.linspace(-0.5, 0.5, 90) * np.cos(np.radians(angles))  # 6 pixels along x
    lines = np.concatenate([integrals([a], shift=s) for a, s in zip(angles, across, strict=True)])
    ready, said = prepared(scan_of(angles, lines), center=MIDDLE)
    assert "drifted" in said and value(ready, "agreement") == pytest.approx(6, abs=0.5)


def test_angles_that_start_again_at_360():
    _, said = prepared(scan_of((200 + turn(60, 360)) % 360, integrals(turn(60))), center=MIDDLE)
    assert 'Give `angles="200:380"`' in said


def test_views_that_the_user_leaves_out():
    scan = scan_of(turn(20))
    for skip in ("0,4:7", [0, 4, 5, 6], "0 4 5:7"):
        ready = prepare(scan, skip=skip, trust=True, center=MIDDLE)
        assert ready.views == (1, 2, 3, *range(7, 20))
        assert ready.geometry.angles.tolist() == scan.angles[list(ready.views)].tolist()
    for skip in ("20", "0:20", "-1", "3-5", [1.5]):
        with pytest.raises(InputError, match="`skip` must"):
            prepare(scan, skip=skip)


@pytest.mark.parametrize("order", ["dfp", "pfd", "fpf"])
@pytest.mark.parametrize("listed", ["range", "projections", "frames"])
def test_darks_and_flats_in_one_series_with_the_views(tmp_path, order, listed):
    counts, fields = exposed(integrals(angles := turn(60)))
    parts = {"p": counts, "f": fields["flats"], "d": fields["darks"]}
    for number, frame in enumerate(np.concatenate([parts[kind] for kind in order]), 1):
        tifffile.imwrite(
            tmp_path / f"rod{number:04}.tif", frame.astype("f4" if order == "pfd" else "u2")
        )
    of_frames = np.concatenate([angles if k == "p" else np.zeros(len(parts[k])) for k in order])
    given = {"range": "0:180", "projections": angles, "frames": of_frames}[listed]
    darks = None if "d" in order else fields["darks"]
    ready, said = prepared(lambda: open_scan(tmp_path, angles=given, pixel_size=PIXEL, darks=darks))
    assert re.fullmatch(r".* are flats, and are used as such. That leaves 60 projections\.", said)
    assert_sound(ready)


# The geometry


@pytest.mark.parametrize(
    ("views", "arc", "shift", "tilt", "sign"),
    [
        (30, 360, 3.4, 1.2, 1),
        (31, 360, -0.6, -0.4, -1),
        (30, 205, 3.4, 1.2, -1),
        (120, 360, -0.6, -0.4, -1),
    ],
)
def test_a_cone_beam_shows_its_axis_tilt_and_direction(views, arc, shift, tilt, sign):
    lines = integrals(sign * turn(views, arc), 48, True, shift, tilt)
    ready, _ = prepared(scan_of(turn(views, arc), lines, **CONE))
    assert ready.center == pytest.approx(MIDDLE + shift, abs=0.1)
    assert ready.scan.tilt == pytest.approx(tilt, abs=0.1)
    assert ready.geometry.angles == pytest.approx(sign * turn(views, arc))
    if views > 100:
        assert_sound(ready)


def test_what_the_user_stated_is_kept_and_the_advice_mends_it():
    angles = turn(60, 360)
    counts, fields = exposed(integrals(-angles, 48, True, shift=3, tilt=1))
    given = {"geometry": ConeBeamGeometry(SID, SDD, angles), "pixel_size": CONE["pixel_size"]}
    ready, said = prepared(open_scan(counts, **given, **fields))
    assert verdicts(ready) == dict.fromkeys(["direction", "tilt", "axis"], "fault")
    assert ready.geometry == given["geometry"] and ready.scan.tilt == 0

    advice = dict(re.findall(r'`(\w+)="?([\w.-]+)"?`', said))
    scan = open_scan(
        counts, direction=advice["direction"], tilt=float(advice["tilt"]), **given, **fields
    )
    ready, said = prepared(scan, center=float(advice["center"]))
    assert not said
    assert_sound(ready, wrong=0.02)


@pytest.mark.parametrize("columns", [COLUMNS, 44])
def test_a_wrong_center_in_a_parallel_beam(columns):
    lines = integrals(angles := turn(90), columns=columns)
    ready, said = prepared(scan_of(angles, lines), center=(columns - 1) / 2 + 2)
    assert "Give `center=" in said and ready.center == (columns - 1) / 2 + 2
    assert value(ready, "axis") == pytest.approx((columns - 1) / 2, abs=0.3)


@pytest.mark.parametrize("flip", [(), ("columns",), ("rows", "columns")])
def test_a_few_rows_of_a_tilted_scan_give_level_slices(flip):
    lines = integrals(angles := turn(90), 64, tilt=2.0)
    stored = lines[:, :: -1 if "rows" in flip else 1, :: -1 if "columns" in flip else 1]
    ready, said = prepared(scan_of(angles, stored, flip=flip), rows=slice(6, 10))
    assert "turned upright" in said and ready.scan.tilt == pytest.approx(2.0, abs=0.1)
    assert_sound(ready, wrong=0.008)


def test_the_tilt_of_a_sample_that_leaves_the_view():
    lines = integrals(angles := turn(180), 96, tilt=1.5, columns=48)
    assert prepared(scan_of(angles, lines))[0].scan.tilt == pytest.approx(1.5, abs=0.3)


def test_the_stages_shifts_are_undone():
    angles, moves = turn(60), np.random.default_rng(1).uniform(-4, 4, 60)
    lines = np.concatenate([integrals([a], shift=s) for a, s in zip(angles, moves, strict=True)])
    shifts = np.column_stack([moves * PIXEL, 0 * moves])
    known = {"angles": angles, "pixel_size": (PIXEL, PIXEL), "shifts": shifts}
    ready, said = prepared(Scan(None, "test", ArrayFrames("x", lines), **known))
    assert not said and ready.center == pytest.approx(MIDDLE, abs=0.1)
    assert_sound(ready)


def test_a_narrow_half_acquisition_needs_the_stated_axis():
    angles = turn(120, 360)
    counts, fields = exposed(integrals(angles, shift=17.5, columns=40))
    frames, flats, dark = (ArrayFrames("x", a) for a in (counts, *fields.values()))
    known = {"angles": angles, "pixel_size": (PIXEL, PIXEL), "flats": flats, "dark": dark}
    assert prepared(Scan(None, "test", frames, center=37, **known))[0].center == pytest.approx(
        37, abs=0.3
    )


def test_an_axis_across_the_frames():
    lines = integrals(angles := turn(60), 32).transpose(0, 2, 1)
    ready, said = prepared(scan_of(angles, lines))
    assert "lies across the frames" in said
    assert_sound(ready)
    with pytest.raises(InputError, match='flip="diagonal"'):
        prepare(scan_of(angles, lines), rows=slice(0, 30))
    assert not prepared(scan_of(angles, lines, flip="diagonal"))[1]


def test_radians_that_are_labelled_as_degrees():
    counts, fields = exposed(integrals(angles := turn(60)))
    frames, flats, dark = (ArrayFrames("x", a) for a in (counts, *fields.values()))
    known = {
        "angles": np.radians(angles),
        "pixel_size": (PIXEL, PIXEL),
        "flats": flats,
        "dark": dark,
    }
    ready, said = prepared(Scan(None, "test", frames, **known))
    assert said.endswith("They are taken as radians.") and "\n" not in said
    assert_sound(ready)

    insisted = open_scan(counts, angles=np.radians(angles), angle_unit="deg", **fields)
    assert 'Give `angle_unit="rad"`' in prepared(insisted, center=MIDDLE)[1]


@pytest.mark.parametrize(
    ("arc", "said"),
    [(360, 180), (180, 360), (180 * 40 / 39, 180), (200, 180), (180, 40), (360, 90)],
)
def test_the_span_of_the_angles(arc, said):
    ready, text = prepared(scan_of(turn(40, said), integrals(turn(40, arc))), center=MIDDLE)
    assert verdicts(ready) == {"angles": "fault"}
    assert float(re.search(r'`angles="0:([\d.]+)"`', text)[1]) == pytest.approx(arc, abs=1)


def test_the_magnification():
    lines = integrals(angles := turn(45, 360), cone=True)
    at_sample = scan_of(angles, lines, sid=SID, sdd=SDD)
    assert f"Give `pixel_size={CONE['pixel_size']:.4g}`" in prepared(at_sample)[1]
    ready, said = prepared(scan_of(angles, lines))
    assert "the data show a cone" in said and value(ready, "beam") == pytest.approx(SID, rel=0.1)


def test_frames_in_another_order_than_their_angles():
    angles = np.random.default_rng(0).permutation(turn(40))
    ready, said = prepared(scan_of(angles, integrals(turn(40))), center=MIDDLE)
    assert verdicts(ready) == {"agreement": "fault"} and "contradict" in said


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"sid": 10}, "both its distances"),
        ({"sid": 30, "sdd": 10}, "at most `sdd`"),
        ({"sid": 10, "sdd": 30, "pixel_size": None}, "Give `pixel_size`"),
        ({"direction": "left"}, "cw or ccw"),
        ({"flip": "x"}, "rows, columns, diagonal"),
        ({"tilt": 90}, "diagonal"),
    ],
)
def test_a_set_up_that_cannot_be(given, cause):
    with pytest.raises(InputError, match=cause):
        open_scan(np.full((4, 2, 8), BEAM), **{"angles": "0:360", "pixel_size": 1, **given})


def test_the_direction_is_stated_and_not_toggled():
    for angles in ("0:360", "0:-360"):
        scans = (open_scan(np.zeros((4, 8)), angles=angles, direction=d) for d in ("cw", "ccw"))
        assert [scan.angles[1] for scan in scans] == [90, -90]
