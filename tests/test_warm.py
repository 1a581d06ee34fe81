"""Multipliers against cvxpy's, and starts from an earlier answer."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm

ROUTES = [{}, {"solver": "scs"}, {"solver": "ecos"}, {"solver": "clarabel"}]
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def kinds(x, rng):
    """Constraints that cut off the costs' minimiser, which is near 2."""
    A, X = rng.standard_normal((2, 4)), cp.reshape(x, (2, 2), order="C")
    return {
        "bounds": [x <= np.array([0.5, 1, 9, 1.2]), x >= np.array([-1, -1, 3, -1])],
        "equalities": [A @ x == 1],
        "flipped": [cp.Constant(np.ones(2)) == A @ x, cp.Constant(1) >= cp.sum(x)],
        "rows in other units": [1e4 * cp.sum(x) <= 1e4, 1e-3 * (x[0] - x[1]) >= 1e-3],
        "matrix": [np.array([[0.1, 0.5], [1.0, 9.0]]) >= X],
        "absolute": [cp.abs(x[:3] - 0.1) <= 0.5],
        "ball": [3 * cp.norm(x - 0.1) <= 2],
        "squared ball": [cp.sum_squares(x) <= 2],
        "nested": [cp.norm1(x) + cp.square(x[0]) <= 2],
        "concave": [cp.sum(cp.log(2 - x)) >= 1],
        "cone objects": [cp.NonNeg(1 - x[:2]), cp.Zero(x[2] - 3)],
        "second-order cone": [cp.SOC(x[0] - 1, x[1:])],
        "exponential cone": [cp.ExpCone(x[0], x[1], x[2] - 1)],
        "semidefinite": [(X + X.T) / 2 << np.eye(2)],
    }


def flat(dual):
    return np.hstack([np.ravel(part) for part in dual]) if isinstance(dual, list) else dual


def compare(problem, objective, constraints, **options):
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL", **TIGHT)
    right = [np.copy(flat(each.dual_value)) for each in constraints]
    assert problem.solve(**options).status == "converged"
    size = max(np.abs(dual).max() for dual in right)
    assert size > 0
    for each, dual in zip(constraints, right, strict=True):
        # cvxpy gives a scalar sum of squares a vector of one entry, and others their own shape.
        assert np.shape(flat(each.dual_value)) == (() if dual.size == 1 else dual.shape)
        np.testing.assert_allclose(flat(each.dual_value), dual, rtol=1e-4, atol=1e-5 * size)


@pytest.mark.parametrize("kind", kinds(cp.Variable(4), np.random.default_rng(0)))
@pytest.mark.parametrize("options", [*ROUTES, {"method": "cadmm-prox"}], ids=str)
def test_multipliers_are_cvxpys_whoever_holds_the_constraint(kind, options):
    if kind == "semidefinite" and options.get("solver") == "ecos":
        pytest.skip("ECOS lacks the cone")
    rng, x = np.random.default_rng(0), cp.Variable(4)
    costs = [cp.sum_squares(F @ (x - 2)) for F in rng.standard_normal((2, 5, 4))]
    constraints = kinds(x, rng)[kind]
    compare(cadmm.Problem(x, costs, constraints=constraints), sum(costs), constraints, **options)
    agents = [cadmm.Agent(costs[0], constraints), costs[1]]
    compare(cadmm.Problem(x, agents), sum(costs), constraints, **options)


def test_multipliers_of_private_constraints_far_from_the_origin():
    x, w = cp.Variable(2), cp.Variable(2)
    hours = (x[0] - 1.7e9) / 3600

    def pose(hours):
        own = [w == cp.hstack([hours, 1e-3 * x[1]]), w[0] + w[1] <= 1]
        return cp.sum_squares(w - 2), cp.square(hours + 1), own

    first, second, own = pose(x[0])
    cp.Problem(cp.Minimize(first + second), own).solve(solver="CLARABEL", **TIGHT)
    first, second, posed = pose(hours)
    cadmm.Problem(x, [cadmm.Agent(first, posed), second]).solve()
    for found, right in zip(posed, own, strict=True):
        np.testing.assert_allclose(found.dual_value, right.dual_value, rtol=1e-4, atol=1e-6)


def test_a_run_that_does_not_converge_leaves_no_multipliers():
    x = cp.Variable(3)
    cost, limit = cp.sum_squares(x - np.arange(3)), cp.sum(x) <= 1
    cp.Problem(cp.Minimize(cost), [limit]).solve(solver="CLARABEL")
    with pytest.warns(cadmm.ConvergenceWarning):
        cadmm.Problem(x, [cost], constraints=[limit]).solve(max_iter=1)
    assert limit.dual_value is None


