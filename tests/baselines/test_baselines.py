import itertools

import numpy as np
import pytest
from scipy import sparse

from astra_ep import baselines, phantoms
from astra_ep.baselines import Problem

CONVEX = [baselines.isotropic_tv, baselines.anisotropic_tv, baselines.quadratic]


def ragged_case(noise):
    """A non-square image with holes in its mask, and a first ray that misses it."""
    rng = np.random.default_rng(0)
    truth = phantoms.grey_clusters(12, 2)[:9]
    mask = rng.random(truth.shape) < 0.85
    entries = rng.random((30, truth.size)) * (rng.random((30, truth.size)) < 0.15)
    entries[0] = 0
    sinogram = entries @ (truth * mask).ravel() + noise * rng.normal(size=30)
    return sinogram, sparse.csr_array(entries), mask


def lattice_rays(size, directions):
    """Rays through the pixel centres, along each (row, column) step."""
    rows, columns = np.indices((size, size)).reshape(2, -1)
    lines = [rows * across - columns * down for down, across in directions]
    return sparse.csr_array(np.vstack([np.unique(line)[:, None] == line for line in lines]) * 1.0)


@pytest.mark.parametrize("method", CONVEX)
@pytest.mark.parametrize("weight", [0, 0.02, 0.5])
@pytest.mark.parametrize("bounds", [(0, 1), (None, None)])
def test_convex_methods_reach_cvxpys_minimum(method, weight, bounds):
    cp = pytest.importorskip("cvxpy")
    sinogram, matrix, mask = ragged_case(noise=0.2 if weight else 0)
    x = cp.Variable(mask.shape)
    across = cp.multiply(x[:, 1:] - x[:, :-1], mask[:, 1:] & mask[:, :-1])
    down = cp.multiply(x[1:] - x[:-1], mask[1:] & mask[:-1])
    across = cp.hstack([across, np.zeros((mask.shape[0], 1))]).flatten("C")
    down = cp.vstack([down, np.zeros((1, mask.shape[1]))]).flatten("C")
    gradient = cp.vstack([across, down])
    penalty = {
        baselines.isotropic_tv: cp.sum(cp.norm(gradient, 2, axis=0)),
        baselines.anisotropic_tv: cp.sum(cp.abs(gradient)),
        baselines.quadratic: cp.sum_squares(gradient) / 2,
    }[method]
    residual = matrix @ x.flatten("C") - sinogram
    constraints = [x[~mask] == 0] + ([] if bounds[0] is None else [x >= 0, x <= 1])
    if weight:
        objective = cp.sum_squares(residual) / 2 + weight * penalty
    else:
        objective, constraints = penalty, [*constraints, residual == 0]
    reference = cp.Problem(cp.Minimize(objective), constraints)
    linear = method is baselines.anisotropic_tv and not weight
    least = reference.solve(solver="SCIPY" if linear else "CLARABEL")

    found = method(Problem(sinogram, matrix, mask.shape, mask=mask, bounds=bounds), weight)
    x.value = found.image
    assert found.converged
    assert objective.value == pytest.approx(least, rel=3e-4)
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-3


def test_fixed_count_and_warm_start():
    sinogram, matrix, mask = ragged_case(noise=0.2)
    problem = Problem(sinogram, matrix.astype(np.float32), mask.shape, mask=mask)
    short = baselines.isotropic_tv(problem, 0.1, iterations=33, tolerance=0)
    assert (short.iterations, short.converged) == (33, False)
    cold = baselines.isotropic_tv(problem, 0.1)
    state = cold.state.copy()
    warm = baselines.isotropic_tv(problem, 0.1, start=cold)
    assert warm.iterations < cold.iterations / 3
    np.testing.assert_allclose(warm.image, cold.image, atol=1e-3)
    np.testing.assert_array_equal(cold.state, state)


def test_tv_does_not_depend_on_units():
    sinogram, matrix, mask = ragged_case(noise=0.2)
    plain = baselines.isotropic_tv(Problem(sinogram, matrix, mask.shape), 0.1)
    grey, length = 2.0**-12, 2.0**5
    problem = Problem(grey * length * sinogram, length * matrix, mask.shape)
    scaled = baselines.isotropic_tv(problem, 0.1 * grey * length**2)
    assert scaled.iterations == plain.iterations
    np.testing.assert_allclose(scaled.image / grey, plain.image, atol=1e-9)


def test_impossible_constraint_is_not_converged():
    problem = Problem([1.0, 2.0], sparse.csr_array(np.ones((2, 4))), (2, 2))
    assert not baselines.anisotropic_tv(problem, 0, iterations=500).converged


