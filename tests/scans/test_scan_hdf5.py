"""Data Exchange, NeXus and plain HDF5, as their specifications and usual writers have them."""

import itertools
import os
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_samples import detector, disc_stack, garble, understood, write_nxtomo

from astra_ep.scans.angles import unfilled
from astra_ep.scans.files import open_scan

INTEGRALS = disc_stack(3, views=12)[0] / 20
COUNTS, FLATS, DARKS = detector(INTEGRALS)
DEGREES = np.arange(12) * 15.0
FRAMES, KEYS = np.concatenate([DARKS, FLATS, COUNTS]), [2, 1, 1] + [0] * 12
ANGLES = np.r_[0, 0, 0, DEGREES]


def exchange(name="s.h5", group="exchange", axes=None, **changes):
    members = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS, "theta": DEGREES} | changes
    with h5py.File(name, "a") as file:
        for key, value in members.items():
            if value is not None:
                file[f"{group}/{key}"] = value
        for key, value in (axes or {}).items():
            file[f"{group}/{key}"].attrs["axes"] = value


def virtual(name="s.nx"):
    layout = h5py.VirtualLayout(FRAMES.shape, "f8")
    for part, start, stop in (("darks", 0, 1), ("flats", 1, 3), ("views", 3, 15)):
        with h5py.File(Path(name).with_name(f"{part}.h5"), "w") as file:
            file.create_dataset(
                "d", data=FRAMES[start:stop], compression="gzip", maxshape=(None, 3, 20)
            )
        layout[start:stop] = h5py.VirtualSource(f"{part}.h5", "d", FRAMES[start:stop].shape)
    with h5py.File(name, "w") as file:
        write_nxtomo(file, layout, KEYS, ANGLES)


def assert_right(*words, views=slice(None)):
    found = understood(*words)
    assert found.integrals == pytest.approx(INTEGRALS[views], abs=1e-5)
    assert found.degrees == pytest.approx(DEGREES[views])
    return found


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("fields", ["labelled", "unlabelled", "in the usual order"])
def test_any_order_of_axes(order, fields):
    names = ":".join(np.array(["theta", "y", "x"])[list(order)])
    stacks = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS}
    turned = ["data"] if fields == "in the usual order" else list(stacks)
    labelled = turned if fields == "labelled" else ["data"]
    exchange(axes=dict.fromkeys(labelled, names), **{k: stacks[k].transpose(order) for k in turned})
    assert (names in assert_right("s.h5").told) == (order != (0, 1, 2))


def test_axes_name_the_angles():
    exchange(theta=None, rotation=np.radians(DEGREES[::-1]), axes={"data": ["rotation", "z", "y"]})
    found = understood("s.h5")
    assert found.degrees == pytest.approx(DEGREES[::-1])
    assert found.integrals == pytest.approx(INTEGRALS, abs=1e-5)


@pytest.mark.parametrize(("axis", "names"), [(0, "energy:theta:y:x"), (0, ""), (1, ""), (3, "")])
def test_channels(axis, names):
    exchange(data=np.stack([COUNTS / 2, COUNTS], axis), axes={"data": names})
    with pytest.raises(ValueError, match=r"2 channels.*--channel"):
        understood("s.h5")
    assert_right("s.h5", "--channel", 1)
    exchange("one.h5", data=np.expand_dims(COUNTS, axis))
    assert_right("one.h5")


def test_missing_theta():
    exchange(theta=None)
    assert "No theta" in assert_right("s.h5").told
    assert understood("s.h5", "--endpoint").degrees[-1] == pytest.approx(180)
    with h5py.File("s.h5", "a") as file:
        file["process/acquisition/rotation/start"] = [10.0]
        file["process/acquisition/rotation/step"] = [30.0]
    assert understood("s.h5").degrees == pytest.approx(10 + 2 * DEGREES)


