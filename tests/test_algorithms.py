"""Algorithms of one's own: what they are given, where they run, and what they are told."""

import importlib.util
import pickle
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from graphs import lasso, network, phase, regression
from own_algorithms import Momentum, ProxGradient, Splitting, Tracking
from reference import centralised

import cadmm_cvx as cadmm

HERE = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def least_squares(count=8):
    (A, b), x = regression(count), cp.Variable(3)
    return cadmm.Problem(x, cp.square(A @ x - b)), np.linalg.lstsq(A, b)[0]


def looked_at(problem, look, **options):
    """What `look(agents, net)` returns inside an algorithm."""
    seen = []

    class Probe(Splitting):
        def init(self, agents, net, x0):
            seen.append(look(agents, net))
            return super().init(agents, net, x0)

    problem.solve(method=Probe(1e3), max_iter=1, **options)
    return seen[0]


def mixed_agents():
    """Unlike agents in turn, so that their groups are not in the declared order."""
    rng, x = np.random.default_rng(0), cp.Variable(3)
    A, b = rng.standard_normal((7, 2, 3)) * [1, 10, 0.1], rng.standard_normal((7, 2))
    losses = [cp.norm1, cp.sum_squares, cp.log_sum_exp, lambda e: cp.sum(cp.huber(e, 0.5))]
    return x, [losses[i % 4](A[i] @ x - b[i]) for i in range(7)], rng.standard_normal((7, 3))


@pytest.mark.parametrize("solver", ["auto", "scs", "clarabel"])
def test_agents_answer_for_their_own_rows(solver):
    x, costs, X = mixed_agents()
    mu = np.arange(1.0, 8.0)
    values, slopes, proxes, count = looked_at(
        cadmm.Problem(x, costs),
        lambda a, _: (a.value(X), a.subgradient(X), a.prox(X, mu), a.count),
        solver=solver,
    )
    assert count == 7
    for i, cost in enumerate(costs):
        x.value = X[i]
        assert values[i] == pytest.approx(cost.value)
        np.testing.assert_allclose(slopes[i], cost.grad[x].toarray().ravel(), atol=1e-9)
        centralised(cost + mu[i] / 2 * cp.sum_squares(x - X[i]))
        np.testing.assert_allclose(proxes[i], x.value, atol=2e-4)


def test_private_variables_are_at_their_best():
    x, w, X = cp.Variable(2), cp.Variable(2), np.array([[3.0, 0.2], [1.0, 1.0]])
    problem = cadmm.Problem(x, [cp.sum_squares(x - w) + 2 * cp.norm1(w), cp.sum_squares(x)])
    values, slopes = looked_at(problem, lambda a, _: (a.value(X), a.subgradient(X)))
    np.testing.assert_allclose(values, [5 + 0.04, 2], atol=1e-6)  # the first is Huber's loss
    np.testing.assert_allclose(slopes, [[2, 0.4], [2, 2]], atol=1e-5)


def test_the_regulariser_holds_the_shared_constraints():
    v, own = np.array([5.0, -5.0, 0.5]), lambda a, _: a.regularizer
    regularizer = looked_at(lasso(8)[0], own)  # 2‖x‖₁, with x ≥ −0.5
    np.testing.assert_allclose(regularizer.prox(v, 2.0), [4.0, -0.5, 0.0], atol=1e-12)
    assert (regularizer.value(np.abs(v)), regularizer.value(v)) == (21.0, np.inf)
    none = looked_at(least_squares()[0], own)
    assert not none and none.value(v) == 0 and (none.prox(v, 1.0) == v).all()


def test_mix_has_metropolis_weights_and_keeps_the_weight_of_a_lost_message():
    graph, eye = nx.star_graph(4), np.eye(8)
    graph.add_edges_from([(4, 5), (5, 6), (6, 7)])
    W = np.zeros((8, 8))
    for i, j in graph.edges:
        W[i, j] = W[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))

    def weights(**options):
        return looked_at(least_squares()[0], lambda _, net: net.mix(eye), **options)

    np.testing.assert_allclose(weights(network=cadmm.Network(graph)), W + np.diag(1 - W.sum(1)))
    lossy = weights(network=cadmm.Network(graph, loss=0.4))
    arrived = (lossy > 0) & (eye == 0)
    assert 0 < arrived.sum() < 14 and np.allclose(lossy[arrived], W[arrived])
    np.testing.assert_allclose(lossy.sum(axis=1), 1)
    np.testing.assert_allclose(weights(), 1 / 8)


