"""Real models: constraints, private variables, attributes, parameters, non-convex answers."""

import cvxpy as cp
import numpy as np
import pytest
from reference import centralised

import cadmm_cvx as cadmm

RNG = np.random.default_rng(3)
A, B = RNG.standard_normal((24, 4)), RNG.standard_normal(24)
S = np.cov(A.T) - np.eye(4)


def fits(x, loss=cp.sum_squares):
    return [loss(A[k::3] @ x - B[k::3]) for k in range(3)]


def simplex():
    x = cp.Variable(4, nonneg=True)
    return x, fits(x), {"constraints": [cp.sum(x) == 1]}


def boxed_lasso():
    x = cp.Variable(4, bounds=[-0.05, 0.2])
    return x, fits(x), {"regularizer": 2 * cp.norm1(x)}


def ball():
    x = cp.Variable(4)
    return x, fits(x, cp.norm1), {"constraints": [cp.norm(x - 1) <= 1]}


def own_sets():
    x = cp.Variable(4)
    sets = [A[:3] @ x <= -0.5], [cp.sum_squares(x) <= 2], [x[0] == x[1]]
    return x, [cadmm.Agent(f, c) for f, c in zip(fits(x), sets, strict=True)], {}


def slack_svm():
    x, offset, agents = cp.Variable(4), cp.Variable(), []
    for k in range(3):
        slack = cp.Variable(8, nonneg=True)
        margins = cp.multiply(np.sign(B[k::3]), A[k::3] @ x + offset) >= 1 - slack
        agents.append(cp.Problem(cp.Minimize(cp.sum(slack)), [margins]))
    return [x, offset], agents, {"regularizer": cp.sum_squares(x) + offset**2}


def control():
    u, agents = cp.Variable(4), []
    for k in range(3):
        state = cp.Variable(5)
        steps = [state[0] == k - 1, state[1:] == 0.9 * state[:-1] + u, cp.abs(state) <= 1.2]
        agents.append(cadmm.Agent(cp.sum_squares(state - 2), steps))
    return u, agents, {"regularizer": cp.sum_squares(u)}


def semidefinite():
    X = cp.Variable((4, 4), PSD=True)
    return X, [cp.sum_squares(X - S), cp.sum(cp.abs(X)) / 50], {}


def domains():
    x = cp.Variable(4)
    concave = cp.sum(cp.log(x)) + cp.sum(cp.entr(x)) + cp.sqrt(x[0] - 0.5)
    return x, [cp.Problem(cp.Maximize(concave)), *fits(x)], {}


def p_norm():
    x = cp.Variable(4)
    return x, fits(x, lambda r: cp.sum(cp.abs(r) ** 1.5)), {}


def complex_fit():
    x = cp.Variable(2, complex=True)
    Z = A[:, :2] + 1j * A[:, 2:]
    return x, [cp.sum_squares(Z[:12] @ x - B[:12]), cp.norm1(Z[12:] @ x - 1j * B[12:])], {}


MODELS = [
    simplex,
    boxed_lasso,
    ball,
    own_sets,
    slack_svm,
    control,
    semidefinite,
    domains,
    p_norm,
    complex_fit,
]
ROUTES = [("auto", "auto"), ("auto", "scs"), ("auto", "clarabel"), ("cadmm-prox", "auto")]


