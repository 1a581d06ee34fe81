"""Solving again and again: changed parameters, what a warm start keeps, and a budget of rounds."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from allocations import generators
from graphs import METHODS, lasso, network, phase
from neighbourly import chain
from reference import centralised

import cadmm_cvx as cadmm
from cadmm_cvx.local import routes
from cadmm_cvx.local.compiled import Compiled
from cadmm_cvx.split.model import Model
from experiments.benchmarks import census
from problems.platoon import Platoon

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def calls(monkeypatch, owner, name):
    """The arguments of each call from now on."""
    seen, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: seen.append(a) or original(*a, **k))
    return seen


def central(platoon, steps):
    whole = sum(platoon.agents[1:], platoon.agents[0])
    return platoon.drive(lambda: whole.solve(solver="CLARABEL"), steps)


def test_a_platoon_has_the_central_inputs_and_is_read_only_twice(monkeypatch):
    platoon, results, expected = Platoon(), [], central(Platoon(), 25)[2]
    platoon.drive(lambda: platoon.problem.solve(warm_start=True), 2)
    read, settled = calls(monkeypatch, Model, "_group"), calls(monkeypatch, routes, "settle")
    inputs = platoon.drive(lambda: results.append(platoon.problem.solve(warm_start=True)), 25)[2]
    np.testing.assert_allclose(inputs, expected, atol=1e-4)
    assert not read and not settled and {result.status for result in results} == {"converged"}
    assert np.median([result.iterations for result in results]) == 1


def test_a_path_reads_and_compiles_only_the_regulariser_again(monkeypatch):
    rng, x, lam = np.random.default_rng(0), cp.Variable(3), cp.Parameter(nonneg=True, value=1.0)
    agents = [cp.norm(rng.standard_normal((4, 3)) @ x - 1, 3) for _ in range(3)]
    expected = {weight: centralised(sum(agents) + weight * cp.norm1(x)) for weight in (0.5, 0.3)}
    problem, lam.value = cadmm.Problem(x, agents, regularizer=lam * cp.norm1(x)), 0.7
    problem.solve(solver="clarabel")
    read, compiled = calls(monkeypatch, Model, "_group"), calls(monkeypatch, Compiled, "__init__")
    for lam.value, value in expected.items():
        found = problem.solve(solver="clarabel", warm_start=True).value
        assert found == pytest.approx(value, rel=1e-6)
    assert [member.label for _, member, *_ in read] == ["regularizer"] * 2 and not compiled


@pytest.mark.parametrize("warm", [False, True])
def test_a_change_of_sign_or_curvature_is_noticed(warm):
    x, bend, shift = cp.Variable(bounds=[-1, 2]), cp.Parameter(value=1.0), cp.Parameter(value=0.5)
    problem = cadmm.Problem(x, [bend * cp.square(x - shift), cp.square(cp.abs(x) + shift) / 10])
    grid = np.linspace(-1, 2, 30_001)
    for bend.value, shift.value in [(1, 0.5), (1, 0.6), (1, -0.7), (-1, -0.7), (-1, -2), (2, -2)]:
        values = bend.value * (grid - shift.value) ** 2 + (np.abs(grid) + shift.value) ** 2 / 10
        result = problem.solve(warm_start=warm, x0=1.5 if bend.value < 0 else None)
        assert result.value == pytest.approx(values.min(), abs=1e-6)
        assert (problem.alpha[0] > 0) == (bend.value < 0)


def test_an_added_parameter_may_become_no_bound_or_a_conflict_or_bad_data():
    x, high = cp.Variable(2), cp.Parameter(2, value=[1.0, 1.0])
    problem = cadmm.Problem(x, cp.square(x - 3), constraints=[x >= 0, 0.01 * x <= high / 100])
    for high.value in ([2, 1], [0, 1], [np.inf, 2], [1e30, 0.5], [1, 2], [2.5, 2]):
        expected = np.minimum(high.value, 3)
        np.testing.assert_allclose(problem.solve(warm_start=True).x, expected, atol=1e-6)
    high.value = [-1, 1]
    assert problem.solve(warm_start=True).status == "infeasible"
    high.value = [-np.inf, 1]
    with pytest.raises(cadmm.ModelError, match="not finite"):
        problem.solve()


def test_a_cold_solve_and_a_checkpoint_are_those_of_a_fresh_declaration(tmp_path):
    platoon, file = Platoon(cars=3, horizon=5), tmp_path / "run.npz"
    platoon.drive(lambda: platoon.problem.solve(warm_start=True), 4)
    fresh = copy.deepcopy(platoon.problem)
    ours, theirs = (problem.solve().history.objective for problem in (platoon.problem, fresh))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    platoon.problem.solve(checkpoint=file, max_iter=2)
    assert fresh.solve(checkpoint=file).status == "converged"


def test_units_from_a_poor_fit_do_not_certify_a_good_one():
    rng, x = np.random.default_rng(0), cp.Variable(2)
    A = np.column_stack([np.ones(20), rng.standard_normal(20)])
    times = 1.7e9 + A @ [0, 5] + rng.standard_normal(20)
    b = cp.Parameter(20, value=times * (1 + 0.01 * rng.standard_normal(20)))
    problem = cadmm.Problem(x, cp.square(A @ x - b))
    problem.solve()
    b.value = times
    least = np.linalg.lstsq(A, times - 1.7e9)[1][0]
    assert problem.solve(warm_start=True).value == pytest.approx(least, rel=1e-6)


PROBLEMS = {
    "phase": lambda: phase(6)[0],
    "lasso": lambda: lasso(6)[0],
    "coupled": lambda: generators().problem(),
    "chain": lambda: chain().problem(),
}


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_an_unchanged_problem_takes_one_sum(name, method):
    problem, options = PROBLEMS[name](), {"method": method, "network": network("path", 6)}
    cold, warm = problem.solve(**options), problem.solve(warm_start=True, **options)
    assert (warm.status, warm.value, warm.rounds) == ("converged", cold.value, 2 * 3)
    assert np.array_equal(warm.local, cold.local, equal_nan=True) and warm.prices == cold.prices
    assert problem.solve(warm_start=True, tol=1e-8, **options).rounds > warm.rounds
    assert problem.solve(warm_start=True, max_rounds=5, **options).status == "max_iter"


def test_a_value_that_was_set_is_no_unchanged_start():
    x, options = cp.Variable(), {"network": network("path", 2), "warm_start": True}
    problem = cadmm.Problem(x, [cp.abs(x**2 - 1)] * 2)
    for x.value in (0.8, -0.8):
        side = np.sign(x.value)
        assert problem.solve(**options).x == pytest.approx(side)


@pytest.mark.parametrize(("method", "share"), [("auto", 0.25), ("cadmm-prox", 0.6)])
def test_a_warm_step_on_a_network_takes_a_share_of_the_cold_rounds(method, share):
    platoon, rounds = Platoon(), []
    options = {"method": method, "network": cadmm.Network(platoon.graph), "warm_start": True}
    platoon.drive(lambda: rounds.append(platoon.problem.solve(**options).rounds), 7)
    assert rounds[-1] < share * rounds[0]


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("first", [150, None])
def test_a_platoon_with_150_rounds_a_step_costs_what_the_central_controller_does(method, first):
    platoon, limits = Platoon(), iter([first] + [150] * 5)
    options = {"method": method, "network": cadmm.Network(platoon.graph), "warm_start": True}

    def solve():
        result = platoon.problem.solve(max_rounds=(limit := next(limits)), **options)
        assert result.rounds <= (limit or np.inf)

    assert platoon.drive(solve, 6)[0] == pytest.approx(central(Platoon(), 6)[0], rel=0.005)


def carts(terminal):
    """Four of them, with the central answer. Costs on the last places alone are ill-conditioned."""
    x, u = cp.Variable((4, 13)), cp.Variable((4, 12), bounds=[-1, 1])
    gaps = [(x[i] - x[i - 1] - 1 if i else x[0])[-1 if terminal else slice(None)] for i in range(4)]
    costs = [
        (300 if terminal else 1) * cp.sum_squares(gaps[i]) + cp.sum_squares(u[i]) for i in range(4)
    ]
    rules = [[x[i, 0] == 3 - 2 * i, cp.diff(x[i]) == u[i]] for i in range(4)]
    cp.Problem(cp.Minimize(sum(costs)), sum(rules, [])).solve("CLARABEL")
    answer, x.value, u.value = u.value, None, None
    return cadmm.Problem(None, list(map(cadmm.Agent, costs, rules))), u, answer


@pytest.mark.parametrize(("terminal", "limit", "solves"), [(True, 150, 2), (False, 3, 40)])
def test_solves_that_are_cut_short_add_up_to_the_answer(terminal, limit, solves):
    problem, u, answer = carts(terminal)
    for _ in range(solves):
        problem.solve(network=network("path", 4), max_rounds=limit, warm_start=True)
    np.testing.assert_allclose(u.value, answer, atol=0.02)


def test_the_tree_and_the_units_are_finished_in_later_solves_and_not_sooner():
    options = {"network": network("path", 6), "warm_start": True}
    cold, problem = PROBLEMS["lasso"]().solve(**options), PROBLEMS["lasso"]()
    limit, first = int(cold.history.rounds[0]) // 2, cold.history.rounds[0]
    results = [problem.solve(max_rounds=limit, **options) for _ in range(4)]
    iterated = [len(result.history) > 1 for result in results]
    assert limit * (1 + iterated.index(True)) >= first
    assert results[-1].status == "converged" and results[-1].value == pytest.approx(cold.value)


def test_values_that_have_not_moved_are_said_to_be_the_old_ones():
    p, demand = cp.Variable(4, nonneg=True), cp.Parameter(value=8.0)
    problem = cadmm.Problem(None, p**2, coupling=[cp.sum(p) == demand])
    options = {"network": network("path", 4), "warm_start": True}
    problem.solve(**options)
    demand.value = 9.0
    assert "those of the warm start" in problem.solve(max_rounds=5, **options).message
    assert "warm start" not in carts(False)[0].solve(max_rounds=20, **options).message


def test_the_papers_method_drops_kept_units_that_slow_it_down():
    x, w, targets = cp.Variable(4), cp.Parameter(4, value=np.ones(4)), np.array([1, 2, 4, 3])
    scaled = cp.multiply(w, x)
    problem = cadmm.Problem(None, (scaled - targets) ** 2 + (scaled - scaled[[0, 0, 1, 2]]) ** 2)
    value = problem.solve(method="cadmm-prox").value
    w.value = np.array([1, 1, 1e-3, 1e-3])
    result = problem.solve(method="cadmm-prox", warm_start=True, max_iter=1000)
    assert result.status == "converged" and result.value == pytest.approx(value)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [0, 3, 20])
def test_a_cut_warm_start_keeps_its_values(method, limit):
    p, demand = cp.Variable(4, nonneg=True), cp.Parameter(value=8.0)
    problem = cadmm.Problem(None, p**2, coupling=[cp.sum(p) == demand])
    options = {"method": method, "network": network("path", 4)}
    problem.solve(**options)
    demand.value = 8.1
    result = problem.solve(warm_start=True, max_rounds=limit, **options)
    np.testing.assert_allclose([p.value, result.local[:, 0]], 2, atol=0.03)


@pytest.mark.parametrize("kind", ["basic", "coupled", "neighbours"])
def test_a_share_of_the_census_is_true_after_changes(kind):
    options = census.OTHER_SETTINGS["changed, warm"]
    rows = [census.trial(seed, **options) for seed in census.seeds(kind, 12)]
    assert [row for row in rows if row["verdict"] != "true"] == []