def parametrised(rng):
    """Problems of several kinds, each with a parameter."""
    A, x, w = rng.standard_normal((40, 6)), cp.Variable(6), cp.Variable(20)
    truth = rng.standard_normal(6)
    b = cp.Parameter(40, value=A @ truth + 0.3 * rng.standard_normal(40))
    squares = cp.Parameter(40, value=np.square(b.value))
    weight, budget = cp.Parameter(nonneg=True, value=5.0), cp.Parameter(value=1.0)
    r, halves = A @ x - b, (slice(20), slice(20, 40))
    epigraph = cadmm.Agent(cp.sum(w), [w >= r[:20], w >= -r[:20]])
    return {
        "lasso": (cadmm.Problem(x, cp.square(r), regularizer=weight * cp.norm1(x)), weight),
        "lad": (cadmm.Problem(x, cp.abs(r)), b),
        "huber": (cadmm.Problem(x, cp.huber(r, 0.2)), b),
        "simplex": (cadmm.Problem(x, cp.square(r), constraints=[x >= 0, sum(x) == budget]), budget),
        "lp": (cadmm.Problem(x, [truth @ x], constraints=[cp.abs(A @ x) <= budget]), budget),
        "phase retrieval": (cadmm.Problem(x, cp.abs(cp.square(A @ x) - squares)), squares),
        "mcp": (cadmm.Problem(x, cp.square(r), regularizer=cp.sum(cadmm.mcp(x, 5, 3))), b),
        "private": (cadmm.Problem(x, [epigraph, cp.sum_squares(r[20:])]), b),
        "cvxpy path": (cadmm.Problem(x, [cp.norm(r[half], 3) for half in halves]), b),
    }


def iteration_ratios(seed, **options):
    """For each kind, the iterations of a warm solve over a cold one's, after a 1% change."""
    rng, ratios = np.random.default_rng(seed), {}
    for name, (problem, parameter) in parametrised(rng).items():
        own = options | ({"solver": "clarabel"} if name == "cvxpy path" else {})
        problem.solve(**own)
        parameter.value = parameter.value * (1 + 0.01 * rng.choice([-1, 1], parameter.shape))
        warm, cold = problem.solve(warm_start=True, **own), problem.solve(**own)
        assert name == "phase retrieval" or warm.value == pytest.approx(cold.value, rel=1e-6)
        ratios[name] = warm.iterations / cold.iterations
    return ratios


def test_a_warm_start_after_a_small_change_halves_the_iterations():
    assert np.median([list(iteration_ratios(seed).values()) for seed in range(3)]) <= 0.5


def wells():
    """Each of x and the private w has a minimum at −1 and at 1."""
    x, w = cp.Variable(name="x"), cp.Variable(name="w")
    return cadmm.Problem(x, [cp.abs(x**2 - 1), cp.abs(w**2 - 1) + 0.01 * (x - w) ** 2]), x, w


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_a_warm_start_begins_at_the_values_private_ones_included(signs):
    problem, x, w = wells()
    x.value, w.value = 0.8 * np.array(signs)
    problem.solve(warm_start=True)
    np.testing.assert_allclose([x.value, w.value], signs, atol=1e-5)


def test_without_the_flag_neither_values_nor_earlier_solves_matter():
    problem, _ = parametrised(np.random.default_rng(0))["lad"]
    first, second = (problem.solve().history.drop(columns="seconds") for _ in range(2))
    assert first.equals(second)


def test_ignored_values_are_mentioned_once_and_only_if_the_user_set_them():
    problem, x, _ = wells()
    with warnings.catch_warnings(action="error"):
        problem.solve()
        problem.solve()
    x.value = 0.5
    with pytest.warns(UserWarning, match="value of x is ignored.*warm_start=True"):
        problem.solve()
    with warnings.catch_warnings(action="error"):
        x.value = 0.5
        problem.solve()
        x.value = 0.5
        cadmm.Problem(x, [cp.abs(x - 1)]).solve()  # convex, so the start decides nothing


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_start_on_a_saddle_is_left(solver):
    rng, x = np.random.default_rng(0), cp.Variable(3)
    A, truth = rng.standard_normal((24, 3)), rng.standard_normal(3)
    misfit = cp.square(A @ x) - np.square(A @ truth)
    problem = cadmm.Problem(x, [cp.norm1(misfit[:12]), cp.norm1(misfit[12:])])
    result = problem.solve(x0=np.zeros(3), solver=solver)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x * np.sign(result.x @ truth), truth, atol=1e-5)


def test_zero_factors_are_left_and_a_start_on_a_minimum_is_kept():
    M, (u, v) = np.outer([1, 2, 3], [2, -1]), (cp.Variable((3, 1)), cp.Variable((1, 2)))
    u.value, v.value = np.zeros((3, 1)), np.zeros((1, 2))
    assert cadmm.Problem([u, v], [cp.sum_squares(u @ v - M)]).solve(warm_start=True).value < 1e-9
    x = cp.Variable()
    assert cadmm.Problem(x, [cp.abs(x**2 - 1) + x / 2]).solve(x0=1.0).x == pytest.approx(1.0)