def test_tracking_follows_its_recursion_and_pays_for_its_own_messages_alone():
    (A, b), (problem, best) = regression(8), least_squares()
    result = problem.solve(
        method=Tracking(0.02),
        network=network("ring", 8),
        x0=np.zeros(3),
        truth=best,
        iterates=True,
        metrics={"size": np.linalg.norm},
    )
    W = sum(np.roll(np.eye(8), k, axis=1) for k in (-1, 0, 1)) / 3
    X, history = np.zeros((8, 3)), result.history
    G = D = -2 * A * b[:, None]
    for t in range(20):
        X = W @ X - 0.02 * D
        G, last = 2 * A * ((A * X).sum(axis=1) - b)[:, None], G
        D = W @ D + G - last
        np.testing.assert_allclose(result.iterates[t], X.mean(axis=0), atol=1e-12)
        assert history.eps1[t] == pytest.approx(np.abs(X.mean(axis=0) - best).max())
        assert history.eps2[t] == pytest.approx(np.abs(X - best).max(axis=1).mean())
    assert result.status == "converged" and np.allclose(result.x, best, atol=1e-5)
    assert (history.rounds == 2 * history.t).all()
    assert (history.numbers_sent == 2 * 16 * 3 * history.t).all()
    np.testing.assert_allclose(history["size"], np.linalg.norm(result.iterates, axis=1))
    assert (set(history.phase), result.settings) == ({"Tracking"}, {"step_size": 0.02})


@pytest.mark.parametrize("links", [None, network("ring", 8, loss=0.3, delay=1)])
@pytest.mark.parametrize(
    ("method", "solver"),
    [(ProxGradient(0.02), "auto"), (Splitting(2.0), "auto"), (Splitting(2.0), "clarabel")],
)
def test_a_lasso_is_certified(method, solver, links):
    problem, best = lasso(8)
    result = problem.solve(method=method, solver=solver, network=links, max_iter=3000)
    assert result.status == "converged" and np.allclose(result.x, best, atol=1e-4)


def test_a_method_that_rests_at_a_wrong_point_is_not_converged():
    class Averaged(Splitting):
        def step(self, agents, net, state):
            x = agents.prox(state["y"], self.rho)
            return {"x": x, "y": net.mean(x)}

    problem, best = least_squares()
    result = problem.solve(method=Averaged(0.5), max_iter=400)
    assert "rest at a point that is not certified" in result.message
    assert result.status == "max_iter" and not np.allclose(result.x, best, atol=1e-2)


@pytest.mark.parametrize("kind", [{"complex": True}, {"symmetric": True}, {"hermitian": True}])
@pytest.mark.parametrize("method", [Tracking(0.1), Splitting(), Momentum()])
def test_a_point_has_the_entries_of_a_result(kind, method):
    X, targets = cp.Variable((2, 2), **kind), np.random.default_rng(0).random((3, 2, 2, 2))
    targets = targets @ [1, 0 if "symmetric" in kind else 1j]
    targets = targets if "complex" in kind else targets + targets.conj().swapaxes(1, 2)
    result = cadmm.Problem(X, [cp.sum_squares(X - T) for T in targets]).solve(
        method=method, iterates=True
    )
    assert result.status == "converged" and np.allclose(result.x, targets.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(result.iterates[-1], result.x.ravel(), atol=1e-6)


@pytest.mark.parametrize("name", ["cadmm_prox", "admm"])
@pytest.mark.parametrize("solver", ["auto", "scs"])
def test_a_copy_of_the_papers_file_has_its_iterates(name, solver, tmp_path):
    shutil.copy(Path(cadmm.algorithms.__file__).with_name(f"{name}.py"), tmp_path / "mine.py")
    spec = importlib.util.spec_from_file_location("mine", tmp_path / "mine.py")
    spec.loader.exec_module(mine := importlib.util.module_from_spec(spec))
    copied, original = (
        phase()[0].solve(method=method, solver=solver, max_iter=30, iterates=True)
        for method in (getattr(mine, name.title().replace("_", ""))(), name.replace("_", "-"))
    )
    np.testing.assert_allclose(copied.iterates, original.iterates, atol=1e-9)
    assert copied.settings == original.settings
    assert (np.diff(copied.history.rounds) == np.diff(original.history.rounds)).all()


@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "admm", Momentum()])
def test_every_run_shows_its_iterates_and_costs_and_keeps_them_in_its_folder(method, tmp_path):
    problem, _ = phase(noise=1.0)
    result = problem.solve(method=method, iterates=True, metrics={"f": problem.value}, max_iter=25)
    history = result.history
    np.testing.assert_allclose(history["f"], history["objective"])
    assert (np.diff(history[["rounds", "numbers_sent"]], axis=0) > 0).all()
    assert result.settings["rho"] > 0
    result.to_csv(tmp_path)
    again = cadmm.read_result(tmp_path)
    assert (again.iterates == result.iterates).all() and again.settings == result.settings
    pd.testing.assert_frame_equal(again.history, history)


def test_the_default_names_its_phases():
    assert set(lasso(8)[0].solve().history["phase"]) == {"interior point"}
    phases = phase(noise=1.0)[0].solve().history["phase"]
    assert list(phases.unique()) == ["admm", "semismooth newton"]


def racers():
    lossy = {"network": network("ring", 8, loss=0.2), "max_iter": 40}
    yield least_squares()[0], {"method": Tracking(0.02)}
    yield least_squares()[0], {"method": Tracking(0.02)} | lossy
    yield phase(8)[0], {"method": Momentum(), "max_iter": 60}
    yield phase(8)[0], {"method": Momentum()} | lossy
    yield lasso(8)[0], {"method": ProxGradient(0.02)}
    yield lasso(8)[0], {"method": Momentum(rho=2.0), "max_iter": 60}


