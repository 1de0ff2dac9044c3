"""Tilt series: MRC stacks, their angles, their axis and their signal."""

import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mrcfile.dtypes import get_ext_header_dtype
from scan_samples import disc_sinogram, understood

from astra_ep.scans.files import open_scan
from astra_ep.scans.tilt_files import read_mdoc

TILTS = np.arange(-60, 61, 15.0)
DENSITIES = np.array([1.0, 3, 2, 5, 1, 4])[:, None]
SIGNAL = (disc_sinogram(np.radians(TILTS), 40)[:, None] * DENSITIES).round().astype("f4")


def write(name="s.mrc", frames=SIGNAL, extended=None, **fields):
    with mrcfile.new(name, frames, overwrite=True) as file:
        if extended is not None:
            file.set_extended_header(extended)
        for key, value in fields.items():
            file.header[key] = value


def patch(offset, layout, *values):
    with open("s.mrc", "r+b") as file:
        file.seek(offset)
        file.write(struct.pack(layout, *values))


def write_serialem(tilts):
    records = np.zeros((len(tilts), 4), "<i2")  # tilt, stage position and magnification
    records[:, 0] = np.round(100 * tilts)
    write(extended=records, exttyp=b"SERI")
    patch(128, "<2h", 8, 1 + 4 + 8)


def mdoc(tilts=TILTS, axis=0.0, size="40 6"):
    title = f"[T =   Tilt axis angle = {axis}, binning = 2]"
    head = f"PixelSpacing = 7.88\nImageSize = {size}\n\n{title}\n"
    sections = (f"\n[ZValue = {k}]\nTiltAngle = {t}\nStageZ = -1.5\n" for k, t in enumerate(tilts))
    return head + "".join(sections)


def assert_right(*words):
    found = understood(*words)
    assert np.array_equal(found.integrals, SIGNAL) and found.degrees == pytest.approx(TILTS)
    return found


@pytest.mark.parametrize("dtype", ["f4", ">f4", "f2", "i2", ">i2", "u2"])
def test_modes(dtype):
    write(frames=SIGNAL.astype(dtype)), np.savetxt("s.rawtlt", TILTS)
    assert assert_right("s.mrc").voxel_size is None


def test_bytes_are_signed_unless_imod_says_otherwise():
    stored = SIGNAL.astype("u1").view("i1")
    assert SIGNAL.max() > 127
    write(frames=stored), np.savetxt("s.tlt", TILTS)
    assert open_scan(Path("s.mrc")).projections.dtype == "i1"
    patch(152, "<2i", 1146047817, 0)
    assert "unsigned" in assert_right("s.mrc").told


def test_order_of_axes():
    write(frames=SIGNAL.transpose(1, 2, 0).copy(), mapc=3, mapr=1, maps=2)
    np.savetxt("s.tlt", TILTS)
    assert "axis order" in assert_right("s.mrc").told


def test_serialem_header():
    write_serialem(TILTS)
    assert "extended header" in assert_right("s.mrc").told


@pytest.mark.parametrize("kind", [b"FEI1", b"FEI2"])
def test_fei_header(kind):
    records = np.zeros(len(TILTS), get_ext_header_dtype(kind))
    records["Metadata size"] = records.itemsize
    records["Alpha tilt"], records["Pixel size X"] = TILTS, 3.36e-9
    write(extended=records, exttyp=kind)
    assert assert_right("s.mrc").voxel_size.sides == (33.6, 33.6, 33.6)


def test_old_fei_file_has_no_marks_and_an_offset():
    records = np.zeros((1024, 32), "<f4")
    records[: len(TILTS), 0], records[:, 11] = TILTS, 3.36e-9
    write(frames=(SIGNAL - 32768).astype("i2"), extended=records, map=b"", machst=0, nversion=0)
    patch(128, "<2h", 0, 32)
    found = assert_right("s.mrc")
    assert "background of -32768" in found.told and found.voxel_size.sides[1] == 33.6


def test_blank_header_gives_no_angles():
    write_serialem(0 * TILTS)
    with pytest.raises(ValueError, match=r"no angles.*\.rawtlt.*--angles"):
        understood("s.mrc")


