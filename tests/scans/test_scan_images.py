"""Folders of PNG, BMP, FITS, EDF and raw frames, and damaged files of any format."""

import os
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scan_samples import disc_sinogram, half_turn, understood

from astra_ep.scans.files import open_scan
from astra_ep.scans.hdf5.links import MAX_NESTING

PASSED = np.exp(-disc_sinogram(half_turn(12), 20)[:, None] * np.linspace(0.02, 0.05, 3)[:, None])


def write_edf(path, frame, time=1):
    keys = {"ByteOrder": "LowByteFirst", "DataType": "UnsignedShort", "Dim_1": frame.shape[1]}
    keys |= {"Dim_2": len(frame), "Size": frame.nbytes, "count_time": time}
    header = "{\nHeaderID = EH:000001:000000:000000 ;\n"
    header += "".join(f"{key} = {value} ;\n" for key, value in keys.items())
    Path(path).write_bytes(f"{header:510}}}\n".encode() + frame.tobytes())


def write_fits(path, frame, time=1):
    fits.writeto(path, frame, fits.Header({"EXPTIME": time}))


WRITERS = {
    "16.png": lambda path, frame: Path(path).write_bytes(imagecodecs.png_encode(frame)),
    "8.png": lambda path, frame: Path(path).write_bytes(imagecodecs.png_encode(frame)),
    "8.bmp": lambda path, frame: Path(path).write_bytes(imagecodecs.bmp_encode(frame)),
    "8.BMP": lambda path, frame: Image.fromarray(frame).convert("RGB").save(path),
    "16.fits": write_fits,
    "16.edf": write_edf,
    "16.raw": lambda path, frame: Path(path).write_bytes(b"BZh" + frame.astype(">u2").tobytes()),
}


def write_folder(kind):
    bits, suffix = kind.split(".")
    level, dtype = (250, "u1") if bits == "8" else (60000, "u2")
    counts = (level * PASSED).astype(dtype)
    for k, frame in enumerate(counts):
        WRITERS[kind](f"view{k}.{suffix}", frame)
    WRITERS[kind](f"flat.{suffix}", np.full((3, 20), level, dtype))
    return np.log(level / counts)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_of_any_format(kind):
    truth = write_folder(kind)
    flags = ".", "--angles", "0:180", *["--raw", "3x20,>u2,3"] * kind.endswith("raw")
    assert understood(*flags).integrals == pytest.approx(truth, abs=1e-5)
    assert understood(*flags, "--slices", 2).integrals == pytest.approx(truth[:, 2:], abs=1e-5)
    path = next(Path().glob("view7.*"))
    os.truncate(path, 2900 if kind.endswith("fits") else int(0.85 * path.stat().st_size) - 9)
    with pytest.raises(ValueError, match=rf"{path}: .*truncated"):
        understood(*flags)


@pytest.mark.parametrize(("write", "suffix"), [(write_fits, "fits"), (write_edf, "edf")])
def test_headers_give_the_exposure(write, suffix):
    for k, frame in enumerate(PASSED):
        write(f"view{k}.{suffix}", np.uint16(60000 * frame), 6)
    write(f"flat.{suffix}", np.full((3, 20), 20000, "u2"), 2)
    assert understood(".", "--angles", "0:180").integrals == pytest.approx(
        -np.log(PASSED), abs=1e-4
    )


def test_previews_beside_the_frames_are_neither_views_nor_fields():
    write_folder("8.png")
    for k, frame in enumerate([*PASSED, np.ones((3, 20))]):
        tifffile.imwrite(f"view{k}.tif" if k < 12 else "flat.tif", frame)
    Path("dark.bin").write_bytes(b"settings")
    assert understood(".", "--angles", "0:180").integrals == pytest.approx(
        -np.log(PASSED), abs=1e-5
    )
    assert {path.suffix for path in open_scan(Path()).files} == {"", ".tif"}


