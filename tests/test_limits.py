"""The time limit and Ctrl-C reach into the solvers. experiments/benchmarks times how soon."""

import ctypes
import os
import signal
import sys
import threading

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.common import clock

SOLVERS = ["auto", "scs", "ecos", "clarabel"]
pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


@pytest.fixture(scope="module")
def problem():
    rng, x = np.random.default_rng(0), cp.Variable(10)
    A, b = rng.standard_normal((3, 40, 10)), rng.standard_normal((3, 40))
    return cadmm.Problem(x, [cp.norm1(F @ x - y) for F, y in zip(A, b, strict=True)])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seconds", [1e-9, 0.1])
def test_a_run_that_would_never_end_ends_at_its_time_limit(problem, solver, seconds):
    result = problem.solve(solver=solver, tol=0, max_iter=10**9, time_limit=seconds)
    assert result.status == "time_limit"
    assert result.value == pytest.approx(problem.value(result.x))


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_time_that_runs_out_while_compiling_gives_the_start(method, monkeypatch):
    monkeypatch.setattr(clock, "GRACE", 0.0)
    x = cp.Variable()
    problem = cadmm.Problem(x, cp.abs(x - np.arange(3)))
    result = problem.solve(method=method, solver="scs", x0=2.0, time_limit=1e-9)
    assert (result.status, result.iterations, result.x, result.value) == ("time_limit", 0, 2, 3)
    assert problem.solve(method=method, solver="scs").status == "converged"


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_ctrl_c_is_lost_and_the_old_handler_returns(problem, solver):
    before = signal.getsignal(signal.SIGINT)
    for delay in np.random.default_rng(0).uniform(0, 0.02, 15):
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        result = problem.solve(
            solver=solver,
            tol=0,
            max_iter=10**9,
            time_limit=20,
            callback=lambda row, timer=timer: row["t"] == 1 and timer.start(),
        )
        assert result.status == "interrupted"
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.skipif(os.name != "posix", reason="calls the C library")
@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_ctrl_c_is_heard_after_a_solver_has_kept_the_signal(monkeypatch, platform):
    """ECOS does so when its multipliers leave the cone."""
    if platform == "linux" != sys.platform:
        pytest.skip("needs sigtimedwait")
    monkeypatch.setattr(sys, "platform", platform)
    limits, ignore = clock.Clock(), ctypes.c_void_p(int(signal.SIG_IGN))
    with limits.listening(terminate=False, patient=True):
        limits.guarded(lambda: ctypes.CDLL(None).signal(int(signal.SIGINT), ignore))
        signal.raise_signal(signal.SIGINT)
    assert limits.reason() == "interrupted"
