"""Algorithm 1 and its baseline, against a numpy version written from the paper."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest
from reference import algorithm_1, centralised, measurements

import cadmm_cvx as cadmm

A, B, TRUTH = measurements(0)
X0 = np.random.default_rng(1).standard_normal(5)
GAMMA = 3 * (A * A).sum(axis=1).max()


def retrieval(A=A, b=B):
    x = cp.Variable(A.shape[1])
    return cadmm.Problem(x, cp.abs(cp.square(A @ x) - b), symmetry="sign")


@pytest.mark.parametrize("solver", ["scs", "ecos", "clarabel", "auto"])
@pytest.mark.parametrize("method", ["cadmm-prox", "admm"])
def test_errors_follow_the_paper_for_300_iterations(method, solver):
    if solver == "ecos":
        pytest.importorskip("ecos")
    with pytest.warns(cadmm.ConvergenceWarning, match="max_iter"):
        result = retrieval().solve(
            method=method, solver=solver, rho=1000, x0=X0, truth=TRUTH, tol=0, max_iter=300
        )
    expected = algorithm_1(A, B, X0, TRUTH, GAMMA * (method != "admm"), 1000, 300)
    np.testing.assert_allclose(result.history[["eps1", "eps2"]], expected[:, :2], atol=1e-5)
    assert result.history.accepted.tolist() == expected[:, 2].astype(bool).tolist()
    assert result.history.t.tolist() == list(range(1, 301))


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_lemma_2_holds_on_every_outer_row(solver):
    problem = retrieval(A[:20], B[:20])
    result = problem.solve(method="cadmm-prox", solver=solver, gamma=GAMMA, rho=200, x0=X0)
    assert result.status == "converged"
    merits = np.append(problem.value(X0), result.outer.merit)
    assert (merits[1:] <= merits[:-1] - GAMMA * 20 / 2 * result.outer.step**2 + 1e-12).all()
    assert (np.diff(merits) < 0).all()
    assert result.outer.k.tolist() == list(range(1, len(result.outer) + 1))


@pytest.mark.parametrize("solver", ["auto", "scs", "clarabel"])
@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "admm"])
def test_small_convex_problems(method, solver):
    x = cp.Variable()
    options = {"method": method, "solver": solver, "x0": 0.0}
    result = cadmm.Problem(x, [3 * cp.abs(x - 0.5), cp.abs(x + 0.5)]).solve(**options)
    assert (result.status, result.x) == ("converged", pytest.approx(0.5, abs=1e-6))
    assert x.value == result.x
    result = cadmm.Problem(x, [cp.abs(x)]).solve(**options)
    assert (result.status, result.iterations) == ("converged", 1)


@pytest.mark.parametrize("solver", ["auto", "scs", "ecos", "clarabel"])
@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "admm"])
def test_convex_agents_match_a_centralised_solve(method, solver):
    if solver == "ecos":
        pytest.importorskip("ecos")
    x = cp.Variable(5)
    residuals = [A[k::4] @ x - B[k::4] for k in range(4)]
    agents = [f(r) for f, r in zip((cp.sum_squares, cp.norm1, cp.norm), residuals, strict=False)]
    agents.append(cp.sum(cp.huber(residuals[3])))
    value, best = centralised(sum(agents)), x.value
    result = cadmm.Problem(x, agents).solve(method=method, solver=solver)
    assert result.status == "converged"
    assert result.value == pytest.approx(value, rel=1e-7)
    np.testing.assert_allclose(result.x, best, atol=2e-5)


@pytest.mark.parametrize("solver", ["auto", "scs", "clarabel"])
def test_the_papers_method_ends_at_a_stationary_start_and_says_so(solver):
    result = retrieval().solve(method="cadmm-prox", solver=solver, x0=np.zeros(5))
    assert result.iterations == 1
    assert "saddle" in result.message


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("method", ["cadmm-prox", "admm"])
def test_the_default_rho_suits_an_answer_far_from_the_start(method, solver):
    x = cp.Variable()
    problem = cadmm.Problem(x, cp.abs(x - np.array([1e7, 2e7, 3e7])))
    assert problem.solve(method=method, solver=solver, max_iter=500).x == pytest.approx(2e7)


def test_a_refused_certificate_leaves_no_mark_on_the_logged_residuals():
    options = {"method": "cadmm-prox", "rho": 300, "x0": X0}
    columns = ["primal_residual", "dual_residual"]
    asked = retrieval().solve(tol=1e-7, **options).history[columns]
    assert (asked[:-1].max(axis=1) <= 1e-7).any()
    with pytest.warns(cadmm.ConvergenceWarning, match="max_iter"):
        never = retrieval().solve(tol=0, max_iter=len(asked), **options).history[columns]
    np.testing.assert_array_equal(asked, never)


def test_the_papers_stop_is_not_convergence():
    with pytest.warns(cadmm.ConvergenceWarning, match="not stationary"):
        result = retrieval().solve(method="cadmm-prox", rho=1e5, x0=X0, eps=1e-3)
    assert result.status == "small_step"


@pytest.mark.parametrize("rho", [1e9, 1e14, 1e25])
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_huge_rho_cannot_fake_convergence(rho, solver):
    with pytest.warns(cadmm.ConvergenceWarning):
        result = retrieval().solve(method="cadmm-prox", solver=solver, rho=rho, x0=X0, max_iter=20)
    assert result.status != "converged"


def test_subproblems_are_dpp_and_compiled_once(monkeypatch):
    problem, compiled = retrieval(A[:6], B[:6]), []
    original = cp.Problem.get_problem_data
    monkeypatch.setattr(
        cp.Problem,
        "get_problem_data",
        lambda p, *a, **k: compiled.append(p) or original(p, *a, **k),
    )
    for rho in (100, 200):
        with pytest.warns(cadmm.ConvergenceWarning):
            problem.solve(method="cadmm-prox", solver="scs", rho=rho, max_iter=10)
    assert compiled == [problem.subproblem(i) for i in range(6)]
    assert all(sub.is_dcp(dpp=True) and sub.parameters() for sub in compiled)


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "interrupt", [raise_interrupt, lambda: os.kill(os.getpid(), signal.SIGINT)]
)
def test_ctrl_c_returns_what_was_computed(interrupt):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(cadmm.ConvergenceWarning):
        result = retrieval().solve(
            method="cadmm-prox", callback=lambda r: r["t"] == 7 and interrupt()
        )
    assert result.status == "interrupted"
    assert len(result.history) in (7, 8)
    assert result.value == result.history.merit.iloc[-1]
    assert signal.getsignal(signal.SIGINT) is handler


def test_time_limit_ends_a_run_that_nothing_else_would():
    with pytest.warns(cadmm.ConvergenceWarning, match="time_limit"):
        assert retrieval().solve(tol=0, max_iter=10**9, time_limit=0.05).status == "time_limit"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "cadmm-prox", "gamma": 1.0}, rf"gamma=1 .* agent {(A * A).sum(1).argmax()} "),
        ({"method": "admm", "rho": 1.0}, "rho=1 must exceed"),
        ({"rho": 0}, "rho must be"),
        ({"rho": float("nan")}, "rho must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"max_iters": 5}, "Did you mean 'max_iter'"),
        ({"solver": "mosek"}, "unknown solver 'mosek'"),
        ({"method": "cadmm_prox"}, "Did you mean 'cadmm-prox'"),
        ({"x0": np.zeros(4)}, r"x0 has shape \(4,\)"),
        ({"truth": np.full(5, np.nan)}, "truth must hold finite"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(cadmm.ModelError, match=words):
        retrieval().solve(**options)


def test_a_subproblem_prints_as_its_formula_and_a_problem_as_its_parts():
    x, w, b = cp.Variable(3, name="x"), cp.Variable(2), cp.Parameter()
    agents = [cp.abs(cp.square(x[0] + x[1]) - b), cadmm.Agent(cp.norm1(w), [w == x[:2]])]
    problem = cadmm.Problem(x, agents, regularizer=cp.norm1(x))
    assert repr(problem) == (
        "<Problem: 2 agents; shared x of shape (3,); a regularizer; 2 private unknowns; "
        "1 constraint; 1 parameter>"
    )
    b.value = 1.0
    lines = str(problem.subproblem(0)).splitlines()
    assert lines[0] == "minimise    step·(g + ½uᵀ(αI − Q)u) + ½‖u‖² + qᵀu"
    assert lines[-1] == "parameters  step = 1/(μ − α),  q = −step·μ·v"
    assert "α = 4" in lines[2] and "subject to" in str(problem.subproblem(1))