@pytest.mark.parametrize(("method", "solver"), ROUTES)
@pytest.mark.parametrize("model", MODELS)
def test_convex_models_match_a_centralised_solve(model, method, solver):
    shared, agents, extras = model()
    objective, constraints = extras.get("regularizer", 0), list(extras.get("constraints", []))
    for agent in agents:
        constraints += getattr(agent, "constraints", [])
        f = getattr(agent, "objective", agent)
        objective += -f.expr if isinstance(f, cp.Maximize) else getattr(f, "expr", f)
    value = centralised(objective, constraints)
    variables = cp.Problem(cp.Minimize(objective), constraints).variables()
    expected = [v.value.copy() for v in variables]

    problem = cadmm.Problem(shared, agents, **extras)
    result = problem.solve(method=method, solver=solver)
    assert result.status == "converged"
    assert result.value == pytest.approx(value, rel=1e-6)
    for variable, best in zip(variables, expected, strict=True):
        np.testing.assert_allclose(variable.value, best, atol=1e-5)
    limits = constraints + [c for v in variables for c in v.domain]
    assert all(np.max(c.violation()) <= 1e-6 for c in limits)
    assert problem.value(result.x) == pytest.approx(value, rel=1e-5)
    assert (np.diff(result.outer.merit) < 0).all()


@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "admm"])
def test_the_quartic_from_1(method):
    x = cp.Variable()
    result = cadmm.Problem(x, [x**4 - x**2 - x]).solve(x0=1.0, method=method)
    assert result.status == "converged"
    assert result.x == pytest.approx(np.roots([4, 0, -2, -1]).real.max(), abs=1e-5)


ONE_UNKNOWN = [
    lambda x: [cp.square(x - 0.3) - 2 * cp.abs(x + 1)],
    lambda x: [cp.square(x - 0.7), cp.minimum(cp.abs(x), 1)],
    lambda x: [cp.square(x - 3), cadmm.log_sum(x, 0.5)],
    lambda x: [cadmm.cauchy(x - 1, 1), cadmm.cauchy(x - 2, 1), cadmm.welsch(x - 9, 4)],
    lambda x: [cadmm.cauchy(x**2 - 4, 1), cp.square(x - 1)],
    lambda x: [cp.square(x**2 - 4) + x],
    lambda x: [cp.huber(x**2 - 4, 0.5), cadmm.scad(x, 1, 3)],
    lambda x: [cp.sqrt(x), cp.square(x - 2)],
    lambda x: [cadmm.Agent(-(x**2), [x <= 2.5]), cadmm.Agent(cp.abs(x), [x >= 0.5])],
]


@pytest.mark.parametrize(("method", "solver"), ROUTES)
@pytest.mark.parametrize("case", range(len(ONE_UNKNOWN)))
def test_non_convex_answers_match_a_grid_search(case, method, solver):
    x = cp.Variable()
    problem = cadmm.Problem(x, ONE_UNKNOWN[case](x))
    result = problem.solve(x0=1.5, method=method, solver=solver)
    assert result.status == "converged"
    grid = result.x + np.linspace(-0.05, 0.05, 101)
    assert result.value <= min(map(problem.value, grid)) + 1e-6
    assert result.value < problem.value(1.5)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_blind_deconvolution_recovers_the_planted_pair(solver):
    rng = np.random.default_rng(0)
    (L, R), (p, q) = rng.standard_normal((2, 40, 3)), rng.standard_normal((2, 3))
    u, v = cp.Variable(3), cp.Variable(3)
    losses = cp.abs(cp.multiply(L @ u, R @ v) - (L @ p) * (R @ q))
    tol = 1e-7 if solver == "auto" else 1e-5  # at an exact fit, Clarabel's slopes are good to 1e-6
    result = cadmm.Problem([u, v], losses).solve(x0=[p + 0.2, q - 0.2], solver=solver, tol=tol)
    assert result.status == "converged"
    np.testing.assert_allclose(np.outer(*result.x), np.outer(p, q), atol=1e-6)


