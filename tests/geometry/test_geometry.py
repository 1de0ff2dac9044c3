"""Operators against ASTRA's own projections and matrices, and against plane geometry."""

import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import astra
import numpy as np
import pytest
from astra_tools import live_objects, project
from scipy import sparse

from astra_ep.geometry import (
    clear_cache,
    operator_for,
    parallel_matrix,
    probing,
    random_ray_matrix,
)
from astra_ep.geometry.building import cached, cached_operator
from astra_ep.geometry.projector import KERNELS, Projector, identify
from astra_ep.geometry.tracing import TRACED_KERNELS, traced_matrix
from astra_ep.runtime.threads import ThreadPool

# Axes and diagonals, then unsorted angles outside one turn.
ANGLES = np.r_[np.arange(8) * np.pi / 4, np.random.default_rng(0).uniform(-7, 7, 5)]
GRID = astra.create_vol_geom(10, 14, -3.0, 6.8, -4.0, 3.0)  # off-centre pixels of side 0.7
CASES = [(kind, kernel) for kind in KERNELS if kind != "sparse_matrix" for kernel in KERNELS[kind]]


@pytest.fixture(autouse=True)
def fresh():
    clear_cache()
    yield
    astra.clear()


def scan(kind, width=0.9, detectors=17):
    distances = (40.0, 15.0) if kind.startswith("fan") else ()
    plain = astra.create_proj_geom(kind.removesuffix("_vec"), width, detectors, ANGLES, *distances)
    return astra.geom_postalignment(plain, 0.3) if kind.endswith("_vec") else plain


def matrix_by_pixels(proj_geom, vol_geom, kernel):
    """ASTRA's projection of each pixel on its own."""
    projector_id = astra.create_projector(kernel, proj_geom, vol_geom)
    pixels = np.eye(np.prod(astra.geom_size(vol_geom)), dtype=np.float32)
    return np.array([project(pixel, projector_id).ravel() for pixel in pixels]).T


def assert_stored_equals(operator, expected):
    matrix = operator.matrix()
    assert matrix.has_canonical_format  # rays ascend within each pixel
    assert (operator.rays.dtype, operator.values.dtype) == (np.uint16, np.float32)
    np.testing.assert_allclose(matrix.toarray(), expected, atol=2e-5)


@pytest.mark.parametrize(("kind", "kernel"), CASES)
@pytest.mark.parametrize(("width", "detectors"), [(0.9, 17), (0.21, 50), (7.0, 3)])
def test_both_builders_give_astras_weights(kind, kernel, width, detectors):
    proj_geom = scan(kind, width, detectors)
    expected = matrix_by_pixels(proj_geom, GRID, kernel)
    projector = Projector.create(proj_geom, GRID, kernel)
    assert_stored_equals(probing.matrix_by_probing(projector, 10**9, ThreadPool(2)), expected)
    if kernel in TRACED_KERNELS:
        assert_stored_equals(traced_matrix(projector, 10**9, ThreadPool(2)), expected)


@pytest.mark.parametrize(("kind", "kernel"), [case for case in CASES if "line" in case[1]])
def test_a_supersampled_detector_is_the_mean_of_narrow_ones(kind, kernel):
    narrow = scan(kind.removesuffix("_vec"), 0.7, 18)
    if kind.endswith("_vec"):
        narrow = astra.geom_postalignment(narrow, 3 * 0.3)
    expected = matrix_by_pixels(narrow, GRID, kernel).reshape(-1, 3, 140).mean(1)
    single = Projector.create(scan(kind, 2.1, 6), GRID, kernel)
    stored = cached_operator(single.supersampled(3), 10**9, 1)
    np.testing.assert_allclose(stored.matrix().toarray(), expected, atol=1e-4)
    assert cached_operator(single, 10**9, 1) is not stored


def test_rays_along_pixel_edges_fall_on_astras_side():
    proj_geom, vol_geom = scan("parallel", 1.0, 9), astra.create_vol_geom(8, 8)
    operator = traced_matrix(Projector.create(proj_geom, vol_geom, "line"), 10**9, ThreadPool(1))
    assert_stored_equals(operator, matrix_by_pixels(proj_geom, vol_geom, "line"))


