"""A scan from its file to a result, without the command; and the command's quick modes."""

import os
import time
from pathlib import Path

import astra
import numpy as np
import pytest
import tifffile
from matplotlib import pyplot
from scan_samples import disc_image, disc_sinogram, disc_stack, half_turn, relative_error
from volume_tools import ball, ball_chords, blobs, cone, grid, parallel, scanned

import astra_ep
from astra_ep import estimates, plots
from astra_ep.cli import main
from astra_ep.geometry import operator_for
from astra_ep.problem import Problem
from astra_ep.volumes import preview

TOMO, THETA = disc_stack(4, views=48, columns=24, center=12.6)
TRUTH = disc_image(24) * (1 + np.arange(4) / 10)[:, None, None]
GIVEN = {"angles": "0:180", "center": 12.6, "pixel_size": "0.5mm"}
FLAGS = ["recon", "s.npy", "--angles", "0:180", "--center", "12.6", "--pixel-size", "0.5mm"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "write_picture", lambda path, _: path.write_text(plots.MARK))
    np.save("s.npy", TOMO)


@pytest.mark.parametrize("apart", [False, True])
def test_python_and_the_command_give_one_result_in_units_of_length(apart):
    scan = astra_ep.read_scan("s.npy", **GIVEN, every=3, pad=2)
    os.mkdir("elsewhere"), os.chdir("elsewhere")
    result = astra_ep.reconstruct(scan, couple_slices=not apart, threads=1)
    os.chdir("..")
    flags = ["--every=3", "--pad=2", "--threads=1", f"--{'no-' * apart}couple-slices"]
    assert main([*FLAGS, *flags, "-o", "o.h5"]) == 0
    stored = astra_ep.load("o.h5")
    assert relative_error(0.5 * result.mean, TRUTH) < 0.15
    assert np.array_equal(stored.mean, result.mean) and stored.notes == result.notes
    assert stored.value_unit == result.value_unit == result[1].value_unit == "1/mm"
    assert stored.voxel_size == result.voxel_size == ((0.5, 0.5, 0.5), "mm")
    assert stored.region(TRUTH > 1) == pytest.approx(result.region(TRUTH > 1))
    assert stored[2].region(TRUTH[2] > 1) == pytest.approx(result[2].region(TRUTH[2] > 1))
    draws = (stored.samples(8) - stored.mean)[:, stored.std > 0] / stored.std[stored.std > 0]
    assert draws.std() == pytest.approx(1, abs=0.2)


def test_a_scan_takes_an_algorithm_and_shared_parameters():
    scan = astra_ep.read_scan("s.npy", **GIVEN, every=4, slices=slice(1, 4))
    result = astra_ep.reconstruct(scan, "EP_INT", share_parameters=2, couple_slices=False)
    assert "coupling" in result.parameters and result[0].parameters == result[2].parameters
    assert any("learned on slice 2" in note for note in result.notes)


@pytest.mark.parametrize(
    ("algorithm", "prior", "labelled"),
    [("EP_DIFF", astra_ep.priors.Levels((0.0, 1.0)), True), ("EP_BIN", "interval", False)],
)
def test_the_files_hold_labels_if_the_prior_has_levels(algorithm, prior, labelled):
    scan = astra_ep.read_scan("s.npy", **GIVEN, every=4, slices=slice(0, 1))
    astra_ep.reconstruct_to("o.h5", scan, algorithm, pixel_prior=prior, iterations=2, warn=print)
    assert (astra_ep.load("o.h5").labels is not None) == labelled


def test_a_given_calibration_serves_the_runs_on_a_few_slices_too():
    rings = np.random.default_rng(0).normal(0, 0.5, (4, 24))
    np.save("s.npy", np.random.default_rng(1).normal(TOMO + rings, 0.1))
    scan = astra_ep.read_scan("s.npy", **GIVEN, every=3)
    given = {"calibrate": {"rings": rings}, "couple_slices": False}
    result = astra_ep.reconstruct(scan, share_parameters=True, **given)
    assert relative_error(0.5 * result.mean, TRUTH) < 0.15
    assert astra_ep.check_error_bars(scan, **given).result.calibration["rings"].shape == (1, 24)
    assert astra_ep.estimate(scan, **given).seconds > 0
    with pytest.raises(ValueError, match=r"rings.* shape \(4, 24\)"):
        astra_ep.estimate(scan, calibrate={"rings": np.zeros((6, 24))})


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"operator": 3}, "brings its geometry"),
        ({"phase": 300}, "give it to read_scan"),
        ({"share_parameters": 9}, "a selected slice"),
    ],
)
def test_what_does_not_suit_a_scan_is_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        astra_ep.reconstruct(astra_ep.read_scan("s.npy", **GIVEN), **keywords)


