"""astra_ep.reconstruct: its kinds of operator and of sinogram, and its refusals."""

import doctest
from concurrent.futures import ThreadPoolExecutor

import astra
import numpy as np
import pytest
from astra_tools import live_objects
from scipy import sparse

import astra_ep
from astra_ep import api, reconstruct
from astra_ep.geometry import matrices, operator_for

pytestmark = pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")

TRUTH = np.pad(np.full((5, 7), 9.0), ((3, 4), (6, 3)))
GRID = astra.create_vol_geom(*TRUTH.shape)
SCAN = astra.create_proj_geom("parallel", 1, 20, np.linspace(0.1, 3, 8))
OPERATOR = operator_for(SCAN, GRID, "strip")
MATRIX = OPERATOR.matrix()
SINOGRAM = np.rint(MATRIX @ TRUTH.ravel()).reshape(8, 20)


@pytest.fixture
def projector():
    yield astra.create_projector("strip", SCAN, GRID)
    astra.clear()


def mean(sinogram=SINOGRAM, operator=OPERATOR, **keywords):
    return reconstruct(sinogram, operator, iterations=3, **keywords).mean


def test_runs_to_convergence_by_default(projector):
    before = live_objects()
    result = reconstruct(SINOGRAM, projector)
    assert isinstance(result, astra_ep.Result) and result.converged
    assert np.sqrt(np.mean((result.mean - TRUTH) ** 2)) < 0.2
    assert live_objects() == before


def test_every_kind_of_operator_gives_the_same_image(projector):
    astras = astra.matrix.get(astra.projector.matrix(projector))
    for operator in (projector, np.int64(projector), astra.OpTomo(projector)):
        np.testing.assert_allclose(mean(SINOGRAM.ravel(), operator), mean(), atol=1e-3)
    for matrix in (astras, sparse.coo_array(astras), astras.tolil()):
        np.testing.assert_allclose(mean(operator=matrix, shape=(12, 16)), mean(), atol=3e-3)


@pytest.mark.parametrize(
    "sinogram",
    [
        SINOGRAM.astype(">f4"),
        SINOGRAM.astype(np.uint8),
        SINOGRAM.astype(np.float16),
        SINOGRAM.tolist(),
        np.asfortranarray(SINOGRAM),
        np.repeat(SINOGRAM[::-1], 2, axis=1)[::-1, ::2],
        np.broadcast_to(SINOGRAM, SINOGRAM.shape),  # read-only
    ],
)
def test_type_and_layout_do_not_matter(sinogram):
    assert np.array_equal(mean(sinogram), mean())


def test_masked_rays_are_left_out():
    hidden = np.zeros(SINOGRAM.shape, bool)
    hidden[3, 8:12] = True
    with pytest.warns(UserWarning, match=r"\b4\b"):
        found = mean(np.ma.array(SINOGRAM + 1000 * hidden, mask=hidden))
    np.testing.assert_allclose(found, mean(ray_mask=~hidden), atol=1e-9)


def test_threads_can_share_a_projector(projector):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda scale: mean(scale * SINOGRAM, projector) / scale, [1, 2, 4]))
    np.testing.assert_allclose(found, [mean()] * 3, atol=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"algorithm": "EP_BINARY"}, "Did you mean 'EP_BIN'"),
        ({"iterations": -1}, "iterations must be"),
        ({"nosie_std": 1}, "Did you mean 'noise_std'"),
        ({"sinogram": SINOGRAM.T}, r"sinogram.*\(20, 8\)"),
        ({"sinogram": SINOGRAM + 0j}, "sinogram must be an array of real numbers"),
        ({"sinogram": SINOGRAM * np.nan}, "NaN"),
        ({"shape": (16, 12)}, "the operator's is"),
        ({"shape": 12}, "shape must be a pair"),
        ({"operator": 10**6}, "not the id of a projector"),
        ({"operator": MATRIX.toarray()}, "operator must be"),
        ({"operator": MATRIX}, "needs shape="),
        ({"operator": MATRIX, "shape": (12, 12)}, "192 columns"),
        ({"operator": MATRIX[:50], "shape": (12, 16)}, "50 rows"),
        ({"operator": MATRIX * 0, "shape": (12, 16)}, "all zeros"),
        ({"operator": MATRIX * np.inf, "shape": (12, 16)}, "finite"),
        ({"mask": np.zeros((12, 16))}, "mask"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reconstruct(**{"sinogram": SINOGRAM, "operator": OPERATOR} | keywords)


@pytest.mark.parametrize("module", [api, matrices])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed
