"""Flat and dark fields as they come, and readings that are no measurements."""

import h5py
import numpy as np
import pytest
import tifffile
from scan_samples import disc_sinogram, half_turn, understood, write_nxtomo

from astra_ep import read_scan

VIEWS, COLUMNS = 30, 64
DEGREES = np.arange(VIEWS) * 6.0
TRUTH = disc_sinogram(half_turn(VIEWS), COLUMNS)[:, None].repeat(4, 1) / 40
WIDE = disc_sinogram(half_turn(VIEWS), COLUMNS, scale=130)[:, None].repeat(4, 1) / 80
ONES = np.ones((1, 4, COLUMNS))


def counted(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean).astype("u4")


def exchange(data, **more):
    with h5py.File("s.h5", "w") as file:
        file.update({"exchange/data": data, "exchange/theta": DEGREES})
        file.update({name if "/" in name else f"exchange/{name}": v for name, v in more.items()})
    return "s.h5"


def worst(found, truth=TRUTH):
    """Return the largest error in a pixel's mean over the views: the strongest ring."""
    return np.nanmax(abs(np.ma.masked_invalid(found.integrals - truth).mean(0).filled(0)))


@pytest.mark.parametrize("count", [1, 2, 3, 10])
@pytest.mark.parametrize("height", [5000, 40000])
def test_zingers_leave_no_ring(count, height):
    flats, darks = counted(20100 * ONES.repeat(count, 0), 1), counted(100 * ONES.repeat(count, 0))
    flats[0, 1, 20:22] += height
    darks[-1, 2, 40] += height
    found = understood(
        exchange(counted(100 + 20000 * np.exp(-TRUTH)), data_white=flats, data_dark=darks)
    )
    assert worst(found) < 0.03 and np.isnan(found.integrals[0]).sum() == 3 * (count == 1)


def test_sound_fields_are_averaged_and_a_bright_pixel_is_kept():
    gain = np.where(np.arange(COLUMNS) == 9, 1.5, 1)
    for count in (1, 12):
        flats, data = (
            counted(2e4 * gain * ONES.repeat(count, 0)),
            counted(2e4 * gain * np.exp(-TRUTH)),
        )
        found = understood(exchange(data, data_white=flats)).integrals
        assert found == pytest.approx(np.log(flats.mean(0) / data), abs=1e-5)


def test_a_flat_field_with_the_shutter_shut_is_ignored():
    flats = counted(np.array([2e4, 2e4, 90, 2e4])[:, None, None] * ONES)
    assert worst(understood(exchange(counted(2e4 * np.exp(-TRUTH)), data_white=flats))) < 0.02


def beam(time):
    """Stripes that fade in while the beam decays, from before the first view to after the last."""
    share = (np.reshape(time, (-1, 1, 1)) + 0.5) / VIEWS
    return ONES * 2e4 * (1 - 0.2 * share + 0.1 * share * np.sin(np.arange(COLUMNS)))


def nxtomo_with_flats(before, data, after):
    middle = beam([9.5])
    frames = np.concatenate([before, data[:10], middle, data[10:], after])
    keys = np.array([1, 1] + [0] * 10 + [1] + [0] * 20 + [1, 1])
    with h5py.File("s.nx", "w") as file:
        write_nxtomo(file, frames, keys, DEGREES)
    return ["s.nx"]


def named_datasets(before, data, after):
    return [exchange(data, data_white_pre=before, data_white_post=after)]


def listed_frames(before, data, after):
    order = ["/exchange/data_white"] * 2 + ["/exchange/data"] * VIEWS + ["/exchange/data_white"] * 2
    more = {"defaults/HDF5FrameLocation": np.array(order, "S")}
    return [exchange(data, data_white=np.concatenate([before, after]), **more)]


def angles_of_the_flats(before, data, after):
    return [
        exchange(data, data_white=np.concatenate([before, after]), theta_white=[0, 0, 180, 180])
    ]


def folder_of(early, late, numbers=range(VIEWS)):
    def write(before, data, after):
        names = [*early, *(f"x{k:03}" for k in numbers), *late]
        for name, frame in zip(names, np.concatenate([before, data, after]), strict=True):
            tifffile.imwrite(f"{name}.tif", frame)
        return ".", "--angles", "0:180"

    return write