def test_what_a_picture_or_a_raw_file_leaves_open_is_asked_for():
    colours = np.arange(180).reshape(3, 20, 3)
    Path("deep.png").write_bytes(imagecodecs.png_encode(colours.astype("u2")))
    Image.fromarray(colours.astype("u1")).save("colours.png")
    Path("a.raw").write_bytes(bytes(120))
    for name, cause in (("deep.png", "16 bits"), ("colours.png", "--channel"), ("a.raw", "--raw")):
        with pytest.raises(ValueError, match=cause):
            understood(name, "--angles", "0:180")
    found = understood("colours.png", "--angles", "0:180", "--channel", 1, "--input", "attenuation")
    assert np.array_equal(found.integrals[:, 0], colours[..., 1])


@settings(max_examples=60)
@given(
    st.sampled_from(["png", "bmp", "fits", "edf", "tif", "mrc", "npy"]),
    st.lists(st.tuples(st.integers(0, 330), st.integers(0, 255)), min_size=1, max_size=4),
)
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_header_gives_frames_or_names_the_file(tmp_path_factory, suffix, changes):
    path = tmp_path_factory.mktemp("any") / f"a.{suffix}"
    others = {"tif": tifffile.imwrite, "mrc": mrcfile.write, "npy": np.save}
    write = others.get(suffix) or WRITERS.get(f"16.{suffix}") or WRITERS[f"8.{suffix}"]
    write(path, (250 * PASSED[:, 0]).astype("u1" if suffix == "bmp" else "u2"))
    content = bytearray(path.read_bytes())
    for place, value in changes:
        content[place % len(content)] = value
    path.write_bytes(content)
    try:
        stack = open_scan(path).projections
        assert stack.read(np.arange(1), np.arange(1)).shape == (1, 1, stack.shape[2])
    except ValueError as error:
        assert str(path) in str(error)


def virtual(name, source, dataset="exchange/data", shape=PASSED.shape, parts=4):
    layout, frames = h5py.VirtualLayout(shape, "f8"), h5py.VirtualSource(source, dataset, shape)
    for k in range(0, 12, 12 // parts):
        layout[k : k + 12 // parts] = frames[k : k + 12 // parts]
    with h5py.File(name, "a") as file:
        file.create_virtual_dataset(dataset, layout)


@pytest.mark.parametrize(
    "kind", ["itself", "dot", "pair", "soft", "external", "angles", "symbolic"]
)
def test_a_file_that_leads_back_to_itself_is_refused(kind):
    links = {
        "soft": h5py.SoftLink("/exchange/data"),
        "external": h5py.ExternalLink("a.h5", "/exchange/data"),
    }
    if kind == "symbolic":
        os.symlink("a.h5", "a.h5")
    elif kind in (*links, "angles"):
        with h5py.File("a.h5", "w") as file:
            file["exchange/data"] = links.get(kind, PASSED)
        virtual("a.h5", "a.h5", "exchange/theta", (12,))
    else:
        virtual("a.h5", {"itself": "a.h5", "dot": ".", "pair": "b.h5"}[kind])
        virtual("b.h5", "a.h5")
    with pytest.raises(ValueError, match=r"a\.h5.*(leads back to itself|levels of symbolic links)"):
        understood("a.h5")


def test_nesting_is_read_up_to_its_limit():
    with h5py.File("0.h5", "w") as file:
        file["exchange/data"] = PASSED
    for depth in range(1, MAX_NESTING + 2):
        virtual(f"{depth}.h5", f"{depth - 1}.h5", parts=2)
    found = understood(f"{MAX_NESTING}.h5", "--angles", "0:180", "--input", "transmission")
    assert found.integrals == pytest.approx(-np.log(PASSED), abs=1e-5)
    with pytest.raises(ValueError, match=f"limit of {MAX_NESTING}"):
        understood(f"{MAX_NESTING + 1}.h5")