def test_a_scan_whose_file_has_changed_is_refused():
    scan = astra_ep.read_scan("s.npy", **GIVEN)
    np.save("new.npy", 2 * TOMO), os.replace("new.npy", "s.npy")
    with pytest.raises(OSError, match="changed"):
        astra_ep.preview(scan)


def test_the_preview_is_on_the_results_grid_and_in_its_units(monkeypatch):
    scan = astra_ep.read_scan("s.npy", **GIVEN, pad=3)
    look = astra_ep.preview(scan)
    assert relative_error(0.5 * look, TRUTH) < 0.2
    monkeypatch.setattr(preview, "_THICKEST", 1)
    assert astra_ep.preview(scan, box=np.s_[3:9, -8:]) == pytest.approx(look[:, 3:9, -8:], abs=1e-4)
    assert main([*FLAGS, "--pad=3", "--preview", "-o", "p.tif"]) == 0
    stored = astra_ep.load("p.tif")
    assert stored.mean == pytest.approx(look, abs=1e-4) and np.isnan(stored.std).all()
    assert (stored.status, stored.converged, stored.value_unit) == ("preview", False, "1/mm")


def test_a_preview_tells_of_slices_without_data(monkeypatch, capsys):
    monkeypatch.setattr(preview, "_THICKEST", 2)
    np.save("s.npy", np.where(np.arange(4)[:, None] < 2, TOMO, np.nan))
    assert main([*FLAGS, "--preview", "-o", "p.h5"]) == 3
    assert "Slices 2-3 of the preview" in capsys.readouterr().err
    stored = astra_ep.load("p.h5")
    assert np.isnan(stored.mean).all((1, 2)).tolist() == [False, False, True, True]
    assert [plane and plane.status for plane in stored] == ["preview", "preview", None, None]


def test_a_preview_bridges_lost_rays_and_views():
    sinogram = disc_sinogram(theta := half_turn(60), 32)
    sinogram[::7], sinogram[:, 11] = np.nan, np.inf
    operator = operator_for(
        astra.create_proj_geom("parallel", 1, 32, theta), astra.create_vol_geom(32)
    )
    assert relative_error(astra_ep.preview(sinogram, operator), disc_image(32)) < 0.2
    with pytest.raises(ValueError, match="no geometry"):
        astra_ep.preview(sinogram, operator.matrix(), shape=(32, 32))


def test_a_cones_preview_in_slabs_is_that_of_the_whole(monkeypatch):
    views = cone(shape := (20, 24, 24), 60)
    arguments = ball_chords(views, (2, -1, 1), 7), operator_for(views, grid(shape))
    whole = astra_ep.preview(*arguments)
    assert relative_error(whole, ball(shape, (2, -1, 1), 7)) < 0.2
    monkeypatch.setattr(preview, "_THICKEST", 4)
    assert relative_error(astra_ep.preview(*arguments), whole) < 0.02


def test_the_estimate_of_a_small_copy_is_near_the_processor_time(monkeypatch):
    monkeypatch.setattr(estimates, "perf_counter", time.process_time)
    monkeypatch.setattr(estimates, "_VOXELS", 2**15)
    shape = 8, 128, 128
    arguments = scanned(np.resize(blobs((2, 128, 128)), shape), parallel(shape, 80), 0.5)
    keywords = {"threads": 1, "couple_slices": True}
    planned = astra_ep.estimate(*arguments, **keywords)
    astra_ep.reconstruct(*arguments, **keywords, iterations=1)  # which loads the kernels
    start = time.process_time()
    astra_ep.reconstruct(*arguments, **keywords)
    assert 0.4 < planned.seconds / (time.process_time() - start) < 3
    assert 0.01 < planned.gib < 0.1 and (planned.shape, planned.slabs) == (shape, 1)


