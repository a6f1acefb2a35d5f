import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import io, sparse

import tomo
from samples import DEGREES, DEPTH, scan

TRUTH = DEPTH[:, None] * np.array([1, 1.1, 1.2, 1.3])[:, None]
COUNTS = np.uint16(100.5 + 60_000 * np.exp(-TRUTH))
FLAT, DARK = np.full((2, 4, 64), 60_100, "u2"), np.full((1, 4, 64), 100, "u2")
LEVELS = {"degrees": DEGREES, "flat": 60_100, "dark": 100}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exchange():
    return scan(4), {}


def exchange_in_sinogram_order():
    with h5py.File(scan(4, data=COUNTS.swapaxes(0, 1)), "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    return "scan.h5", {}


def nxtomo(how="plain"):
    frames = np.concatenate([DARK, FLAT[:1], COUNTS[:40], FLAT[1:], COUNTS[40:]])
    with h5py.File("frames.h5", "w") as file:
        file["data"] = frames
    with h5py.File("scan.nxs", "w") as file:
        file["entry0007/definition"] = "NXtomo"
        detector = file.create_group("entry0007/instrument/detector")
        if how == "virtual":
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "data", frames.shape)
            detector.create_virtual_dataset("data", layout)
        else:
            detector["data"] = h5py.ExternalLink("frames.h5", "data") if how == "link" else frames
        detector["image_key"] = [2, 1, *[0] * 40, 1, *[0] * 50]
        file["entry0007/sample/rotation_angle"] = np.deg2rad(np.insert(DEGREES, [0, 0, 40], 0))
        file["entry0007/sample/rotation_angle"].attrs["units"] = "rad"
    return "scan.nxs", {}


def tiff_folder():
    Path("scan/tiffs").mkdir(parents=True)
    for k, frame in enumerate(COUNTS):
        packing = {"compression": "zlib"} if k % 2 else {"byteorder": ">"}
        tifffile.imwrite(f"scan/tiffs/p{k}.tif", frame, **packing)
    tifffile.imwrite("scan/Flat.TIF", FLAT, photometric="minisblack")
    tifffile.imwrite("scan/dark_1.tiff", DARK[0])
    np.savetxt("scan/angles.txt", DEGREES, header="degrees")
    return "scan", {}


def tiff_sinograms():
    tifffile.imwrite("scan.tif", COUNTS.swapaxes(0, 1), photometric="minisblack")
    return "scan.tif", LEVELS


def imagej_with_one_header():
    tifffile.imwrite("scan.tif", COUNTS, imagej=True, truncate=True)
    return "scan.tif", LEVELS | {"degrees": slice(0, 180)}


def tiff_in_lzw():
    first, *others = map(Image.fromarray, COUNTS)
    first.save("scan.tif", save_all=True, append_images=others, compression="tiff_lzw")
    return "scan.tif", LEVELS


def npy():
    np.save("scan.npy", np.asfortranarray(TRUTH, ">f8"))
    return "scan.npy", {"radians": slice(0, np.pi)}


def npz():
    np.savez("scan.npz", data=COUNTS, flat=FLAT, dark=DARK, theta=DEGREES)
    return "scan.npz", {}


def matlab():
    io.savemat("scan.mat", {"ct": {"sino": TRUTH.T, "angles": DEGREES}})
    return "scan.mat", {"axes": "bin,row,angle"}


def matlab_73():
    with h5py.File("scan.mat", "w", userblock_size=512) as file:
        file["sinogram"], file["angles"] = TRUTH.T, DEGREES[:, None]
    return "scan.mat", {}


