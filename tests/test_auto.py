"""The default method: published answers on raw data, whatever the units, shape or grouping."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import (
    STACK_LOSS_FIT,
    STACK_LOSS_VALUE,
    centralised,
    measurements,
    prox_linear,
    stack_loss,
)

import cadmm_cvx as cadmm


def converged(problem, **options):
    result = problem.solve(**options)
    assert result.status == "converged"
    assert (np.diff(result.outer.merit) < 0).all()
    return result


@pytest.mark.parametrize("solver", ["auto", "scs", "clarabel"])
@pytest.mark.parametrize(
    ("scale", "unit", "agents"),
    [(1, 1, 21), (1, 1, 8), (1, 1, 1), (1e6, 1, 8), (1e-6, 1, 8), (1, 1e4, 8), (1, 1e-4, 8)],
)
def test_stack_loss_whatever_the_units_and_grouping(scale, unit, agents, solver):
    (A, b), x, units = stack_loss(), cp.Variable(4), np.array([1, 1, unit, 1])
    fits = [scale * cp.norm1((A * units)[k::agents] @ x - b[k::agents]) for k in range(agents)]
    result = converged(cadmm.Problem(x, fits), solver=solver)
    assert result.value == pytest.approx(scale * STACK_LOSS_VALUE, rel=1e-6)
    np.testing.assert_allclose(result.x * units, STACK_LOSS_FIT, rtol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("size", [1e-8, 1e-3, 1e4, 1e9])
def test_the_response_can_be_of_any_size(size, solver):
    (A, b), x = stack_loss(), cp.Variable(4)
    fits = [cp.norm1(A[k::3] @ x - size * b[k::3]) for k in range(3)]
    result = converged(cadmm.Problem(x, fits), solver=solver)
    np.testing.assert_allclose(result.x / size, STACK_LOSS_FIT, rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_centralised_method_gains_nothing_from_a_converged_point(seed):
    (A, b, _), x = measurements(seed), cp.Variable(5)
    result = converged(cadmm.Problem(x, cp.abs(cp.square(A @ x) - b)))
    assert prox_linear(A, b, result.x, steps=4) >= result.value * (1 - 1e-6)


def coordinate_descent(A, y, lam, a):
    """MCP regression on standardised columns, as in Breheny and Huang (2011)."""
    beta = np.zeros(A.shape[1])
    for j in np.tile(np.arange(len(beta)), 200):
        z = A[:, j] @ (y - A @ beta) / len(y) + beta[j]
        beta[j] = z if abs(z) > a * lam else np.sign(z) * max(abs(z) - lam, 0) / (1 - 1 / a)
    return beta


@pytest.mark.parametrize("solver", ["auto", "scs"])
@pytest.mark.parametrize(("shape", "bound"), [((80, 10), None), ((60, 90), None), ((60, 90), 9)])
def test_mcp_regression_has_exact_zeros(shape, bound, solver):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    A /= np.sqrt((A * A).mean(axis=0))
    y, x = A[:, :3] @ [2, -1.5, 1] + 0.3 * rng.standard_normal(len(A)), cp.Variable(shape[1])
    fits = [cp.sum_squares(A[k::2] @ x - y[k::2]) / (2 * len(y)) for k in range(2)]
    idle = [cp.abs(x) <= bound] if bound else []
    problem = cadmm.Problem(x, fits, regularizer=cp.sum(cadmm.mcp(x, 0.25, 3)), constraints=idle)
    result, expected = converged(problem, solver=solver), coordinate_descent(A, y, 0.25, 3)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert ((result.x == 0) == (expected == 0)).all()


@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "admm"])
def test_a_regulariser_of_several_terms_gives_exact_zeros(method):
    x, target = cp.Variable(4), np.array([3, 0.2, -0.1, -2])
    net = cp.norm1(x) + cp.sum_squares(x) + cp.norm(x[1:3]) + x[0]
    result = cadmm.Problem(x, [cp.sum_squares(x - target) / 2], regularizer=net).solve(
        method=method
    )
    np.testing.assert_allclose(result.x, [1 / 3, 0, 0, -1 / 3], rtol=1e-5)


def test_a_penalty_inside_the_agents_gives_exact_zeros_too():
    (A, b, _), x = measurements(0), cp.Variable(5)
    fits = [cp.sum_squares(A[k::5] @ x - b[k::5]) + 20 * cp.norm1(x) for k in range(5)]
    centralised(sum(fits))
    zeros = np.abs(x.value) < 1e-7
    assert zeros.any()
    assert ((converged(cadmm.Problem(x, fits)).x == 0) == zeros).all()


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares])
@pytest.mark.parametrize("shape", [(30, 6), (6, 30)])
def test_rank_deficient_data(shape, loss, solver):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((shape[0], 4)) @ rng.standard_normal((4, shape[1]))
    A[:, 0], b, x = 0, rng.standard_normal(shape[0]), cp.Variable(shape[1])
    fits = [loss(A[k::2] @ x - b[k::2]) for k in range(2)]
    expected = centralised(sum(fits))
    assert converged(cadmm.Problem(x, fits), solver=solver).value == pytest.approx(
        expected, rel=1e-6
    )


def scattered(rng):
    return sp.random_array((12_000, 4000), density=1e-3, rng=rng, format="csr")


def banded(rng):
    return sp.vstack([sp.eye_array(4000), 3 * (sp.eye_array(4000) - sp.eye_array(4000, k=1))])


@pytest.mark.parametrize("make", [scattered, banded])
def test_sparse_data_stays_sparse(make):
    rng = np.random.default_rng(0)
    A = make(rng)
    b, x = rng.standard_normal(A.shape[0]), cp.Variable(A.shape[1])
    tracemalloc.start()
    result = converged(cadmm.Problem(x, cp.huber(A @ x - b), regularizer=0.5 * cp.norm1(x)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * A.shape[1] ** 2 / 2
    slope = A.T @ np.clip(2 * (A @ result.x - b), -2, 2)  # the optimality conditions
    assert np.abs(slope + 0.5 * np.sign(result.x))[result.x != 0].max() < 1e-4
    assert np.abs(slope).max() < 0.5 + 1e-4


@pytest.mark.parametrize("weight", [1e-3, 1e-6])
def test_one_large_coordinate_does_not_loosen_the_test_for_the_others(weight):
    x, costs = cp.Variable(3), np.array([1, 1, weight])
    result = converged(cadmm.Problem(x, [-cp.sum(cp.log(x)), costs @ x]))
    np.testing.assert_allclose(result.x, 1 / costs, rtol=1e-3)
    assert result.value == pytest.approx(3 + np.log(weight), rel=1e-6)


@pytest.mark.parametrize("loss", [cp.abs, cp.huber])
@pytest.mark.parametrize("outlier", [1e6, 1e10, 1e15])
def test_the_size_of_an_outlier_does_not_move_a_robust_fit(outlier, loss):
    (A, b), x = stack_loss(), cp.Variable(4)
    wrong = np.arange(21) % 10 == 5
    centralised(cp.sum(loss(A @ x - np.where(wrong, 200, b))))
    expected = x.value
    result = converged(cadmm.Problem(x, loss(A @ x - np.where(wrong, outlier, b))))
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_rosenbrocks_valley():
    x = cp.Variable(2)
    problem = cadmm.Problem(x, [100 * (x[1] - x[0] ** 2) ** 2, (1 - x[0]) ** 2])
    np.testing.assert_allclose(converged(problem, x0=[-1.2, 1]).x, 1, atol=1e-6)


def test_starts_keep_the_best_of_several_minima():
    x = cp.Variable()
    problem = cadmm.Problem(x, [cp.abs(x**2 - 4), cp.abs(x + 3)])
    assert problem.solve(x0=2.5).x == pytest.approx(2)
    assert converged(problem, x0=2.5, starts=6).x == pytest.approx(-2)


def test_the_same_seed_gives_the_same_run():
    (A, b, _), x = measurements(0), cp.Variable(5)
    problem = cadmm.Problem(x, cp.abs(cp.square(A @ x) - b))
    first, again, other = (problem.solve(seed=s).history.objective.tolist() for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_far_origin_does_not_loosen_the_test(solver):
    rng = np.random.default_rng(0)
    points, x = rng.standard_normal((9, 2)), cp.Variable(2)
    centralised(sum(cp.norm(x - p) for p in points))
    expected, origin = x.value, np.array([5e5, 4e6])
    problem = cadmm.Problem(x, [cp.norm(x - (p + origin)) for p in points])
    np.testing.assert_allclose(converged(problem, solver=solver).x - origin, expected, atol=1e-3)