@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_complex_phase_retrieval_recovers_the_signal(method, solver):
    rng = np.random.default_rng(0)
    Z, truth = rng.standard_normal((30, 3, 2)) @ [1, 1j], rng.standard_normal((3, 2)) @ [1, 1j]
    x = cp.Variable(3, complex=True)
    losses = cp.abs(cp.square(cp.abs(Z @ x)) - np.abs(Z @ truth) ** 2)
    result = cadmm.Problem(x, losses, symmetry="phase").solve(
        x0=1j * truth + 0.2, truth=truth, method=method, solver=solver
    )
    assert result.status == "converged"
    assert result.history[["eps1", "eps2"]].iloc[-1].max() < 1e-6


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_matrix_factorisation_reaches_the_truncated_svd(solver):
    M, U, V = A[:5], cp.Variable((5, 2)), cp.Variable((4, 2))
    result = cadmm.Problem([U, V], [cp.sum_squares(U @ V.T - M)]).solve(solver=solver)
    assert result.status == "converged"
    assert result.value == pytest.approx((np.linalg.svd(M)[1][2:] ** 2).sum(), rel=1e-6)


def test_matrix_completion_fills_in_what_the_mask_hides():
    rng = np.random.default_rng(0)
    M, seen = np.outer(rng.random(9) + 1, rng.random(8) + 1), rng.random((9, 8)) < 0.6
    u, v = cp.Variable((9, 1)), cp.Variable((8, 1))
    problem = cadmm.Problem([u, v], cp.sum(cp.square(cp.multiply(seen, u @ v.T - M)), axis=1))
    assert "closed-form" in problem.explain()
    np.testing.assert_allclose(np.outer(*problem.solve(x0=[M[:, :1], M[:1].T]).x), M, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_a_variable_with_a_sparsity_pattern():
    W = cp.Variable((3, 4), sparsity=([0, 1], [1, 3]))
    result = cadmm.Problem(W, [cp.sum_squares(W - A[:3])]).solve()
    expected = np.zeros((3, 4))
    expected[[0, 1], [1, 3]] = A[[0, 1], [1, 3]]
    np.testing.assert_allclose([result.x, W.value], [expected] * 2, atol=1e-7)


def test_private_factors_of_a_low_rank_matrix():
    rng = np.random.default_rng(0)
    M = np.outer(rng.random(3) + 1, rng.random(4) + 1)
    v, scales = cp.Variable(4), [cp.Variable() for _ in M]
    agents = [cp.norm1(s * v - row) for s, row in zip(scales, M, strict=True)]
    result = cadmm.Problem(v, agents, constraints=[v[0] == 1]).solve(x0=M[0] / M[0, 0] + 0.1)
    assert result.status == "converged"
    np.testing.assert_allclose(np.outer([s.value for s in scales], result.x), M, atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "scs"])
def test_a_parameter_can_change_between_solves(solver):
    x, target, lam = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    problem = cadmm.Problem(x, [cp.sum_squares(x - target) / 2], regularizer=lam * cp.norm1(x))
    target.value, lam.value = np.array([3.0, 0.5]), 1.0
    np.testing.assert_allclose(problem.solve(solver=solver).x, [2, 0], atol=1e-6)
    target.value[1], lam.value = -4.0, 2.0
    np.testing.assert_allclose(problem.solve(solver=solver).x, [1, -2], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_terms_given_as_numpy_functions(method):
    x = cp.Variable(4)
    centralised(sum(fits(x)) + 3 * cp.norm1(x), [x <= 0.1])
    expected = x.value
    l1 = cadmm.ProxTerm(lambda v: 3 * np.abs(v).sum(), lambda v, s: v - np.clip(v, -3 * s, 3 * s))
    cap = cadmm.ProxTerm(lambda v: 0 if v.max() <= 0.1 else np.inf, lambda v, s: np.minimum(v, 0.1))
    result = cadmm.Problem(x, [*fits(x), cap], regularizer=l1).solve(method=method)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_sum_of_ten_thousand_terms_built_in_a_loop():
    x, points = cp.Variable(), np.random.default_rng(0).standard_normal(10_001)
    total = 0
    for point in points:
        total = total + cp.abs(x - point)
    result = cadmm.Problem(x, [total]).solve()
    assert result.x == pytest.approx(np.median(points), abs=1e-6)