def same_runs(one, other):
    assert (one.status, one.iterations) == (other.status, other.iterations)
    np.testing.assert_allclose(one.iterates, other.iterates, atol=1e-9)
    assert (
        one.history[["rounds", "numbers_sent"]] == other.history[["rounds", "numbers_sent"]]
    ).all(axis=None)


@pytest.mark.parametrize(("problem", "options"), list(racers()))
def test_a_checkpoint_resumes_to_the_same_run(problem, options, tmp_path):
    options = options | {"iterates": True}
    for stop in (7, 19):
        problem.solve(checkpoint=tmp_path / "run.npz", **options | {"max_iter": stop})
    same_runs(problem.solve(checkpoint=tmp_path / "run.npz", **options), problem.solve(**options))


def test_a_checkpoint_refuses_other_settings(tmp_path):
    least_squares()[0].solve(method=Tracking(0.02), checkpoint=tmp_path / "run.npz", max_iter=3)
    with pytest.raises(cadmm.CheckpointError, match="settings"):
        least_squares()[0].solve(method=Tracking(0.03), checkpoint=tmp_path / "run.npz")


@pytest.mark.skipif(not MPIEXEC, reason="needs the mpich wheel")
def test_two_ranks_have_the_run_of_one(tmp_path):
    command = [MPIEXEC, "-launcher", "fork", "-n", "2", sys.executable, __file__]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()
    found = pickle.loads((tmp_path / "1.pickle").read_bytes())
    for (problem, options), result in zip(racers(), found, strict=True):
        same_runs(result, problem.solve(iterates=True, **options))


def test_limits_and_ctrl_c_end_it():
    def interrupt(record):
        if record["t"] == 4:
            raise KeyboardInterrupt

    def solve(**options):
        return least_squares()[0].solve(method=Tracking(1e-6), **options)

    assert solve(callback=interrupt).status == "interrupted"
    assert solve(time_limit=0.05, max_iter=10**8).status == "time_limit"
    assert solve(network=network("ring", 8), max_rounds=10).rounds == 10


@dataclass(frozen=True)
class Mistaken(Splitting):
    mistake: object = None

    def step(self, agents, net, state):
        return self.mistake(agents, net, state)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda a, n, s: None, "must return the state as a dict"),
        (lambda a, n, s: {"X": s["x"]}, 'lacks "x"'),
        (lambda a, n, s: {"x": s["y"]}, r'"x" must have the shape \(12, 2\)'),
        (lambda a, n, s: s | {"y": s["x"]}, '"y" is the agents\' common estimate'),
        (lambda a, n, s: s | {"note": "text"}, "arrays and numbers"),
        (lambda a, n, s: {"x": s["x"] * np.nan}, 'NaN in "x"'),
        (lambda a, n, s: a.prox(s["x"].T, 100.0), r"agents.prox needs .* got \(2, 12\)"),
        (lambda a, n, s: a.prox(s["x"], 1e-3), r"mu=0.001, and agent \d+ has alpha="),
        (lambda a, n, s: a.prox(s["x"], [1, 2]), "mu as one number, or one for each row"),
        (lambda a, n, s: n.mix(s["x"][:5]), "net needs a row for each"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises(cadmm.ModelError, match=words):
        phase()[0].solve(method=Mistaken(mistake=mistake))


def test_a_long_step_is_said_to_diverge():
    result = least_squares()[0].solve(method=Tracking(10.0))
    assert result.status == "solver_error" and "Tracking has diverged" in result.message


def test_a_problem_that_it_cannot_take_is_refused_before_any_iteration_is_logged():
    x, p = cp.Variable(2), cp.Variable(2)
    bounded = cadmm.Agent(cp.sum_squares(x), [x >= 1], name="north")
    for problem, method, words in [
        (lasso(8)[0], Tracking(), "Tracking cannot take this problem's regularizer and constr"),
        (cadmm.Problem(x, [bounded]), Tracking(), "constraints of agent 0 .north"),
        (cadmm.Problem(None, p**2, coupling=[cp.sum(p) == 1]), Splitting(), "coupled agents"),
        (cadmm.Problem(x, [cp.sum(cp.nlp.sin(x))]), Splitting(), "has no prox"),
        (lasso(8)[0], Tracking, "pass Tracking"),
        (lasso(8)[0], "mine.py:Tracking", "pass an instance"),
        (lasso(8)[0], cadmm.Algorithm(), "lacks the method init"),
    ]:
        with pytest.raises(cadmm.ModelError, match=words):
            problem.solve(method=method, callback=pytest.fail)


if __name__ == "__main__":
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    results = [
        problem.share(comm.rank, comm.size).solve(comm=comm, iterates=True, **options)
        for problem, options in racers()
    ]
    Path(f"{comm.rank}.pickle").write_bytes(pickle.dumps(results))