@pytest.mark.parametrize(
    "write",
    [
        *(exchange, exchange_in_sinogram_order, nxtomo, tiff_folder, tiff_sinograms),
        *(imagej_with_one_header, tiff_in_lzw, npy, npz, matlab, matlab_73),
        lambda: nxtomo("link"),
        lambda: nxtomo("virtual"),
        lambda: (f"{tiff_folder()[0]}/tiffs", {}),
        lambda: (f"{tiff_folder()[0]}/tiffs/p*.tif", LEVELS | {"flat": "scan/Flat.TIF"}),
    ],
)
def test_the_same_scan_in_every_format(write):
    path, options = write()
    found = tomo.read_scan(path, **options)
    assert_allclose(np.rad2deg(found.radians), DEGREES)
    assert_allclose(found.integrals().filled(np.nan), TRUTH, atol=1e-4)
    some = tomo.read_scan(path, rows=slice(1, None, 2), **options)
    assert_array_equal(some.integrals(), found.integrals()[:, 1::2])


def test_a_sinogram_as_scikit_image_has_it():
    np.save("scan.npy", DEPTH.T)
    assert_array_equal(tomo.read_scan("scan.npy", degrees=DEGREES).integrals()[:, 0], DEPTH)


def test_binning_averages_the_intensity_of_live_pixels():
    flat = FLAT.copy()
    flat[:, 0, 30] = 130  # above the dark, but dead
    path = scan(4, data_white=flat)
    assert np.argwhere(tomo.read_scan(path).integrals().mask[0]).tolist() == [[0, 30]]
    binned, seen = tomo.read_scan(path, binning=3), np.exp(-TRUTH[:, :3, :63])
    seen[:, 0, 30] = np.nan
    expected = -np.log(np.nanmean(seen.reshape(90, 1, 3, 21, 3), axis=(2, 4)))
    assert_allclose(binned.integrals().filled(np.nan), expected, atol=1e-4)
    assert (binned.pitch, binned.rows.tolist()) == (3, [1])


def test_the_memory_for_a_stack_does_not_grow_with_its_rows(run, monkeypatch):
    # With more threads the peak depends on how their work happens to overlap.
    monkeypatch.setenv("TOMO_NUM_THREADS", "1")
    command = "reconstruct", scan(320), "--iterations", 1, "--center", 33.4, "-o", "m.h5"
    run(*command, "--rows", "0:17")
    monkeypatch.setattr("tomo.records.detector._SLAB_BYTES", 2**18)
    monkeypatch.setattr("tomo.io.checkpoint._MOST_HELD", 2**18)
    first, peaks = tomo.load("m.h5").model, []
    for rows in "0:48", "0:320":
        tracemalloc.start()
        run(*command, "--rows", rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < Path("scan.h5").stat().st_size / 4
    assert_allclose(tomo.load("m.h5").model[:17], first, atol=1e-7)


@pytest.mark.parametrize("how", ["link", "virtual"])
def test_a_missing_file_is_named(how):
    nxtomo(how)
    Path("frames.h5").unlink()
    with pytest.raises(tomo.InputError, match=r"frames.h5, which is missing"):
        tomo.read_scan("scan.nxs")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degrees": DEGREES}, "not line integrals; give --flat"),
        ({"degrees": DEGREES, "dark": 1}, "a dark but no flat"),
        (LEVELS | {"degrees": DEGREES[1:]}, "90 projections, but 89 angles"),
        (LEVELS | {"radians": DEGREES}, "not both"),
        (LEVELS | {"rows": 4}, "0 to 3"),
        (LEVELS | {"binning": 65}, "at most the 64 bins"),
        (LEVELS | {"flat": np.ones((3, 64))}, "frames of shape"),
        (LEVELS | {"axes": "angle,bin"}, "in some order"),
        (LEVELS | {"source_origin": 90}, "needs both"),
        (LEVELS | {"source_origin": 90, "source_detector": 99, "rows": 0}, "centred"),
    ],
)
def test_bad_options(options, message):
    np.save("scan.npy", COUNTS)
    with pytest.raises(tomo.InputError, match=message):
        tomo.read_scan("scan.npy", **options)


def test_a_list_of_angles_with_a_comma_is_ambiguous():
    Path("angles.txt").write_text("angle\n0,0\n1,2\n")
    with pytest.raises(tomo.InputError, match=r"angles.txt: line 2 must hold one number"):
        tomo.read_scan(scan(), degrees="angles.txt")