@pytest.mark.parametrize(
    ("theta", "cause"),
    [
        (np.zeros(12), "never filled in"),
        (np.full(12, np.nan), "never filled in"),
        (np.zeros(0), "theta is not a list of numbers"),
        (np.arange(20.0), "12 projections, but s.h5 has 20"),
        (h5py.ExternalLink("motor.h5", "x"), "missing: motor.h5"),
    ],
)
def test_useless_theta_is_refused_until_it_is_replaced(theta, cause):
    exchange(theta=theta)
    with pytest.raises(ValueError, match=f"{cause}.*--angles"):
        understood("s.h5")
    assert_right("s.h5", "--angles", "0:180")


@pytest.mark.parametrize("fill", [0, np.nan])
def test_scan_that_broke_off(fill):
    exchange(theta=np.where(DEGREES < 130, DEGREES, fill))
    assert "Left out views 9-11" in assert_right("s.h5", views=slice(9)).told


@given(st.integers(-40, 0), st.integers(3, 30), st.integers(1, 3), st.sampled_from([1, -1]))
def test_angles_that_were_filled_in_are_kept(start, count, exposures, sense):
    theta = np.repeat(sense * 3.0 * (start + np.arange(count)), exposures)
    assert not unfilled(theta).any()
    marked = unfilled(np.r_[theta, np.zeros(2 * exposures + 1)])
    assert not marked[: len(theta)].any() and marked[-exposures - 1 :].all()


@pytest.mark.parametrize("flats", [0 * FLATS, DARKS - 1, np.random.default_rng(0).normal(DARKS, 3)])
def test_flat_field_without_beam_is_named(flats):
    exchange(data_white=flats)
    with pytest.raises(ValueError, match=r"flat field in s\.h5 is blank"):
        understood("s.h5")
    found = understood("s.h5", "--open-beam", "0:1")
    assert "not used" in found.told and np.isfinite(found.integrals).all()


def test_unwritten_fields_and_views():
    blank = np.zeros_like(DARKS)
    views = np.concatenate([COUNTS[:11], blank])
    exchange(
        data=views,
        data_white=np.concatenate([FLATS, blank]),
        data_dark=np.concatenate([blank, DARKS]),
    )
    found = assert_right("s.h5", "--views", ":11", views=slice(11))
    for words in ("Left out flat field 2", "Left out dark field 0", "zeros in view 11: left out"):
        assert words in found.told


def test_fields_before_and_after():
    exchange(data_white=None, data_white_pre=FLATS, data_white_post=FLATS, theta_white=[0, 0])
    assert "data_white_post, /exchange/data_white_pre" in assert_right("s.h5").told


def test_fields_from_any_other_file():
    exchange(data_white=h5py.ExternalLink("lost.h5", "x"), data_dark=None)
    with pytest.raises(ValueError, match=r"missing: lost\.h5"):
        understood("s.h5")
    exchange("whole.h5", data=COUNTS / 2)
    exchange("alone.h5", data=None)
    exchange("placeholders.h5", data=FLATS, data_white=0 * DARKS, data_dark=0 * DARKS)
    with h5py.File("camera.hdf", "w") as file:
        file["entry/instrument/detector/data"] = FLATS
        file["entry/data/data"] = file["entry/instrument/detector/data"]
        file["entry/instrument/performance/timestamp"] = np.ones((2, 5))
    with h5py.File("keyed.nx", "w") as file:
        write_nxtomo(file, FRAMES[:3], KEYS[:3], ANGLES[:3])
    with h5py.File("two.h5", "w") as file:
        file["a"], file["b"], file["mean_dark"] = FLATS, COUNTS, DARKS[0]
    for flat in ("whole.h5", "alone.h5", "placeholders.h5", "camera.hdf", "keyed.nx", "two.h5::a"):
        assert_right("s.h5", "--flat", flat, "--dark", "two.h5")
    assert_right("s.h5", "--flat", "keyed.nx", "--dark", "keyed.nx")
    with pytest.raises(ValueError, match=r"several stacks: /a, /b.*two\.h5::/a"):
        understood("s.h5", "--flat", "two.h5")