def test_a_dry_run_tells_the_plan_and_writes_nothing(capsys):
    assert main([*FLAGS, "--dry-run", "--no-couple-slices", "--box", "2:9,:", "-o", "o.h5"]) == 0
    told = capsys.readouterr().out
    assert "48 views of 4 x 24" in told and "4 x 7 x 24 in 4 parts" in told and "GiB" in told
    assert os.listdir() == ["s.npy"]
    with pytest.raises(SystemExit):
        main(FLAGS)


def test_the_picture_has_three_cuts_a_true_scale_bar_and_units():
    mean = np.random.default_rng(0).random((10, 30, 40))
    voxel = astra_ep.units.VoxelSize((4.0, 2.0, 2.0), "um")
    result = astra_ep.Result(
        mean, mean / 9, True, 1, {}, (), "", voxel_size=voxel, value_unit="1/um"
    )
    figure = result.plot()
    top, below, beside, bar = figure.axes[:4]
    assert np.array_equal(below.images[0].get_array(), mean[:, 15].astype("f4"))
    assert np.array_equal(beside.images[0].get_array(), mean[..., 20].T.astype("f4"))
    assert below.bbox.height / below.bbox.width == pytest.approx(40 / 80)
    (scale,) = top.artists
    assert scale.txt_label.get_text() == "20 \N{MICRO SIGN}m"
    assert scale.size_bar.get_children()[0].get_width() == 10
    assert bar.get_xlabel() == "mean (1/\N{MICRO SIGN}m)" and len(figure.axes) == 8
    pyplot.close(figure)


def test_names_stay_text_in_a_notebook():
    os.rename("s.npy", name := "a&b $x$.npy")
    scan = astra_ep.read_scan(Path(name), **GIVEN)
    result = astra_ep.Result(TRUTH, TRUTH, True, 3, {}, (), "", notes=("<script>",))
    assert "a&amp;b $x$.npy" in scan._repr_html_() and "0.5 x 0.5 x 0.5 mm" in scan._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_() and "4 x 24 x 24" in result._repr_html_()


@pytest.mark.parametrize("beam", [{}, {"source_distance": "90mm", "detector_distance": "30mm"}])
def test_a_scan_takes_any_slice_of_rows_and_explains_another_index(beam):
    scan = astra_ep.read_scan("s.npy", **GIVEN, **beam)
    assert np.array_equal(scan[1::2], scan[:][1::2])
    with pytest.raises(TypeError, match="a slice of rows"):
        scan[0]


def test_no_part_of_a_result_is_saved_over_its_scan():
    tifffile.imwrite("s.tif", TOMO[::4], photometric="minisblack")
    scan = astra_ep.read_scan("s.tif", **GIVEN)
    checked = astra_ep.check_error_bars(scan, iterations=2).result
    for result in (astra_ep.reconstruct(scan, iterations=2)[1], checked):
        assert result.value_unit == "1/mm"
        with pytest.raises((ValueError, OSError), match=r"s\.tif"):
            result.save("s.tif", overwrite=True)
    assert np.array_equal(tifffile.imread("s.tif"), TOMO[::4])


def test_stated_widths_count_unbinned_pixels():
    scan = astra_ep.read_scan("s.npy", **GIVEN, bin=2)
    options = Problem(scan, blur=1, smoothing=3).recipe.options
    assert (options.blur, options.smoothing) == (0.5, 1.5)


@pytest.mark.filterwarnings("ignore:Slice 0 could not")
def test_regions_in_slices_without_an_image_or_error_bars():
    data, operator = scanned(blobs(shape := (3, 24, 24)), parallel(shape, 12), 0.1)
    data[0], mask = np.nan, np.ones(shape)
    mask[1] = 0
    result = astra_ep.reconstruct(data, operator, mask=mask, iterations=2)
    lost, masked, _ = np.eye(3)[..., None, None] * np.ones(shape)
    assert np.isnan([*result.region(lost), result.detection_limit(mask)]).all()
    assert result.detection_limit(masked) == np.inf
