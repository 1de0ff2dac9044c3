"""Every scan format gives the same line integrals, and a bad file gives its cause."""

import gzip

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from scan_samples import detector, disc_stack, write_exchange

from astra_ep.scans import corrections
from astra_ep.scans.files import open_scan
from astra_ep.scans.keywords import Keywords
from astra_ep.scans.sinograms import Sinograms

STACK, THETA = disc_stack(5, views=12)
INTEGRALS = STACK / 20
COUNTS, FLATS, DARKS = detector(INTEGRALS)


def read_all(scan, **keywords):
    views, rows, _ = scan.projections.shape
    groups = [range(row, row + 1) for row in range(rows)]
    return np.stack(list(Sinograms(scan, **keywords).read(groups, np.arange(views), 1)), axis=1)


def exchange(folder):
    return open_scan(write_exchange(folder / "a.h5", INTEGRALS, THETA))


def exchange_of_sinograms(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["exchange/data"] = INTEGRALS.swapaxes(0, 1)
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    return open_scan(folder / "a.h5")


def nxtomo(folder):
    """With flat fields in mid-scan, an invalid frame, and the frames in another file."""
    frames = np.concatenate([DARKS, FLATS, COUNTS[:5], FLATS, 0 * DARKS, COUNTS[5:]])
    keys = np.array([2, 1, 1, *[0] * 5, 1, 1, 3, *[0] * 7])
    angles = np.zeros(len(keys))
    angles[keys == 0] = THETA
    with h5py.File(folder / "frames.h5", "w") as file:
        file.create_dataset("frames", data=frames, compression="gzip")
    with h5py.File(folder / "a.nxs", "w", userblock_size=512) as file:
        file["entry1/tomo/instrument/camera/data"] = h5py.ExternalLink("frames.h5", "frames")
        file["entry1/tomo/instrument/camera/image_key"] = keys
        file["entry1/tomo/sample/rotation_angle"] = angles
        file["entry1/tomo/sample/rotation_angle"].attrs["units"] = np.bytes_("rad")
        file["entry1/gone"] = h5py.ExternalLink("gone.h5", "x")
    scan = open_scan(folder / "a.nxs")
    assert (scan.angles.values.tolist(), scan.angles.unit) == (THETA.tolist(), "radians")
    return scan


def tiff_stack(**keywords):
    def write(folder):
        for name, frames in (("a", COUNTS), ("f", FLATS), ("d", DARKS[0])):
            tifffile.imwrite(folder / f"{name}.tif", frames.astype("f4"), **keywords)
        return open_scan(folder / "a.tif", Keywords(flat=folder / "f.tif", dark=folder / "d.tif"))

    return write


def appended_tiff(folder):
    for frame in INTEGRALS:
        tifffile.imwrite(folder / "a.tif", frame, append=True)
    return open_scan(folder / "a.tif")


def tiff_folder(folder):
    for name, frames in (("tomo", COUNTS), ("Flat", FLATS), ("dark", DARKS)):
        for k, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{name}_{k}.TIF", frame)  # 10 sorts before 2 as text
    (folder / "._tomo_0.TIF").write_bytes(b"resource fork")
    return open_scan(folder)


def npy(folder):
    np.save(folder / "a.npy", np.asfortranarray(INTEGRALS.swapaxes(0, 1).astype(">f8")))
    return open_scan(folder / "a.npy", Keywords(sinogram_order=True))


@pytest.mark.parametrize(
    "write",
    [
        exchange,
        exchange_of_sinograms,
        nxtomo,
        tiff_stack(),
        tiff_stack(compression="zlib"),
        tiff_stack(imagej=True, byteorder=">"),
        tiff_stack(bigtiff=True, metadata=None),
        appended_tiff,
        tiff_folder,
        npy,
    ],
)
def test_formats_agree(tmp_path, write):
    assert read_all(write(tmp_path)) == pytest.approx(INTEGRALS, abs=1e-5)


def test_binning_and_selection(tmp_path):
    views = np.array([0, 3, 4, 9])
    found = list(Sinograms(nxtomo(tmp_path)).read([range(3), range(3, 5)], views, 3))
    for sinogram, rows in zip(found, (slice(3), slice(3, 5)), strict=True):
        expected = INTEGRALS[views, rows, :18].reshape(4, -1, 6, 3).mean((1, 3))
        assert sinogram == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["counts", "transmission", "attenuation"])
def test_one_sinogram_without_a_flat_field(tmp_path, kind):
    truth = np.where(INTEGRALS[:, 0] > 0.02, INTEGRALS[:, 0], 0)
    beam = np.linspace(3e4, 4e4, len(truth))[:, None]
    counts = (beam * np.exp(-truth)).round().astype("u2")
    stored = {"counts": counts, "transmission": np.exp(-truth), "attenuation": truth}[kind]
    tifffile.imwrite(tmp_path / "a.tif", stored)
    assert read_all(open_scan(tmp_path / "a.tif"))[:, 0] == pytest.approx(truth, abs=1e-4)