@pytest.mark.parametrize(
    ("kind", "kernel", "width", "detectors"),
    [
        ("parallel_vec", "distance_driven", 1.0, 32),
        ("parallel", "distance_driven", 0.25, 128),
        ("parallel_vec", "strip", 16.0, 2),
        ("fanflat", "strip_fanflat", 16.0, 3),
    ],
)
def test_right_where_astras_matrix_is_cut_short(kind, kernel, width, detectors):
    proj_geom, vol_geom = scan(kind, width, detectors), astra.create_vol_geom(32, 32)
    image = np.random.default_rng(1).random((32, 32))
    expected = project(image, astra.create_projector(kernel, proj_geom, vol_geom)).ravel()
    found = operator_for(proj_geom, vol_geom, kernel).forward(image.ravel())
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_threads_and_wide_ray_numbers():
    proj_geom = astra.create_proj_geom("parallel", 0.1, 1000, np.linspace(0, 3, 66))
    projector = Projector.create(proj_geom, astra.create_vol_geom(70, 96), "line")
    one, three = (traced_matrix(projector, 10**9, ThreadPool(threads)) for threads in (1, 3))
    assert one.rays.dtype == np.uint32
    assert np.array_equal(one.rays, three.rays) and np.array_equal(one.values, three.values)
    image = projector.probe_image()
    np.testing.assert_allclose(three.forward(image), projector.forward(image), atol=1e-4)


def test_a_traced_matrix_that_differs_from_astras_is_replaced(monkeypatch):
    proj_geom = scan("parallel", 0.2, 50)  # one ray passes within rounding of a pixel edge
    monkeypatch.setattr(probing, "_KEPT_ENTRIES", 1000)  # most views are computed twice
    found = operator_for(proj_geom, GRID, "line")
    assert_stored_equals(found, matrix_by_pixels(proj_geom, GRID, "line"))


def test_building_takes_little_more_memory_than_the_matrix():
    proj_geom = astra.create_proj_geom("parallel", 1, 192, np.linspace(0, 3, 60))
    operator_for(scan("parallel"), GRID)  # compiled code is not counted
    tracemalloc.start()
    operator = operator_for(proj_geom, astra.create_vol_geom(192, 192))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert operator.nbytes < peak < 1.25 * operator.nbytes


@pytest.mark.parametrize(("kind", "kernel"), CASES)
def test_kernel_is_identified(kind, kernel):
    assert identify(astra.create_projector(kernel, scan(kind), GRID)).kernel == kernel


@pytest.mark.parametrize(("kind", "kernel"), [("parallel", "linear"), ("fanflat", "line_fanflat")])
def test_cuda_projector_gets_a_cpu_kernel(kind, kernel):
    assert identify(astra.create_projector("cuda", scan(kind), GRID)).kernel == kernel


@pytest.mark.parametrize(("kind", "kernel"), [("parallel", "line"), ("fanflat", "strip_fanflat")])
def test_past_the_budget_no_matrix_is_stored(kind, kernel):
    before = live_objects()
    size = operator_for(scan(kind), GRID, kernel).nbytes
    assert operator_for(scan(kind), GRID, kernel, size).stored_entries
    assert operator_for(scan(kind), GRID, kernel, size - 1).stored_entries is None
    assert live_objects() == before


def test_sparse_matrix_geometry_follows_its_matrix():
    first = sparse.random(12, 140, 0.2, "csr", np.float32, random_state=0)
    matrix_id = astra.matrix.create(first)
    proj_geom = astra.create_proj_geom("sparse_matrix", 1, 4, np.zeros(3), matrix_id)
    assert_stored_equals(operator_for(proj_geom, GRID), first.toarray())
    astra.matrix.store(matrix_id, 2 * first)
    assert_stored_equals(operator_for(proj_geom, GRID), 2 * first.toarray())


def test_cache_tells_geometries_apart():
    first = operator_for(scan("parallel"), GRID)
    assert operator_for(scan("parallel"), dict(GRID), "linear") is first
    shifted = astra.create_vol_geom(10, 14, -3.0, 6.8, -3.0, 4.0)
    others = [
        operator_for(scan("parallel", 0.91), GRID),
        operator_for(scan("parallel"), shifted),
        operator_for(scan("parallel"), GRID, "line"),
        operator_for(scan("parallel") | {"ProjectionAngles": ANGLES + 1e-4}, GRID),
    ]
    assert not any(other is first for other in others)