@pytest.mark.parametrize(
    ("stack", "right", "wrong"),
    [
        ("s.ali", "s.tlt", "s.rawtlt"),
        ("s_ali.mrc", "s.tlt", "s.rawtlt"),
        ("s.st", "s.rawtlt", "s.tlt"),
        ("s.mrc", "s.TLT", "t.tlt"),
    ],
)
def test_the_fitting_file_of_angles_is_taken(stack, right, wrong):
    write(stack), np.savetxt(right, TILTS), np.savetxt(wrong, TILTS + 1)
    assert f"angles from {right}".lower() in assert_right(stack).told.lower()


def test_list_of_another_length_is_named():
    write(), np.savetxt("s.rawtlt", TILTS[1:])
    with pytest.raises(ValueError, match=r"s\.rawtlt has 8 angles, but s\.mrc has 9 images"):
        understood("s.mrc")
    Path("s.mrc.mdoc").write_text(mdoc())
    assert "s.rawtlt has 8 angles" in assert_right("s.mrc").told


def test_mdoc_beside_the_stack_or_given():
    write(), Path("other.mdoc").write_text(mdoc())
    assert assert_right("s.mrc", "--angles", "other.mdoc").voxel_size.sides[1] == 7.88
    Path("s.mrc.mdoc").write_text(mdoc(size="80 12"))
    assert assert_right("s.mrc").voxel_size is None  # the stack has been binned since


def test_header_of_a_sorted_stack_outranks_the_mdoc():
    write_serialem(TILTS), Path("s.mrc.mdoc").write_text(mdoc(sorted(TILTS, key=abs)))
    assert "s.mrc.mdoc disagrees" in assert_right("s.mrc").told


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("TiltAngle = 60.0", "Til", "ZValue 8 has the TiltAngle ''"),
        ("= 15.0", "= 15.0.0", "ZValue 5 has the TiltAngle '15.0.0'"),
        ("[ZValue = 3]", "[ZValue = 2]", "line 18.*'ZValue = 2' already exists"),
        ("[ZValue = 3]", "[ZValue = 9]", r"no \[ZValue = 3\]"),
        ("[ZValue = 3]", "", "'tiltangle' in section 'ZValue = 2' already"),
        ("ZValue", "FrameSet", "describes no tilt series"),
    ],
)
def test_broken_mdoc_names_the_cause(old, new, cause):
    write(), Path("s.mrc.mdoc").write_text(mdoc().replace(old, new))
    with pytest.raises(ValueError, match=rf"s\.mrc\.mdoc: .*{cause}"):
        understood("s.mrc")
    assert_right("s.mrc", "--angles=-60:60", "--endpoint")


@given(
    st.lists(st.floats(-90, 90), min_size=1, max_size=9),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", " \r"]),
    st.sampled_from(".,"),
)
def test_mdoc_however_it_was_saved(tmp_path_factory, tilts, encoding, newline, point):
    head, *sections = mdoc(tilts, axis=85.3).replace(".", point).split("\n[Z")
    text = "\n[Z".join([head + "[T = 5 \N{MICRO SIGN}m]", *reversed(sections)])
    path = tmp_path_factory.getbasetemp() / "any.mdoc"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    about = read_mdoc(path)
    assert (about.tilts.tolist(), about.axis_angle, about.pixel_size.width) == (tilts, 85.3, 7.88)


def test_horizontal_axis():
    write(frames=SIGNAL.swapaxes(1, 2).copy(), cella=(6 * 2, 40 * 3, 9)), np.savetxt("s.tlt", TILTS)
    assert assert_right("s.mrc", "--axis", "horizontal").voxel_size.sides == (2, 3, 3)
    assert "looks horizontal" in understood("s.mrc", "--input", "attenuation").told
    Path("s.mrc.mdoc").write_text(mdoc(axis=-90.0, size="6 40"))
    assert "taken as horizontal" in assert_right("s.mrc").told
    found = understood("s.mrc", "--axis", "vertical", "--input", "attenuation")
    assert found.integrals.shape == (9, 40, 6)