def test_several_exchange_groups():
    exchange(data=COUNTS / 2), exchange(group="exchange_1")
    assert "also holds /exchange_1" in understood("s.h5").told
    assert_right("s.h5::exchange_1")


def test_several_entries():
    with h5py.File("s.nx", "w") as file:
        write_nxtomo(file, FRAMES[:, ::-1], KEYS, ANGLES, "entry10")
        write_nxtomo(file, FRAMES, KEYS, ANGLES, "entry2")
    assert "Reading /entry2. The file also holds /entry10" in assert_right("s.nx").told
    with h5py.File("s.nx", "a") as file:
        file.attrs["default"] = "entry10"
    assert "Reading /entry10" in understood("s.nx").told
    assert_right("s.nx::entry2")
    with pytest.raises(ValueError, match="/entry3 is missing"):
        understood("s.nx::entry3")


def test_broken_entry_is_not_replaced_by_another():
    with h5py.File("s.nx", "w") as file:
        write_nxtomo(file, h5py.SoftLink("/raw/data"), KEYS, ANGLES, "entry1")
        write_nxtomo(file, FRAMES, KEYS, ANGLES, "entry2")
        file["raw"] = h5py.ExternalLink("camera.hdf", "/")
    with pytest.raises(ValueError, match=r"missing: camera\.hdf.*s\.nx::/entry2"):
        understood("s.nx")
    Path("camera.hdf").write_bytes(Path("s.nx").read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"damaged.*camera\.hdf"):
        understood("s.nx")


def test_alignment_and_invalid_frames():
    with h5py.File("s.nx", "w") as file:
        frames = np.concatenate([FRAMES, COUNTS[:3] / 2])
        group = write_nxtomo(file, frames, [*KEYS, 0, 0, 3], [*ANGLES, 90, 0, 0])
        group["image_key_control"] = [*KEYS, -1, -1, 3]
    assert "left out 2 alignment frames and 1 invalid frame" in assert_right("s.nx").told


def test_keys_and_angles_outside_the_detector():
    with h5py.File("s.nxs", "w") as file:
        file["entry1/instrument/camera/data"] = FRAMES
        file["entry1/instrument/scanner/image_key"] = np.array(KEYS, float)
        file["entry1/instrument/scanner/ss1_rot"] = ANGLES
    assert_right("s.nxs")


@pytest.mark.parametrize(
    ("version", "vectors", "axes"),
    [
        (2.1, [(0, 1, 0)], [2]),
        (2.1, [(1, 0, 0)], [1]),
        (2.1, [(0, 0, 1)], [1, 2]),
        (2.1, [(0, 1, 0), (1, 0, 0)], [1, 2]),
        (1.5, [(0, 0, 1)], [2]),  # up to version 2 of nxtomo, z pointed upward
        (1.5, [(0, 1, 0)], [1]),
        (1.1, "x", [2]),
        (1.1, "y", [1]),
    ],
)
def test_detector_flips(version, vectors, axes):
    with h5py.File("s.nx", "w") as file:
        group = write_nxtomo(file, np.flip(FRAMES, axes), KEYS, ANGLES)
        file["entry0000"].attrs["version"] = version
        for k, vector in enumerate(vectors):
            if isinstance(vector, str):
                group[f"{vector}_flipped"] = True
            else:
                turn = group.create_dataset(f"transformations/r{k}", data=[180, np.pi][k])
                unit = ["deg", "rad"][k]
                turn.attrs.update(transformation_type="rotation", units=unit, vector=vector)
    assert "flip is undone" in assert_right("s.nx").told
    np.save("flats.npy", np.flip(FLATS, axes))
    assert_right("s.nx", "--flat", "flats.npy")
    stored = understood("s.nx", "--as-stored").integrals
    assert stored == pytest.approx(np.flip(INTEGRALS, axes), abs=1e-5)


