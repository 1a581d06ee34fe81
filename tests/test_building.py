"""Limits act while subproblems are built, and no step before the loop is too large for them."""

import signal
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from graphs import network
from test_command import command  # noqa: F401
from test_mpi import MPIEXEC, reports

import cadmm_cvx as cadmm
from cadmm_cvx.algorithms.general import edge_prices as prices
from cadmm_cvx.common import clock, communicator
from cadmm_cvx.linalg import elimination
from cadmm_cvx.local.compiled import Compiled
from cadmm_cvx.local.subproblem import Subproblem

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
TARGETS = np.arange(1.0, 6.0)


def interrupt_in(patch, step):
    """Press Ctrl-C while the second agent's `step` is made. Returns the list of those made."""
    made, make = [], step.__init__

    def pressed(self, *arguments, **options):
        made.append(make(self, *arguments, **options))
        if len(made) == 2:
            signal.raise_signal(signal.SIGINT)

    patch.setattr(clock, "GRACE", 0.0)
    patch.setattr(step, "__init__", pressed)
    return made


def plain():
    return cadmm.Problem(x := cp.Variable(), cp.abs(x - TARGETS)), 2.0, 7.0


def curved():
    return cadmm.Problem(x := cp.Variable(), cp.square(cp.exp(x) - TARGETS)), 0.0, 30.0


def private():
    x, own = cp.Variable(), [cp.Variable(value=1.0) for _ in TARGETS]
    agents = [cp.abs(x - t) + cp.norm(cp.hstack([x, w])) for t, w in zip(TARGETS, own, strict=True)]
    return cadmm.Problem(x, agents), 0.0, 20.0


def coupled():
    p = cp.Variable(5)
    return cadmm.Problem(None, cp.abs(p - TARGETS), coupling=[cp.sum(p) <= 9]), np.ones(5), 10.0


@pytest.mark.parametrize("build", [plain, curved, private, coupled])
@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
@pytest.mark.parametrize(("step", "graph"), [(Subproblem, None), (Compiled, network("ring", 5))])
def test_ctrl_c_ends_the_building_and_gives_the_start(build, method, step, graph, monkeypatch):
    (problem, x0, value), made = build(), interrupt_in(monkeypatch, step)
    start = {"x0": x0, "warm_start": build is private}
    result = problem.solve(method=method, solver="scs", network=graph, **start)
    assert (result.status, result.iterations, len(made)) == ("interrupted", 0, 2)
    assert result.value == pytest.approx(value) and result.x == pytest.approx(x0)


def test_an_infeasible_start_has_no_value_and_the_next_solve_builds_the_rest(monkeypatch):
    problem, made = coupled()[0], interrupt_in(monkeypatch, Subproblem)
    assert problem.solve(solver="clarabel", x0=TARGETS).value == np.inf
    assert problem.solve(solver="clarabel").value == pytest.approx(6) and len(made) == 5


@pytest.mark.parametrize("build", [plain, curved, coupled])
@pytest.mark.parametrize("graph", [None, network("ring", 5)])
def test_a_run_that_is_not_built_in_time_leaves_its_checkpoint(build, graph, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    options = {"solver": "clarabel", "checkpoint": path, "network": graph, "tol": 0}
    first, saved = build()[0].solve(max_iter=3, **options), path.read_bytes()
    monkeypatch.setattr(clock, "GRACE", 0.0)
    again = build()[0].solve(time_limit=1e-9, **options)
    assert (again.status, again.value, path.read_bytes()) == ("time_limit", first.value, saved)
    assert again.history.equals(first.history) and again.x == pytest.approx(first.x)
    assert again.price_history.equals(first.price_history)


def test_the_command_goes_on_after_a_limit_that_came_before_any_save(command, monkeypatch):  # noqa: F811
    monkeypatch.setattr(clock, "GRACE", 0.0)
    monkeypatch.setattr("cadmm_cvx.plots.style.save", lambda *_: None)
    line = "solve median.py --solver clarabel --checkpoint run.npz --out fit"
    assert command(f"{line} --time-limit 1e-9")[0] == 1 and not Path("run.npz").exists()
    assert command(line)[0] == 0


def chain(count):
    """Neighbours may differ by 0.1 at most. Returns the problem, and the same for cvxpy."""
    p, targets = cp.Variable(count), np.cos(np.arange(count))
    cost, ties = cp.square(p - targets), [p[1:] - p[:-1] <= 0.1, cp.sum(p) == 1]
    return cadmm.Problem(None, cost, coupling=ties), cp.Problem(cp.Minimize(cp.sum(cost)), ties)


def test_a_ring_with_a_resource_for_each_link_needs_no_large_dense_system(monkeypatch):
    (problem, central), sizes, factorise = chain(600), [], elimination.cholesky
    monkeypatch.setattr(elimination, "cholesky", lambda H: sizes.append(len(H)) or factorise(H))
    result = problem.solve(network=network("ring", 600))
    assert result.status == "converged" and max(sizes) < 10
    assert result.value == pytest.approx(central.solve(solver="CLARABEL"), rel=1e-6)
    np.testing.assert_allclose(result.prices[0], central.constraints[0].dual_value, atol=1e-3)


def test_the_agents_send_as_much_whichever_uses_are_open(monkeypatch):
    monkeypatch.setattr("cadmm_cvx.linalg.systems.REFINEMENTS", 1)  # rounding decides on more
    dense = chain(12)[0].solve(network=network("ring", 12))
    monkeypatch.setattr(communicator, "FEW_USES", 0)
    sparse = chain(12)[0].solve(network=network("ring", 12))
    counts = ["rounds", "numbers_sent"]
    assert sparse.history[counts].equals(dense.history[counts])
    assert sparse.x == pytest.approx(dense.x)


def test_the_edge_form_factorises_only_the_prices_that_a_node_has_terms_for(monkeypatch):
    sizes, factorise = [], prices.factorized
    monkeypatch.setattr(prices, "factorized", lambda H: sizes.append(H.shape[0]) or factorise(H))
    chain(50)[0].solve(method="admm", network=network("ring", 50), max_rounds=1)
    assert max(sizes) < 5 * 50


@pytest.mark.skipif(not MPIEXEC, reason="needs the mpich wheel")
def test_ranks_end_together_and_share_a_ring(tmp_path):
    found = reports("", 2, tmp_path, "mpi_building_job.py")
    assert found["cut"] == ["interrupted", "rank 1", pytest.approx(7)]
    assert not list(tmp_path.glob("run.npz*"))
    assert found["ring"] == ["converged", pytest.approx(chain(250)[1].solve(), rel=1e-6)]