@pytest.mark.parametrize(
    "write",
    [
        nxtomo_with_flats,
        named_datasets,
        listed_frames,
        angles_of_the_flats,
        folder_of(["flat_before_0", "flat_before_1"], ["flat_after_0", "flat_after_1"]),
        folder_of(["flat_0", "flat_1"], ["postflat_0", "postflat_1"]),
        folder_of(["flat000", "flat001"], ["flat032", "flat033"], range(2, 32)),
        folder_of(["xflat_0_000", "xflat_1_000"], ["xflat_0_030", "xflat_1_030"]),
    ],
)
def test_flat_fields_are_followed_in_time(write):
    words = write(
        beam([-0.5] * 2), beam(np.arange(VIEWS)) * np.exp(-TRUTH), beam([VIEWS - 0.5] * 2)
    )
    found = understood(*words)
    assert found.integrals == pytest.approx(TRUTH, abs=1e-4) and "interpolated" in found.told
    assert understood(*words, "--every", 7).integrals == pytest.approx(TRUTH[::7], abs=1e-4)


@pytest.mark.parametrize("monitor", [None, "counts", "mA"])
def test_exposures_and_the_monitor_scale_the_frames(monitor):
    keys = np.array([2, 2, 1, 1] + [0] * VIEWS)
    times = np.r_[0.1, 0.3, 0.1, 0.1, [0.3] * VIEWS]
    rate = np.random.default_rng(0).uniform(150, 200, len(keys)) if monitor else np.ones(len(keys))
    passed = np.concatenate([0 * ONES, 0 * ONES, ONES, ONES, np.exp(-WIDE)])
    frames = 90 + times[:, None, None] * (400 + 3e4 * rate[:, None, None] * passed)
    with h5py.File("s.nx", "w") as file:
        write_nxtomo(file, frames, keys, DEGREES)["count_time"] = times
        if monitor:
            values = rate * times if monitor == "counts" else rate
            file.create_dataset("entry0000/control/data", data=values).attrs["units"] = monitor
    found = understood("s.nx")
    assert found.integrals == pytest.approx(WIDE, abs=1e-5) and "their exposure" in found.told


@pytest.mark.parametrize(("switch", "share"), [(b"Different", 0.25), (b"Same", 1)])
def test_tomoscans_flat_exposure_counts_only_if_it_was_used(switch, share):
    stated = {
        "exposure_time": [0.4],
        "exposure_time_flat": [0.1],
        "different_flat_exposure": [switch],
    }
    more = {f"measurement/instrument/detector/{name}": value for name, value in stated.items()}
    found = understood(exchange(2e4 * np.exp(-WIDE), data_white=2e4 * share * ONES, **more))
    assert found.integrals == pytest.approx(WIDE, abs=1e-5)


@pytest.mark.parametrize("ceiling", [4095, 65520, 50000])
def test_saturation_is_refused_until_the_open_beam_is_known(ceiling):
    level = 1.3 * ceiling
    data, flats = (counted(level * x).clip(0, ceiling) for x in (np.exp(-TRUTH), ONES.repeat(5, 0)))
    for more in ({"data_white": flats}, {}):
        with pytest.raises(ValueError, match=rf"saturated.*{ceiling}.*--flat"):
            understood(exchange(data, **more))
    found = understood("s.h5", "--flat", level)
    assert np.array_equal(np.isnan(found.integrals), data == ceiling) and "saturated" in found.told
    assert np.nanmean(found.integrals - TRUTH) == pytest.approx(0, abs=0.002)
    assert read_scan("s.h5", flat=level).center == pytest.approx(32, abs=0.2)


def test_flat_fields_alone_may_be_saturated():
    flats = counted(2e4 * ONES.repeat(5, 0)).clip(0, 16383)
    with pytest.raises(ValueError, match="saturated"):
        understood(exchange(counted(2e4 * np.exp(-WIDE)), data_white=flats))


@pytest.mark.parametrize("level", [65535, 10000])
def test_exact_air_is_neither_saturated_nor_filled_in(level):
    data = np.round(level * np.exp(-TRUTH)).astype("u2")
    found = understood(exchange(data, data_white=level * ONES))
    assert found.integrals == pytest.approx(TRUTH, abs=5e-4)