def test_pixel_size_at_the_sample_comes_first():
    with h5py.File("s.nx", "w") as file:
        group = write_nxtomo(file, FRAMES, KEYS, ANGLES)
        for holder, size in ((group, 6.5), (file["entry0000/sample"], 1.3)):
            holder.create_dataset("x_pixel_size", data=size).attrs["units"] = "\N{MICRO SIGN}m"
            holder.create_dataset("y_pixel_size", data=2e-3 * size).attrs["units"] = "mm"
    voxel = understood("s.nx", "--bin", 2).voxel_size
    assert (voxel.sides, voxel.unit) == ((5.2, 2.6, 2.6), "um")


def test_virtual_dataset_is_read_from_another_folder():
    os.mkdir("raw"), virtual("raw/s.nx")
    assert_right("raw/s.nx")


@pytest.mark.parametrize("part", ["darks", "flats", "views"])
@pytest.mark.parametrize("harm", ["missing", "cut", "garbled", "renamed", "short"])
def test_source_of_a_virtual_dataset_is_named(part, harm):
    virtual()
    path = Path(f"{part}.h5")
    with h5py.File(path, "a") as file:
        start = file["d"].id.get_chunk_info(0).byte_offset
        if harm == "renamed":
            file.move("d", "e")
        elif harm == "short":
            file["d"].resize(len(file["d"]) - 1, axis=0)
    if harm == "missing":
        path.unlink()
    elif harm == "cut":
        path.write_bytes(path.read_bytes()[:start])
    elif harm == "garbled":
        garble(path, start, 50)
    with pytest.raises(ValueError, match=path.name) as raised:
        understood("s.nx")
    words = {"cut": "damaged", "garbled": "damaged", "renamed": "missing", "short": "truncated"}
    assert words.get(harm, harm) in str(raised.value)
    if part != "views":
        np.save("field.npy", FLATS if part == "flats" else DARKS)
        assert_right("s.nx", f"--{part[:-1]}", "field.npy")


def test_external_storage():
    os.mkdir("raw"), exchange("raw/s.h5", data=None)
    COUNTS.tofile("raw/frames.bin")
    with h5py.File("raw/s.h5", "a") as file:
        storage = [("frames.bin", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("exchange/data", COUNTS.shape, "f8", external=storage)
    assert_right("raw/s.h5")
    os.truncate("raw/frames.bin", 1000)
    with pytest.raises(ValueError, match=r"truncated: frames\.bin"):
        understood("raw/s.h5")


@pytest.mark.parametrize("name", ["LZ4", "Bitshuffle", "Blosc", "Blosc2", "Zstd"])
def test_compression_filters(name):
    exchange(data=None)
    with h5py.File("s.h5", "a") as file:
        file.create_dataset("exchange/data", data=COUNTS, **getattr(hdf5plugin, name)())
    assert_right("s.h5")


@given(
    st.permutations(range(3)),
    st.sets(st.integers(0, 11), min_size=1).map(sorted),
    st.sets(st.integers(0, 2), min_size=1).map(sorted),
)
def test_any_frames_and_rows_are_read(tmp_path_factory, order, frames, rows):
    path = tmp_path_factory.getbasetemp() / "any.h5"
    with h5py.File(path, "w") as file:
        file["exchange/data"] = COUNTS.transpose(order)
        file["exchange/data"].attrs["axes"] = [["theta", "y", "x"][axis] for axis in order]
    found = open_scan(path).projections.read(np.array(frames), np.array(rows))
    assert np.array_equal(found, COUNTS[frames][:, rows])


def test_real_files_without_their_frames_or_angles(data_dir):
    with pytest.raises(ValueError, match=r"missing: .*pco1-24888\.hdf"):
        open_scan(data_dir / "formats/24888.nxs")
    assert open_scan(data_dir / "formats/reader.h5").half_turn
    assert open_scan(data_dir / "formats/flat_field.h5").projections.shape == (20, 10, 192)
