"""`problem.stationarity`, against proximal points from closed forms, cvxpy and a grid."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from reference import measurements

import cadmm_cvx as cadmm

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((8, 3)), RNG.standard_normal(8)


def convex(name):
    """The shared variable, the agents, and the keywords of the problem."""
    x, w, S = cp.Variable(3), cp.Variable(8), cp.Variable((2, 2), symmetric=True)
    return {
        "kinks": (x, cp.abs(A @ x - B), {}),
        "all parts": (
            x,
            cp.huber(A @ x - B),
            {"regularizer": cp.norm1(x), "constraints": [x <= 0.2]},
        ),
        "private": (x, [cp.sum_squares(A @ x - w) + cp.norm1(w - B), cp.sum(x)], {}),
        "no closed form": (x, [cp.pnorm(A @ x - B, 3), cp.sum_squares(x)], {}),
        "symmetric": (S, [cp.sum(cp.abs(S - np.array([[1, 2], [2, 0]]))), cp.trace(S) / 2], {}),
        "coupled": (None, cp.abs(w - B), {"coupling": [cp.sum(w) == 1]}),
    }[name]


@pytest.mark.parametrize(
    "name", ["kinks", "all parts", "private", "no closed form", "symmetric", "coupled"]
)
def test_it_is_the_way_to_the_proximal_point_of_a_central_solve(name):
    x, agents, more = convex(name)
    problem, x = cadmm.Problem(x, agents, **more), agents.variables()[0] if x is None else x
    cost = (sum(agents) if isinstance(agents, list) else cp.sum(agents)) + more.get(
        "regularizer", 0
    )
    limits = more.get("constraints", []) + more.get("coupling", [])
    for mu, size in ((0.5, 1.0), (0.5, 1.01), (20.0, 3.0)):
        point = size * np.cos(np.arange(x.size)).reshape(x.shape)
        point = point + point.T
        whole = cp.Problem(cp.Minimize(cost + mu / 2 * cp.sum_squares(x - point)), limits)
        whole.solve(solver="CLARABEL", **TIGHT)
        expected = mu * np.linalg.norm(x.value - point)
        assert problem.stationarity(point, mu) == pytest.approx(expected, rel=1e-4)
    assert problem.stationarity(problem.solve().x) < 1e-4 * problem.stationarity(point)


@pytest.mark.parametrize("name", ["phase retrieval", "mcp", "map"])
def test_a_non_convex_one_is_that_of_a_grid_search(name):
    x, grid, a, b = cp.Variable(1), np.linspace(-4, 4, 400_001), A[:, :1], B * B
    agents, values = {
        "phase retrieval": (cp.abs(cp.square(a @ x) - b), np.abs((a * grid) ** 2 - b[:, None])),
        "mcp": (cadmm.mcp(a @ x - b, 1.0), cadmm.mcp(a * grid - b[:, None], 1.0).value),
        "map": (cp.square(cp.nlp.tanh(a @ x) - B), (np.tanh(a * grid) - B[:, None]) ** 2),
    }[name]
    problem, mu = cadmm.Problem(x, agents), 5 * np.sum(a * a)
    for point in (-2.0, 0.3, 1.1):
        nearest = grid[(values.sum(axis=0) + mu / 2 * (grid - point) ** 2).argmin()]
        expected = pytest.approx(mu * abs(nearest - point), abs=3e-5 * mu)
        assert problem.stationarity([point], mu) == expected


def test_mu_is_measured_against_the_modulus_of_the_whole_objective():
    (a, b, truth), x = measurements(0), cp.Variable(5)
    problem, modulus = cadmm.Problem(x, cp.abs(cp.square(a @ x) - b)), 2 * np.linalg.norm(a, 2) ** 2
    assert problem.stationarity(truth) == pytest.approx(problem.stationarity(truth, 2 * modulus))
    assert copy.deepcopy(problem).stationarity(problem.solve().x) < 1e-6
    for mu in (0.99 * modulus, 0, np.inf, np.nan):
        with pytest.raises(cadmm.ModelError, match=f"modulus, {modulus:.6g}"):
            problem.stationarity(truth, mu)
    with pytest.raises(cadmm.ModelError, match="shape"):
        problem.stationarity(truth[:2])


def test_it_follows_a_parameter_and_leaves_the_variables_alone():
    x, target = cp.Variable(2, value=[7.0, 7.0]), cp.Parameter(2, value=[3.0, 4.0])
    problem = cadmm.Problem(x, [cp.sum_squares(x - target) / 2], constraints=[x <= 100])
    assert problem.stationarity([0, 0], 1.0) == pytest.approx(2.5)
    target.value = [0.0, 2.0]
    assert problem.stationarity([0, 0], 1.0) == pytest.approx(1.0) and list(x.value) == [7, 7]
    assert (
        cadmm.Problem(x, [cp.sum(x)], constraints=[x >= 1, cp.sum(x) <= 0]).stationarity([0, 0])
        == np.inf
    )
