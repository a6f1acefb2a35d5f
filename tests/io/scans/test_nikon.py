"""Nikon's .xtekct, on frames that are simulated in Nikon's own terms."""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import binary_erosion

import tomo

SETTINGS = {
    "Name": "part 7",
    "SrcToObject": 30.0,
    "SrcToDetector": 60.0,
    "DetectorPixelsX": 48,
    "DetectorPixelsY": 12,
    "DetectorPixelSizeX": 0.5,
    "DetectorPixelSizeY": 0.5,
    "WhiteLevel": 60000.0,
    "Projections": 90,
    "InitialAngle": 10.0,
    "AngularStep": 4.0,
    "Units": "mm",
}
STAGE = 10 + 4.0 * np.arange(90)
SAMPLE = tomo.Phantom.ellipsoid((0, 0.4, -0.3), (40, 3.6, 3), 0.1) + tomo.Phantom.ellipsoid(
    (0, -2, 1), (40, 1, 1), 0.2
)


def write(folder, turn=-1, center=23.5, **changes):
    folder.mkdir(exist_ok=True)
    optics = {"pitch": 0.5, "source_origin": 30, "source_detector": 60}
    beam = tomo.ConeBeam(degrees=turn * STAGE, rows=12, bins=48, center=center, **optics)
    counts = np.random.default_rng(0).poisson(60000 * np.exp(-SAMPLE.integrals(beam)))
    for number, frame in enumerate(counts.astype("u2"), 1):
        tifffile.imwrite(folder / f"part 7_{number:04}.tif", frame)
    lines = [f"{name}={value}" for name, value in (SETTINGS | changes).items() if value is not None]
    path = folder / "scan.xtekct"
    path.write_bytes("\r\n".join(["[XTekCT]", *lines, "[Xrays]", "Name=tube", ""]).encode())
    return path


def require_sample(scan):
    result = tomo.reconstruct(scan, method="fbp")
    truth = SAMPLE.sample(result.grid)
    plain = binary_erosion(truth[1] == 0.1, iterations=3)
    assert result.length_unit == "mm"
    np.testing.assert_allclose(result.model[:, plain], 0.1, atol=0.012)


@pytest.mark.parametrize(
    ("center", "offsets"),
    [
        (25.5, {"DetectorOffsetX": -1}),
        (20.5, {"CentreOfRotationTop": -1.4, "CentreOfRotationBottom": -1.6}),
        (24.5, {"ObjectOffsetX": 0.5, "DetectorOffsetX": 0.5}),
        (7.5, {"DetectorOffsetX": 8}),
    ],
)
def test_offsets_place_the_axis(tmp_path, center, offsets):
    scan = tomo.read_scan(write(tmp_path, center=center, **offsets))
    assert scan.center == pytest.approx(center)
    np.testing.assert_allclose(np.rad2deg(scan.radians), -STAGE)
    require_sample(scan)


def test_a_folder_serves_and_an_axis_that_was_not_measured_is_found(tmp_path):
    write(tmp_path, center=25.2, DetectorOffsetX=0, CentreOfRotationTop=0)
    tifffile.imwrite(tmp_path / "part 7_thumbnail.tif", np.ones((3, 3), "u2"))
    scan = tomo.read_scan(tmp_path)
    assert (scan.center, scan.shape) == (None, (90, 12, 48))
    require_sample(scan)


@pytest.mark.parametrize(
    ("turn", "center", "offset", "words"),
    [(1, 25.2, 0, "turned the other way"), (-1, 27.5, 2, "bin 27.50 is used")],
)
def test_frames_overrule_a_wrong_sign(tmp_path, turn, center, offset, words):
    with pytest.warns(tomo.TomoWarning, match=words):
        scan = tomo.read_scan(write(tmp_path, turn, center, DetectorOffsetX=offset))
    require_sample(scan)


@pytest.mark.parametrize(("offset", "rows"), [(1, range(4, 12)), (-0.75, range(9))])
def test_rows_are_centred_on_the_source(tmp_path, offset, rows):
    path = write(tmp_path, DetectorOffsetY=offset)
    with pytest.warns(tomo.TomoWarning, match=f"rows {rows.start}:{rows.stop}"):
        assert tomo.read_scan(path).rows.tolist() == list(rows)
    with pytest.raises(tomo.InputError, match=f"level with row {np.mean(rows)}"):
        tomo.read_scan(path, rows=slice(0, 12))