@pytest.mark.parametrize("reading", [0, -1, 2**32 - 1])
def test_gaps_between_modules_are_left_out(reading):
    data, flats = (counted(2e4 * x).astype("i8") for x in (np.exp(-TRUTH), ONES.repeat(3, 0)))
    data[..., 20:28] = flats[..., 20:28] = reading
    found = understood(exchange(data, data_white=flats)).integrals
    assert np.array_equal(np.isnan(found), data == reading)


@pytest.mark.parametrize("kind", ["attenuation", "counts"])
@pytest.mark.parametrize("with_mean", [False, True])
def test_an_aligners_fill_is_left_out(kind, with_mean):
    rng = np.random.default_rng(0)
    data = rng.normal(TRUTH, 0.01) if kind == "attenuation" else counted(2e4 * np.exp(-TRUTH))
    rows, columns = np.mgrid[:4, :COLUMNS]
    down, right = rng.integers(-3, 2, (VIEWS, 1, 1)), rng.choice([0, 0, 4, 6], (VIEWS, 1, 1))
    blank = (rows < down) | (columns < right)
    np.save("s.npy", np.where(blank, with_mean * data.mean((1, 2), keepdims=True), data))
    found = understood("s.npy", "--angles", "0:180")
    assert np.array_equal(np.isnan(found.integrals), blank) and "filled in" in found.told
    assert worst(found) < 0.02


@pytest.mark.parametrize("flats", ["none", "level", "frames"])
@pytest.mark.parametrize("edge", [[0.005] * 3, [0.02, 0.02, 0.03, 0.5]])
def test_a_slits_shadow_is_left_out(flats, edge):
    truth, lit = np.pad(TRUTH, ((0, 0), (0, 0), (8, 8))), np.ones((4, COLUMNS + 16))
    lit[:, : len(edge)], lit[:, -2:] = edge, 0.01
    lit[0] = lit[1] if flats == "level" else 0.005
    more = {"data_white": counted(2e4 * lit[None].repeat(9, 0))} if flats == "frames" else {}
    scan = exchange(counted(2e4 * lit * np.exp(-truth), 1), **more)
    found = understood(scan, *["--flat", 2e4] * (flats == "level"))
    assert np.isnan(found.integrals[:, lit < 0.1]).all() and worst(found, truth) < 0.02
    assert np.isfinite(found.integrals[:, 1:, 8:-8]).all()


def test_a_slit_without_any_open_beam_does_not_pass_for_attenuation():
    data = counted(2e4 * np.exp(-WIDE))
    data[..., :3] = data[..., -3:] = 100
    with pytest.raises(ValueError, match="--input"):
        understood(exchange(data))


def test_transmission_is_not_scaled_again():
    with h5py.File("s.nx", "w") as file:
        write_nxtomo(file, np.exp(-TRUTH), [0] * VIEWS, DEGREES)["count_time"] = 1 + DEGREES
    assert understood("s.nx").integrals == pytest.approx(TRUTH, abs=1e-5)


@pytest.mark.parametrize("wall", [2, 6, 29])
def test_a_tube_is_no_slit(wall):
    chords = [
        2 * np.sqrt(np.maximum(r**2 - (np.arange(64) - 31.5) ** 2, 0)) for r in (29, 29 - wall)
    ]
    truth = np.random.default_rng(0).normal(chords[0] - chords[1], 0.1, (VIEWS, 2, 64))
    np.save("s.npy", truth)
    assert understood("s.npy", "--angles", "0:180").integrals == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("columns", [128, 1000])
def test_the_open_beam_stops_where_the_object_begins(columns):
    def cylinder(share):
        offsets = np.linspace(-1, 1, columns)
        truth = 1.5 * np.sqrt(np.maximum(1 - (offsets / share) ** 2, 0)) * np.ones((VIEWS, 1, 1))
        np.save("s.npy", counted(3e4 * np.exp(-truth)))
        return np.mean(understood("s.npy", "--angles", "0:180").integrals - truth)

    assert cylinder(0.95) == pytest.approx(0, abs=0.003)
    with pytest.raises(ValueError, match="--flat"):
        cylinder(1.05)
