"""Cone beams from Python: their orbits, and objects that are taller than the grid or the beam."""

import warnings

import astra
import numpy as np
import pytest
from volume_tools import ball, ball_chords, blobs, grid, psnr, scanned, turned

import astra_ep
from astra_ep.geometry import operator_for
from astra_ep.options import Options
from astra_ep.phantoms import disc
from astra_ep.volumes.projections import Projections


def circle(rows, views=16, arc=360, columns=28, distance=40):
    angles = np.radians(np.arange(views) * arc / views)
    return astra.create_proj_geom("cone", 2, 2, rows, columns, angles, distance, distance)


def helix():
    vec = astra.geom_2vec(circle(8, 48, 3 * 360))
    vec["Vectors"][:, [2, 5]] += np.linspace(-10, 10, 48)[:, None]
    return vec


def laminography():
    tilted = turned(circle(24, 1), (0.6, 0, 0))
    views = [turned(tilted, (0, 0, k * np.pi / 8))["Vectors"] for k in range(16)]
    return tilted | {"Vectors": np.concatenate(views)}


ROD = (0.5 + 0.5 * blobs((56, 24, 24))) * disc(24)
DATA, _ = scanned(ROD, circle(16))


def rod(slices, **options):
    """Return the result for the rod's middle, and its error in each slice."""
    operator = operator_for(circle(16), grid((slices, 24, 24)))
    result = astra_ep.reconstruct(DATA, operator, **options)
    errors = result.mean - ROD[28 - slices // 2 :][:slices]
    return result, np.sqrt(np.square(errors).mean((1, 2)))


@pytest.mark.filterwarnings("ignore:.*field of view")
@pytest.mark.parametrize(
    "views",
    [
        circle(20, arc=220),
        astra.geom_postalignment(circle(20, 24, columns=18), (6.0, 0.0)),
        helix(),
        laminography(),
    ],
    ids=["short", "offset", "helical", "laminography"],
)
def test_a_ball_appears_on_any_orbit(views):
    shape, voxel, centre = (14, 24, 24), (1.2, 1, 1), (2, -3, 1)
    data = np.random.default_rng(0).normal(ball_chords(views, centre, 5), 0.1)
    result = astra_ep.reconstruct(data, operator_for(views, grid(shape, voxel)))
    assert result.converged and psnr(result.mean, ball(shape, centre, 5, voxel)) > 28


def test_a_tall_object_burns_the_ends_only_if_it_is_confined():
    shown = []
    with pytest.warns(UserWarning, match="go on beyond the first and the last slice"):
        result, errors = rod(16, callback=lambda _, mean: shown.append(mean))
    assert result.converged and len(result) == 16 and np.array_equal(shown[-1], result.mean)
    confined = rod(16, extend_grid=False, robust=False)[1]
    assert errors.max() < 2 * np.median(errors) < 0.2 * confined[0]
    assert result.samples().shape == (1, 16, 24, 24)


def test_voxels_outside_the_beam_have_wide_error_bars_and_do_not_delay_the_end():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*extend_grid")
        result, errors = rod(36)
    spread = np.sqrt(np.square(result.std).mean((1, 2)))
    assert result.converged and result.iterations < 25
    assert spread[[0, -1]].min() > 5 * spread[18] and (errors < 1.8 * spread).all()
    assert any(note.startswith("coverage") for note in result.notes)


@pytest.mark.parametrize(
    ("filled", "extended"),
    [
        (slice(None), [1, 1]),
        (slice(30), [1, 0]),
        (slice(26, None), [0, 1]),
        (slice(24, 32), [0, 0]),
    ],
)
def test_only_an_end_that_the_object_passes_is_extended(filled, extended):
    volume = np.zeros_like(ROD)
    volume[filled] = ROD[filled]
    data, _ = scanned(volume, circle(16))
    views = operator_for(circle(16), grid((16, 24, 24))).views
    assert list(np.sign(Projections(data, views, Options()).beyond)) == extended
    asked, refused = (Projections(data, views, Options(extend_grid=on)) for on in (True, False))
    assert all(asked.beyond) and not any(refused.beyond)


def test_an_object_that_ends_with_the_grid_is_not_extended():
    data, operator = scanned(ROD[20:36], circle(26))
    mask = disc(24)
    assert Projections(data, operator.views, Options(mask=mask)).beyond == (0, 0)


def test_the_plugin_extends_a_masked_volume_too():
    mask = np.broadcast_to(np.float32(disc(24)), (8, 24, 24))
    ids = [
        astra.data3d.create("-vol", grid(mask.shape), np.array(each)) for each in (0 * mask, mask)
    ]
    ids.append(astra.data3d.create("-sino", circle(16), np.float32(DATA)))
    config = {"ReconstructionDataId": ids[0], "ProjectionDataId": ids[2]}
    options = {"ReconstructionMaskId": ids[1], "ExtendGrid": True}
    algorithm = astra.algorithm.create(astra.astra_dict("EP_DIFF") | config | {"option": options})
    astra.algorithm.run(algorithm, 50)
    found = astra.data3d.get(ids[0])
    astra.algorithm.delete(algorithm)
    astra.data3d.delete(ids)
    assert psnr(found, ROD[24:32]) > 26 and not found[mask == 0].any()