UNEVEN = STAGE + np.sin(np.arange(90))
CTDATA = "Projections\tFrames\tExposure(ms)\n90\t1\t500.00\nProjection\tAngle(deg)\tTime(s)\n"


@pytest.mark.parametrize(
    ("name", "heading", "line", "listed"),
    [
        ("_ctdata.txt", CTDATA, "{}\t{:07.3f}\t1.250\n", (UNEVEN - 10) % 360),
        ("part 7_ctdata.txt", CTDATA, "{}\t{:.3f}\t1.250\n", np.append(UNEVEN % 360, 10)),
        ("part 7.ang", "Proj\tAngle(deg)\n", "{}:\t{:07.3f}\n", -UNEVEN),
        ("scan.ang", "", '"{}";"{:.3f}"\r\n', UNEVEN),
    ],
)
@pytest.mark.parametrize("decimal", ".,")
def test_listed_angles_follow_their_frames(tmp_path, name, heading, line, listed, decimal):
    path = write(tmp_path)
    text = heading + "".join(line.format(*pair) for pair in enumerate(listed, 1))
    (tmp_path / name).write_text(text.replace(".", decimal))
    (tmp_path / "part 7_0005.tif").unlink()
    with pytest.warns(tomo.TomoWarning, match="1 of the 90 frames"):
        scan = tomo.read_scan(path)
    np.testing.assert_allclose(-np.rad2deg(scan.radians), np.delete(UNEVEN, 4), atol=1e-3)
    (tmp_path / name).write_text(text[: text.rindex("\n", 0, len(text) // 2)])
    with pytest.warns(tomo.TomoWarning), pytest.raises(tomo.InputError, match="no angle for proj"):
        tomo.read_scan(path)


def test_the_time_is_not_taken_for_a_missing_angle(tmp_path):
    path = write(tmp_path)
    (tmp_path / "_ctdata.txt").write_text("Projection\tAngle\tTime\n1\t0\t0.5\n2\t\t1.0\n")
    with pytest.raises(tomo.InputError, match="line 3 has an empty cell"):
        tomo.read_scan(path)


def test_what_is_wrong_or_unused_is_named(tmp_path):
    path = write(tmp_path)
    text = path.read_text()
    for old, new, words in [
        ("SrcToObject=30.0", "", "SrcToObject is missing"),
        ("=60000.0", "=white", "WhiteLevel must be a number"),
        ("Units", "SrcToObject=31\nUnits", "SrcToObject is set twice"),
        ("PixelsX=48", "PixelsX=96", "give --pitch"),
        ("Projections=90", "Projections=80", "part 7_0090.tif"),
        ("Name=part 7", "Name=other", "other_0001.tif"),
        ("Units", "DetectorOffsetX=50\nUnits", "100 bins from the middle"),
        ("[XTekCT]", "[Other]", "no settings under"),
    ]:
        path.write_text(text.replace(old, new))
        with pytest.raises(tomo.InputError, match=words):
            tomo.read_scan(path)
    path.write_text(text.replace("Units", "ObjectRoll=0.3\nCoefX2=0.2\nUnits"))
    with pytest.warns(tomo.TomoWarning, match="not applied: ObjectRoll, CoefX2"):
        tomo.read_scan(path)


def test_a_scanners_own_file(measured, tmp_path):
    path = tmp_path / "settings.xtekct"
    path.write_bytes((measured / "nikon" / path.name).read_bytes())
    with pytest.raises(tomo.InputError, match=r"SNO20160707_R02_01_Cu025_0001\.tif"):
        tomo.read_scan(path)
    for number in 1, 3142:
        frame = np.full((2000, 2000), 30000, "u2")
        name = f"SNO20160707_R02_01_Cu025_{number:04}.tif"
        tifffile.imwrite(tmp_path / name, frame, compression="zlib")
    with pytest.warns(tomo.TomoWarning, match="3,140 of the 3,142"):
        scan = tomo.read_scan(path)
    assert scan.pitch * scan.source_origin / scan.source_detector == pytest.approx(scan.cell)
    np.testing.assert_allclose(-np.rad2deg(scan.radians), [5.8475, 365.7329], atol=1e-4)