def test_solving_leaves_the_matrix_alone():
    matrix = sparse.csr_array(([1.0, 0.0, 2.0], [2, 0, 1], [0, 3]), shape=(1, 4))
    assert not baselines.quadratic(Problem([0.0], matrix, (2, 2)), 1).image.any()
    assert (list(matrix.data), list(matrix.indices)) == ([1, 0, 2], [2, 0, 1])


@pytest.mark.parametrize(("noise", "sums"), [(0, [3, 1, 2]), (0.7, [2.4, -0.5, 3.3])])
@pytest.mark.parametrize("coupling", [0, 0.6])
def test_belief_propagation_matches_enumeration_on_a_tree(noise, sums, coupling):
    rays = [
        [(0, 4), (0, 3), (1, 2), (1, 1), (2, 0)],  # in order along the ray, not row-major
        [(1, 2), (2, 2), (3, 2), (4, 2)],
        [(4, 0), (4, 1), (4, 2), (4, 4)],
    ]
    pixels = sorted({pixel for ray in rays for pixel in ray})
    states = np.array(list(itertools.product([0, 1], repeat=len(pixels))))
    value = dict(zip(pixels, states.T, strict=True))
    weights, entries = np.ones(len(states)), np.zeros((len(rays) + 1, 5, 5))
    for ray, total, row in zip(rays, sums, entries[1:], strict=True):
        row[tuple(np.transpose(ray))] = 1
        miss = sum(value[pixel] for pixel in ray) - total
        weights *= np.exp(-((miss / noise) ** 2) / 2) if noise else miss == 0
        for a, b in itertools.pairwise(ray):
            bond = np.arctanh(np.tanh(coupling) ** abs(np.subtract(a, b)).sum())
            weights *= np.exp(np.where(value[a] == value[b], bond, -bond))

    matrix = sparse.csr_array(entries.reshape(-1, 25))
    problem = Problem([0, *sums], matrix, (5, 5), mask=entries.any(axis=0))
    found = baselines.belief_propagation(problem, coupling, noise_std=noise, tolerance=1e-10)
    assert found.converged
    expected = weights @ states / weights.sum()
    np.testing.assert_allclose(found.image[problem.mask], expected, atol=1e-8)


def test_belief_propagation_recovers_clusters_and_resumes():
    truth = phantoms.binary_clusters(32, 3)
    matrix = lattice_rays(32, [(0, 1), (1, 0), (1, 1), (1, -1)])
    problem = Problem(matrix @ truth.ravel(), matrix, truth.shape, mask=phantoms.disc(32))
    whole = baselines.belief_propagation(problem, 0.5)
    assert whole.converged
    assert phantoms.wrong_pixels(whole.image, truth) == 0
    first = baselines.belief_propagation(problem, 0.5, iterations=2)
    rest = baselines.belief_propagation(problem, 0.5, start=first)
    assert not first.converged
    assert rest.iterations == whole.iterations - 2


@pytest.mark.parametrize("coupling", [0.3, 50])
def test_belief_propagation_stays_finite_on_contradictory_sums(coupling):
    matrix = lattice_rays(40, [(0, 1), (1, 0)])
    problem = Problem(np.repeat([0, 1000], 40), matrix, (40, 40))
    assert np.isfinite(baselines.belief_propagation(problem, coupling, iterations=20).image).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"sinogram": np.ones(3)}, "sinogram has 3"),
        ({"sinogram": [1, np.nan]}, "NaN"),
        ({"matrix": np.ones((2, 4))}, "sparse"),
        ({"matrix": sparse.csr_array((2, 4))}, "no ray"),
        ({"matrix": sparse.csr_array(np.full((2, 4), np.inf))}, "matrix holds"),
        ({"shape": (2, 3)}, "shape"),
        ({"mask": np.ones(4)}, "mask"),
        ({"mask": np.zeros((2, 2))}, "no pixel"),
        ({"bounds": (1, 0)}, "bounds"),
    ],
)
def test_bad_problem_is_named(change, named):
    good = {"sinogram": np.ones(2), "matrix": sparse.csr_array(np.ones((2, 4))), "shape": (2, 2)}
    with pytest.raises((TypeError, ValueError), match=named):
        Problem(**good | change)


@pytest.mark.parametrize("method", [*CONVEX, baselines.belief_propagation])
@pytest.mark.parametrize(
    "change", [{"weight": -1}, {"iterations": 0}, {"tolerance": np.nan}, {"start": np.ones(4)}]
)
def test_bad_setting_is_named(method, change):
    problem = Problem([1], sparse.csr_array(np.ones((1, 4))), (2, 2))
    with pytest.raises(ValueError, match=next(iter(change))):
        method(problem, **{"weight": 1} | change)


def test_belief_propagation_refuses_ray_lengths():
    problem = Problem([1], sparse.csr_array(np.full((1, 4), 0.7)), (2, 2))
    with pytest.raises(ValueError, match="binary=True"):
        baselines.belief_propagation(problem, 0.5)