def test_cache_builds_once_for_many_threads_and_stays_bounded():
    built, together = [], threading.Barrier(4)

    def get(key, mib=150):
        return cached(key, lambda: built.append(key) or SimpleNamespace(nbytes=mib * 2**20))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: (together.wait(), get("a")), range(4)))
    for key in "bcadab":  # d pushes out b, which was used longest ago
        get(key)
    for key in "eefe":  # e is kept while it is the newest, and only then
        get(key, mib=600)
    for key in "0123456780":  # eight small ones fit
        get(key, mib=1)
    assert "".join(built) == "abcdbefe0123456780"


def test_a_large_matrix_is_released_before_the_next_is_built():
    class Large:
        nbytes = 2**31

    first = weakref.ref(cached("first", Large))
    assert first() is not None
    assert cached("second", lambda: first() is None)


@pytest.mark.parametrize(
    ("proj_geom", "vol_geom", "kernel", "message"),
    [
        (scan("parallel"), astra.create_vol_geom(8, 8, -4, 4, -8, 8), "line", "square pixels"),
        (scan("fanflat"), GRID, "linear", "line_fanflat"),
        (scan("parallel") | {"ProjectionAngles": [0, np.nan]}, GRID, None, "finite"),
        (scan("parallel") | {"ProjectionAngles": [1e12]}, GRID, None, "radians"),
        (astra.create_proj_geom("parallel_vec", 3, np.zeros((2, 6))), GRID, None, "no direction"),
        (astra.create_proj_geom("parallel3d", 1, 1, 2, 2, ANGLES), GRID, None, "vol_geom is 2D"),
        (scan("parallel"), astra.create_vol_geom(4, 4, 4), None, "3D"),
    ],
)
def test_unusable_geometry_is_refused_and_nothing_leaks(proj_geom, vol_geom, kernel, message):
    before = live_objects()
    with pytest.raises(ValueError, match=message):
        operator_for(proj_geom, vol_geom, kernel)
    assert live_objects() == before


def test_nothing_leaks_when_astra_fails(monkeypatch):
    def fail(_):
        assert live_objects() != before
        raise KeyboardInterrupt

    before = live_objects()
    monkeypatch.setattr(astra.algorithm, "run", fail)
    with pytest.raises(KeyboardInterrupt):
        operator_for(scan("parallel"), GRID)
    assert live_objects() == before


def test_parallel_matrix_holds_lengths_of_crossings():
    size, angles = 6, np.array([0.3, 1.1, 2.5])
    # Count closely spaced points along each ray.
    along = np.arange(-5, 5, 1e-4)
    expected = []
    for angle in angles:
        for offset in np.arange(8) - 3.5:
            points = (offset + 1j * along) * np.exp(1j * angle)
            counts = np.histogram2d(-points.imag, points.real, size, [[-3, 3]] * 2)[0]
            expected.append(counts.ravel() * 1e-4)
    np.testing.assert_allclose(parallel_matrix(size, angles, 8).toarray(), expected, atol=2e-4)
    binary = parallel_matrix(size, angles, 8, binary=True)
    assert np.array_equal(binary.toarray(), np.array(expected) > 0)


def test_a_ray_through_corners_counts_only_the_pixels_it_crosses():
    row = parallel_matrix(5, [np.pi / 4], 1, binary=True).toarray().reshape(5, 5)
    assert np.array_equal(row, np.eye(5))


def test_random_rays_are_uniform_and_seeded():
    matrix = random_ray_matrix(16, 4000, seed=3)
    assert (matrix != random_ray_matrix(16, 4000, seed=3)).nnz == 0
    assert (matrix != random_ray_matrix(16, 4000, seed=4)).nnz > 0
    # Uniform lines leave a length of area / diameter, on average, in any part of the disc.
    coverage = np.asarray(matrix.mean(0)).reshape(16, 16)[3:13, 3:13]
    np.testing.assert_allclose(coverage, 1 / 16, rtol=0.25)
    assert coverage.mean() == pytest.approx(1 / 16, rel=0.03)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: parallel_matrix(0, [0]), "size"),
        (lambda: parallel_matrix(4, 10), "angles"),
        (lambda: parallel_matrix(4, [0], 2.5), "detectors"),
        (lambda: random_ray_matrix(4, 0), "count"),
    ],
)
def test_matrix_helpers_name_a_bad_argument(call, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        call()
