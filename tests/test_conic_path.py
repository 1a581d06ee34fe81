"""The cvxpy path: wide agents, sparse data, and second-order steps through a conic solve."""

import tracemalloc
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cadmm_cvx as cadmm
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.linalg.matrices import dense
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.live import LiveSubproblem

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((9, 6)), RNG.standard_normal(9)
CUT_SHORT = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


@pytest.fixture
def blocks(monkeypatch):
    """The conic blocks of the solves that follow."""
    found, start = [], ConicBlock.start
    monkeypatch.setattr(ConicBlock, "start", lambda b, *args: found.append(b) or start(b, *args))
    return found


def square(rows):
    return cp.reshape(rows, (3, 3), order="C")


CONES = {
    "linear": lambda x: cp.norm1(A @ x - B) + cp.sum_squares(x),
    "second-order": lambda x: cp.norm(A @ x - B),
    "its tip": lambda x: 30 * cp.norm(A[:3] @ x) + cp.sum_squares(x - 1),
    "exponential": lambda x: cp.log_sum_exp(A @ x - B),
    "power": lambda x: cp.sum(cp.power(cp.abs(A @ x - B), 1.7, approx=False)),
    "semidefinite": lambda x: cp.normNuc(square(A @ x - B)),
    "concave part": lambda x: cp.sum(cp.abs(cp.square(A @ x) - 1)),
    "in pieces": lambda x: cp.norm(x[:4] - 1) + cp.norm(x[4:] + 1),
    "private": lambda x: cadmm.Agent(cp.sum_squares(w := cp.Variable(9)), [w >= A @ x - B]),
}


@CUT_SHORT
@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("name", CONES)
def test_the_hessian_matches_differences_of_the_prox(name, solver, blocks):
    x = cp.Variable(6)
    cadmm.Problem(x, [CONES[name](x)]).solve(solver=solver, max_iter=1)
    block = blocks[-1]
    v, mu, eye = np.cos(np.arange(len(block.c))), 2 * block.scaling, np.eye(len(block.c))
    hessian = dense(block.hessian(v, block.prox(v, mu), mu, 0 * v))
    slopes = [(block.prox(v + 1e-3 * e, mu) - block.prox(v - 1e-3 * e, mu)) / 2e-3 for e in eye]
    expected = block.B.T @ (mu[0] * (eye - slopes)) @ block.B
    assert hessian == pytest.approx(expected, abs=3e-3 * np.abs(expected).max())


@CUT_SHORT
def test_a_trial_leaves_no_trace_and_survives_a_failed_solve(blocks, monkeypatch):
    x = cp.Variable(6)
    cadmm.Problem(x, [CONES["private"](x)]).solve(solver="clarabel", max_iter=1)
    block = blocks[-1]
    v, mu = np.ones(len(block.c)), block.scaling
    u, before = block.prox(v, mu), {key: a.copy() for key, a in block.memory().items()}
    assert not np.allclose(block.trial(-v, mu), u)
    assert all((a == before[key]).all() for key, a in block.memory().items())

    def fail(*_):
        raise Halt(Status.solver_error, "no")

    monkeypatch.setattr(LiveSubproblem, "solve", fail)
    assert (block.trial(2 * v, mu) == u).all()
    assert np.isfinite(block.hessian(2 * v, u, mu, v)).all()
    with pytest.raises(Halt):
        block.prox(2 * v, mu)


@pytest.mark.filterwarnings("ignore:geo_mean is being approximated")
@pytest.mark.parametrize(
    "conic", [lambda x: -30 * cp.geo_mean(x[:2] + 1), lambda x: cp.quad_over_lin(A @ x, x[0] + 2)]
)
def test_one_conic_agent_does_not_stop_the_newton_steps(conic):
    rng, x = np.random.default_rng(1), cp.Variable(6)
    rows = rng.standard_normal((300, 6))
    agents = [cp.sum(cp.pos(1 - rows @ x - rng.standard_t(3, 300))), conic(x)]
    agents[0] += cp.norm1(rows[::-1] @ x - 1)
    result = cadmm.Problem(x, agents).solve(max_iter=100)
    assert result.status == "converged"
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(sum(agents))).solve(), rel=1e-6)


def wide_agent(kind, x):
    rng = np.random.default_rng(2)
    a, rows = rng.standard_normal(x.size), rng.standard_normal((3, x.size)) / np.sqrt(x.size)
    return {
        "separable": cp.norm1(x - a),
        "few rows": cp.norm1(rows @ x - 1),
        "concave": cp.norm1(x - a) - 0.2 * cp.sum_squares(x),
        "concave rows": cp.norm1(x - a) - 0.2 * cp.sum_squares(rows @ x),
    }[kind]


@CUT_SHORT
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("separable", "admm"),
        ("few rows", "auto"),
        ("few rows", "cadmm-prox"),
        ("concave", "auto"),
        ("concave rows", "cadmm-prox"),
    ],
)
def test_a_wide_agent_builds_no_square_array(kind, method):
    x = cp.Variable(4000)
    problem = cadmm.Problem(x, [wide_agent(kind, x), cp.sum_squares(x)])
    tracemalloc.start()
    try:
        problem.solve(method=method, solver="clarabel", max_iter=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * x.size**2 / 2
    assert problem.subproblem(0).is_dcp(dpp=True)
    assert set(problem.subproblem(0).param_dict) == {"step", "q"}


@pytest.mark.parametrize("solver", ["clarabel", *["ecos"] * bool(find_spec("ecos"))])
def test_long_concave_rows_beside_short_ones_give_the_linear_systems_answer(solver):
    rng, x = np.random.default_rng(3), cp.Variable(260)
    a, long = rng.standard_normal(260), rng.standard_normal((2, 260)) / 30
    F = np.vstack([long, np.diff(np.eye(260), axis=0) / 5])
    agent = cp.sum_squares(x - a) - cp.sum_squares(sp.csr_array(F) @ x - 1)
    result = cadmm.Problem(x, [agent]).solve(solver=solver)
    assert result.status == "converged"
    expected = np.linalg.solve(np.eye(260) - F.T @ F, a - F.sum(axis=0))
    assert result.x == pytest.approx(expected, abs=1e-4)


def test_sparse_rows_reach_the_solver_sparse(blocks):
    rng, x = np.random.default_rng(4), cp.Variable(60)
    rows = sp.random_array((300, 60), density=0.05, format="csr", rng=rng)
    loss = cp.norm1(rows @ x - rng.standard_normal(300))
    result = cadmm.Problem(x, [loss]).solve(solver="clarabel")
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(loss)).solve(), rel=1e-6)
    assert blocks[-1].live[0].solution().space.A.nnz <= 2 * (rows.nnz + 300)


def test_a_bound_next_to_the_answer_does_not_hide_its_coordinate():
    x, a = cp.Variable(2000), np.random.default_rng(5).standard_normal(2000)
    agent = cadmm.Agent(cp.sum_squares(x - a), [x >= 0, x <= 1])
    result = cadmm.Problem(x, [agent]).solve(solver="clarabel", max_iter=35)
    assert result.status == "converged"
    assert result.x == pytest.approx(a.clip(0, 1), abs=1e-4)