def test_counts_without_any_open_beam_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.full((9, 1), 1e4) * np.hanning(42)[1:-1].clip(0.5))
    with pytest.raises(ValueError, match="--open-beam"):
        Sinograms(open_scan(tmp_path / "a.npy"), "counts")


def test_dead_readings_become_nan():
    counts = np.full((40, 20), 50.0)
    counts[3, 1], counts[4, 2], counts[::4, 6], counts[:20, 10:17] = 10, 2, 0, 0
    flat = np.r_[np.full(19, 90.0), 10]
    dead = counts <= 10
    dead[:, [6, 19]] = True  # a column that often fails alone, and one without gain
    found = corrections.line_integrals(counts - 10, flat - 10)
    assert np.array_equal(np.isnan(found), dead)
    assert found[~dead] == pytest.approx(np.log(2))


@pytest.mark.parametrize("kept", [0.001, 0.3, 0.7, 0.97])
@pytest.mark.parametrize(
    "name", ["a.h5", "a.npy", "a.tif", "zip.tif", "imagej.tif", "bare.tif", "a.mrc"]
)
def test_truncated_file_is_never_misread(tmp_path, name, kept):
    path = tmp_path / name
    if name == "a.h5":
        write_exchange(path, INTEGRALS, THETA)
    elif name == "a.mrc":
        mrcfile.write(path, INTEGRALS)
    elif name == "a.npy":
        np.save(path, INTEGRALS)
    else:
        styles = {
            "zip": {"compression": "zlib"},
            "imagej": {"imagej": True},
            "bare": {"metadata": None},
        }
        tifffile.imwrite(path, INTEGRALS, **styles.get(path.stem, {}))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    try:
        found = read_all(open_scan(path))
    except ValueError as error:
        assert str(error).startswith(f"Cannot read {path}: it is damaged or truncated")
    else:  # only the directory of pages was cut off, and every pixel is there
        assert path.suffix == ".tif" and np.array_equal(found, INTEGRALS)


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ({"data": (20000, 4096, 4096)}, "--max-size"),
        ({"data": (4, 4, 10**9)}, "size limit"),
        ({"data": (4, 4, 4), "data_white": (10**9, 4, 4)}, "size limit"),
        ({"data": (4, 4, 4), "theta": (10**12,)}, "size limit"),
        ({"data": (4, 4, 4), "data_dark": (1, 4, 5)}, "dark field"),
        ({"data": (4, 0, 4)}, "empty"),
        ({"data": (4,)}, "not an array"),
        ({"other": (4,)}, "/exchange/data is missing"),
    ],
)
def test_declared_shapes_are_checked_before_reading(tmp_path, shapes, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, shape in shapes.items():
            file.create_dataset(f"exchange/{name}", shape, "f4", chunks=all(shape) or None)
    with pytest.raises(ValueError, match=cause):
        open_scan(tmp_path / "a.h5")


def test_unrelated_files(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "none").mkdir()
    h5py.File(tmp_path / "other.h5", "w").close()
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((8, 8, 3), "u1"))
    np.save(tmp_path / "objects.npy", np.full((3, 3), None))
    nxtomo(tmp_path)
    (tmp_path / "frames.h5").unlink()
    (tmp_path / "a.mrc.gz").write_bytes(gzip.compress(b"frames"))
    for suffix in ("h5", "tif", "npy", "mrc"):
        (tmp_path / f"noise.{suffix}").write_bytes(np.random.default_rng(0).bytes(4000))
    (tmp_path / "empty.st").touch()
    causes = {
        **{path.name: f"{path.name}: it is damaged" for path in tmp_path.glob("noise.*")},
        "empty.st": "damaged.*empty",
        "a.mrc.gz": "Unpack",
        "objects.npy::x": "no parts",
        "notes.txt": "not an HDF5",
        "none": "no .tif",
        "other.h5": "neither",
        "photo.tif": "colour",
        "objects.npy": "real numbers",
        "a.nxs": "links to a file",
        "absent.h5": "No such file",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            open_scan(tmp_path / name)


def test_tooth_is_corrected_as_by_tomopy(data_dir):
    found = read_all(open_scan(data_dir / "tomopy/tooth.h5"))[:, 0]
    assert abs(found - np.load(data_dir / "tomopy/tooth_tomopy.npz")["sinogram"]).max() < 1e-5


def test_neutron_scan_loses_only_its_dead_columns(data_dir):
    found = read_all(open_scan(data_dir / "scans/sinogram_360_neutron_image.tif"))[:, 0]
    assert np.flatnonzero(np.isnan(found).any(0)).tolist() == [314, 346]
    assert np.isnan(found[:, [314, 346]]).all()
    assert abs(found[:, :30].mean()) < 0.005


def test_diad_scan_is_read(data_dir):
    scan = open_scan(data_dir / "scans/diad_k11-18014/k11-18014.nxs")
    assert [s.shape[0] for s in (scan.projections, scan.flats, scan.darks)] == [3001, 100, 100]
    assert scan.angles.values[[0, -1]] == pytest.approx([90, 270], abs=0.01)
    assert np.isfinite(read_all(scan)).all()