def test_horizontal_axis_turns_the_fields_too():
    gain = np.random.default_rng(0).uniform(1, 2, (40, 6))
    np.save("s.npy", 1 + gain * np.exp(-SIGNAL.swapaxes(1, 2) / 100))
    np.save("flat.npy", 1 + gain), np.save("dark.npy", np.ones_like(gain))
    flags = "--flat", "flat.npy", "--dark", "dark.npy", "--angles", "0:180", "--axis", "horizontal"
    assert understood("s.npy", *flags).integrals == pytest.approx(SIGNAL / 100, abs=1e-5)


def test_recorded_axis_does_not_hold_for_a_turned_stack():
    write(), Path("s.mrc.mdoc").write_text(mdoc(axis=85.3))
    assert "the frames show it vertical" in assert_right("s.mrc").told
    write("s_ali.mrc")
    assert "tilt axis" not in assert_right("s_ali.mrc").told


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_haadf_needs_no_logarithm(dtype):
    noisy = np.random.default_rng(0).normal(517 + 20 * SIGNAL, 5).astype(dtype)
    noisy[:5, :, -3:] = 0  # what alignment fills in
    write(frames=noisy), np.savetxt("s.tlt", TILTS)
    measured = np.where(noisy, noisy, np.nan)
    assert understood("s.mrc").integrals == pytest.approx(measured - 517, abs=1.5, nan_ok=True)
    found = understood("s.mrc", "--background", 500).integrals
    assert found == pytest.approx(measured - 500, nan_ok=True)


def test_bright_field_needs_one():
    write(frames=4000 * np.exp(-SIGNAL / 200)), np.savetxt("s.tlt", TILTS)
    assert understood("s.mrc").integrals == pytest.approx(SIGNAL / 200, abs=1e-5)


def test_no_background_is_made_up_for_a_wide_object():
    wide = (disc_sinogram(np.radians(TILTS), 40, scale=70)[:, None] * DENSITIES).astype("f4")
    write(frames=wide), np.savetxt("s.tlt", TILTS)
    assert np.array_equal(understood("s.mrc").integrals, wide)
    with pytest.raises(ValueError, match="--background"):
        understood("s.mrc", "--input", "linear")


@pytest.mark.parametrize(
    ("offset", "value", "cause"),
    [
        (12, 101, "4-bit"),
        (12, 77, "damaged"),
        (8, -3, "damaged"),
        (8, 2**30, "damaged"),
        (92, 2**30, "damaged"),
    ],
)
def test_bad_header(offset, value, cause):
    write(), patch(offset, "<i", value)
    with pytest.raises(ValueError, match=rf"s\.mrc: .*{cause}"):
        open_scan(Path("s.mrc"))


def test_real_half_floats_match_the_raw_scan(data_dir):
    wire = np.load(data_dir / "stacks/parallel_steelwire.npz")
    np.savetxt("angles.txt", np.degrees(wire["angles"]))
    found = understood(
        data_dir / "formats/projections.mrc", "--angles", "angles.txt", "--slices", ":2"
    )
    ratio = (wire["projections"][:, 1] - wire["dark"][1]) / (wire["flat"][1] - wire["dark"][1])
    assert found.integrals[:, 1] == pytest.approx(-np.log(ratio), abs=0.03)
    assert np.isnan(found.integrals[:, 0, 0]).all() and found.voxel_size is None


def test_real_needle_and_mdoc(data_dir):
    needle = np.load(data_dir / "stacks/tilt_needle_aligned.npz")
    write(frames=needle["projections"])
    Path("s.rawtlt").write_bytes((data_dir / "formats/HAADF.rawtlt").read_bytes())
    found = understood("s.mrc", "--slices", 128)
    assert found.degrees == pytest.approx(np.degrees(needle["angles"]))
    lost = needle["projections"][:, 128] - found.integrals[:, 0]
    assert lost[:, 60:200] == pytest.approx(float(needle["background"]), abs=4)
    about = read_mdoc(data_dir / "formats/test_000.mrc.mdoc")
    assert (about.tilts.tolist(), about.axis_angle) == ([-0.000488] * 2, -90)