def test_impossible_headers_are_refused():
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    for name, shape in ("empty.h5", (900, 900, 900)), ("huge.h5", (9, 10**6, 10**6)):
        with h5py.File(name, "w") as file:
            data = file.create_dataset("exchange/data", shape, "u2", chunks=(1, 9, 9))
            if name == "huge.h5":
                data[0, 0, 0] = 1
    tifffile.imwrite("huge.tif", COUNTS[0])
    with tifffile.TiffFile("huge.tif", mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(2**31)
    tifffile.imwrite("cut.tif", COUNTS)
    Path("cut.tif").write_bytes(Path("cut.tif").read_bytes()[:-3000])
    for name in "huge.npy", "empty.h5", "huge.h5", "huge.tif", "cut.tif":
        with pytest.raises(tomo.InputError, match=f"{name}.*(claims|damaged|memory)"):
            tomo.read_scan(name, **LEVELS)


def test_a_matlab_file_that_would_crash_scipy_is_refused():
    io.savemat("a.mat", {"A": np.eye(2), "b": np.ones(2)})
    whole = Path("a.mat").read_bytes()
    for place, value in (176, 99), (145, 8):  # the type of A's values, and its flag for complex
        Path("a.mat").write_bytes(whole[:place] + bytes([value]) + whole[place + 1 :])
        with pytest.raises(tomo.InputError, match="damaged"):
            tomo.read_matrix("a.mat")


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


@pytest.mark.parametrize("read", [tomo.read_scan, tomo.read_matrix, tomo.load, tomo.read_picks])
def test_nothing_is_unpickled(read):
    objects = np.array([[Trap()] * 2] * 2)
    np.save("a.npy", objects)
    np.savez("a.npz", data=objects, format="csr", shape=(2, 2))
    Path("b.npy").write_bytes(pickle.dumps(Trap()))
    for name in "a.npy", "a.npz", "b.npy":
        with pytest.raises(tomo.InputError):
            read(name)
    assert not Path("unpickled").exists()


def test_matrices_among_other_variables():
    A = sparse.csc_array(np.triu(COUNTS[:5, 0, :3].astype(float)))
    io.savemat("a.mat", {"Problem": {"A": A, "b": np.ones(5), "name": "five"}, "other": np.eye(2)})
    with h5py.File("b.mat", "w") as file:
        file["S/data"], file["S/ir"], file["S/jc"] = A.data, A.indices, A.indptr
        file["S"].attrs["MATLAB_sparse"], file["D"] = 5, A.toarray().T
    for name in "a.mat", "b.mat:S":
        assert_array_equal(tomo.read_matrix(name).toarray(), A.toarray())
    assert_array_equal(tomo.read_matrix("b.mat:D"), A.toarray())
    with pytest.raises(tomo.InputError, match="choose with FILE:NAME"):
        tomo.read_matrix("b.mat")
    Path("a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 2 3\n")
    with pytest.raises(tomo.InputError, match="line 3 must hold 3 numbers"):
        tomo.read_matrix("a.mtx")


@pytest.mark.filterwarnings("ignore::tomo.TomoWarning")
def test_the_public_scans(measured):
    stack = tomo.read_scan(measured / "tiff-stack")
    assert (stack.shape, stack.integrals().mask.sum()) == ((91, 135, 160), 91)
    assert tomo.find_center(stack.integrals(), radians=stack.radians) == pytest.approx(86, abs=0.5)
    assert tomo.read_scan(measured / "nexus/k11-18014.nxs").shape == (3001, 22, 26)
    beam = tomo.read_scan(measured / "htc2022/solid_disc_subsample73.mat").beam()
    assert (beam.data_shape, beam.pitch, beam.source_origin) == ((61, 560), 0.2, 410.66)
    with pytest.raises(tomo.InputError, match=r"pco1-24888\.hdf, which is missing"):
        tomo.read_scan(measured / "nexus/24888.nxs")
