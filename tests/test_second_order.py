"""Interior-point and working-set steps: a centralised solve's value, in few iterations."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import centralised

import cadmm_cvx as cadmm
from cadmm_cvx.result import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")

FEW = 60  # iterations. The plain iteration takes hundreds or thousands on these.


def data(rng, rows=120, unknowns=8):
    A = rng.standard_normal((rows, unknowns)) * rng.uniform(0.1, 10, unknowns)
    return A, A @ rng.standard_normal(unknowns) + rng.laplace(size=rows), cp.Variable(unknowns)


def fit(loss):
    def declare(rng):
        A, b, x = data(rng)
        return x, [(loss(A[k::3] @ x - b[k::3]), []) for k in range(3)]

    return declare


def minimax(rng):
    (A, b, x), t = data(rng), cp.Variable()
    return [x, t], [(t, [cp.abs(A[k::3] @ x - b[k::3]) <= t]) for k in range(3)]


def poisson(rng):
    A, _, x = data(rng)
    counts = rng.poisson(3, len(A))
    return x, [(cp.sum(cp.exp(A @ x / 10)) - counts @ A @ x / 10, [x >= -0.1])]


def entropy(rng):
    A, _, _ = data(rng, 4, 30)
    p = cp.Variable(30)
    return p, [(-cp.sum(cp.entr(p)), [cp.sum(p) == 1, A @ p == A @ rng.dirichlet(np.ones(30))])]


def transport(rng):
    X, supply, demand = cp.Variable((25, 30)), rng.dirichlet([5] * 25), rng.dirichlet([5] * 30)
    cost = cp.sum(cp.multiply(rng.random(X.shape), X))
    return X, [(cost, [X >= 0, cp.sum(X, axis=1) == supply, cp.sum(X, axis=0) == demand])]


def integrator(rng, steps=300):
    """Its states differ by powers of the horizon, and each equality must hold to rounding."""
    u, s, move = cp.Variable(steps), cp.Variable((steps + 1, 3)), np.eye(3) + np.eye(3, k=1) / 50
    dynamics = s[1:] == s[:-1] @ move.T + cp.outer(u, np.array([0, 0, 1 / 50]))
    ends = [s[0] == 0, s[-1] == np.array([1, 0, 0])]
    return u, [(cp.norm1(u), [dynamics, *ends, cp.abs(u) <= 1])]


def recourse(rng):
    def scenario():
        own, W = cp.Variable(60, nonneg=True), rng.random((5, 60))
        return rng.uniform(1, 2, 60) @ own + cp.sum(x) / 8, [W @ own + x >= rng.uniform(1, 3, 5)]

    x = cp.Variable(5, nonneg=True)
    return x, [scenario() for _ in range(5)]


def cones(rng):
    A, b, x = data(rng)
    robust = [cp.norm(A[k::40] @ x) <= 20 + b[k] * x[0] / 10 for k in range(4)]
    return x, [(cp.norm(A @ x - b), robust), (cp.norm(x[:4]), [cp.norm(x) <= 2])]


def budgets(rng):
    X, bound = cp.Variable((6, 9)), cp.Variable(9)
    misfit = cp.sum_squares(X - rng.standard_normal(X.shape))
    return X, [(misfit + cp.sum(bound), [cp.sum(cp.abs(X), axis=0) <= bound, cp.norm1(X[0]) <= 1])]


def geometric(rng, room=4):
    """A geometric program, in logarithms."""

    def posynomial(terms):
        return cp.log_sum_exp(rng.standard_normal((terms, 10)) @ x + rng.random(terms))

    x = cp.Variable(10)
    return x, [(posynomial(10), [posynomial(15) <= room for _ in range(4)]) for _ in range(2)]


def worst_group(rng):
    (A, b, x), t = data(rng), cp.Variable()
    risks = [cp.mean(cp.logistic(-cp.multiply(np.sign(b[::-1]), A @ x)[k::3])) for k in range(3)]
    return [x, t], [(t, [risk <= t]) for risk in risks]


def matrix(cost):
    def declare(rng):
        A, X = rng.standard_normal((12, 5)), cp.Variable((5, 5), symmetric=True)
        return X, [cost(X, A.T @ A / 12)]

    return declare


def relaxation(rng, side=24):
    """Of a quadratic program in a box. The matrix is too large for steps in its own entries."""
    X, t = cp.Variable((side, side), PSD=True), cp.Variable(nonneg=True)
    box = [X[0, 0] == 1, cp.diag(X)[1:] <= X[0, 1:], cp.sum(X[0, 1:]) <= 5 + t]
    return [X, t], [(cp.trace(rng.standard_normal(X.shape) @ X) + t, box)]


def lasso(loss, penalty=cp.norm1, bounds=lambda x: []):
    def declare(rng):
        A, x = rng.standard_normal((60, 240)), cp.Variable(240)
        b = np.sign(A[:, :5].sum(axis=1))
        return x, [(loss(A @ x, b), []), (8 * penalty(x), bounds(x))]

    return declare


def sparse_rows(rng):
    A, x = sp.csr_array(sp.random(900, 300, 0.02, random_state=rng)), cp.Variable(300)
    return x, [(cp.norm1(A @ x - rng.standard_normal(900)), [])]


def squares(t, b):
    return cp.sum_squares(t - b)


MODELS = {
    "absolute": fit(cp.norm1),
    "quantile": fit(lambda r: cp.sum(cp.pos(r) - 0.2 * r)),
    "huber": fit(lambda r: cp.sum(cp.huber(r, 0.1))),
    "largest": fit(lambda r: cp.sum_largest(cp.abs(r), 5)),
    "minimax": minimax,
    "poisson": poisson,
    "entropy": entropy,
    "transport": transport,
    "integrator": integrator,
    "recourse": recourse,
    "cones": cones,
    "semidefinite": matrix(lambda X, S: (cp.trace(-S @ X), [X >> 0, cp.diag(X) == 1])),
    "log_det": matrix(lambda X, S: (cp.trace(S @ X) - cp.log_det(X) + cp.norm1(X) / 9, [])),
    "nuclear": matrix(lambda X, S: (cp.normNuc(X) + cp.sum(cp.abs(X - S)) / 2, [])),
    "geometric": geometric,
    "worst group": worst_group,
    "relaxation": relaxation,
    "budgets": budgets,
    "sparse rows": sparse_rows,
    "lasso": lasso(squares),
    "logistic lasso": lasso(lambda t, b: cp.sum(cp.logistic(-cp.multiply(b, t)))),
    "non-negative": lasso(squares, cp.sum, lambda x: [x >= 0]),
}


def declared(name, seed=0):
    shared, agents = MODELS[name](np.random.default_rng(seed))
    problems = [cp.Problem(cp.Minimize(cost), limits) for cost, limits in agents]
    return cadmm.Problem(shared, problems), sum(problems[1:], problems[0])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_a_centralised_solve_agrees(name, seed):
    problem, whole = declared(name, seed)
    result = problem.solve(max_iter=FEW)
    assert result.status == "converged"
    assert max([0, *(np.max(limit.violation()) for limit in whole.constraints)]) < 1e-6
    expected = centralised(whole.objective.expr, whole.constraints)
    assert result.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["huber", "minimax", "recourse", "cones", "log_det"])
def test_the_cvxpy_path_agrees(name):
    fast, conic = (declared(name)[0].solve(solver=solver) for solver in ("auto", "clarabel"))
    assert conic.status == "converged"
    assert fast.value == pytest.approx(conic.value, rel=1e-5)


@pytest.mark.parametrize("name", ["poisson", "recourse", "cones", "nuclear", "logistic lasso"])
def test_a_resumed_run_is_the_one_that_was_left_alone(name, tmp_path, monkeypatch):
    def crash(record):
        if record["t"] == 3:
            raise InterruptedError

    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: True)
    with pytest.raises(InterruptedError):
        declared(name)[0].solve(checkpoint=tmp_path / "run.npz", callback=crash)
    runs = declared(name)[0].solve(checkpoint=tmp_path / "run.npz"), declared(name)[0].solve()
    tables = (run.history.drop(columns="seconds") for run in runs)
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize("tiny", [1e-8, 1e-12, 1e-16])
@pytest.mark.parametrize("loss", [cp.square, cp.abs])
def test_a_tiny_coefficient_in_a_constraint_holds_nothing(tiny, loss):
    x = cp.Variable(2)
    result = cadmm.Problem(x, loss(x - 3), constraints=[x[0] + tiny * x[1] <= 1]).solve()
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [1, 3], rtol=1e-5)


def test_a_network_that_cannot_carry_its_flow_is_infeasible():
    rng, flow = np.random.default_rng(0), cp.Variable(450, nonneg=True)
    ends = sp.eye_array(90, format="csc")
    links = ends[:, np.arange(450) % 90] - ends[:, rng.integers(0, 90, 450)]
    supply = np.r_[np.full(45, 4.0), np.full(45, -4.0)]  # 180, over some 110 links of capacity 1
    agent = cadmm.Agent(rng.random(450) @ flow, [links @ flow == supply, flow <= 1])
    assert cadmm.Problem(flow, [agent]).solve(max_iter=300).status == "infeasible"


def test_smooth_constraints_that_were_taken_for_maps_are_still_proved_to_conflict():
    x, agents = geometric(np.random.default_rng(0), room=1)
    assert (
        cadmm.Problem(x, [cadmm.Agent(*agent) for agent in agents]).solve().status == "infeasible"
    )


def test_a_square_that_is_written_as_a_product_is_convex():
    A, b, x = data(np.random.default_rng(0))
    result = cadmm.Problem(x, [0.5 * (A @ x - b) @ (A @ x - b)]).solve(max_iter=3)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0])


def test_one_term_without_a_closed_form_leaves_the_data_to_the_kernels():
    A, b, x = data(np.random.default_rng(0), 1000)
    cost = cp.norm1(A @ x - b) + 300 * cp.pnorm(x, 3)
    result = cadmm.Problem(x, [cost]).solve(max_iter=300)
    assert result.status == "converged"
    assert result.value == pytest.approx(centralised(cost), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_no_coordinate_can_improve_a_wide_mcp_fit(seed):
    rng, x, grid = np.random.default_rng(seed), cp.Variable(300), np.linspace(-3, 3, 601)
    A = rng.standard_normal((100, 300))
    A /= np.linalg.norm(A, axis=0)
    b = A[:, :8] @ rng.uniform(0.3, 2, 8) + 0.03 * rng.standard_normal(100)
    penalty = cp.sum(cadmm.mcp(x, 0.1, 3.0))
    result = cadmm.Problem(x, cp.square(A @ x - b) / 2, regularizer=penalty).solve(max_iter=FEW)

    def along(t):
        size = np.minimum(np.abs(t), 0.3)
        step = t - result.x
        return (A @ result.x - b) @ A * step + step**2 / 2 + 0.1 * size - size**2 / 6

    assert result.status == "converged" and np.count_nonzero(result.x) < 20
    assert (along(grid[:, None]) >= along(result.x) - 1e-10).all()


def test_a_prox_term_beside_private_variables():
    (A, b, x), own = data(np.random.default_rng(0)), cp.Variable(120)
    cost = cp.sum_squares(A @ x + own - b) + cp.norm1(own)
    ridge = cadmm.ProxTerm(lambda x: 50 * x @ x, lambda v, step: v / (1 + 100 * step))
    result = cadmm.Problem(x, [cost, ridge]).solve()
    assert result.status == "converged"
    assert result.value == pytest.approx(centralised(cost + 50 * cp.sum_squares(x)), rel=1e-6)
