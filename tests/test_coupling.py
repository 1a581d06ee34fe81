"""Agents with their own variables, against central solves and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from allocations import CONVEX, Declared, emissions, fleet, generators, valve_points, with_shared

import cadmm_cvx as cadmm
from cadmm_cvx.result import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def agrees(declared, **options):
    value, prices = declared.central()
    result = declared.problem().solve(**options)
    assert result.status == "converged", result.message
    assert result.value == pytest.approx(value, rel=1e-6)
    for price, constraint, expected in zip(result.prices, declared.coupling, prices, strict=True):
        assert price is constraint.dual_value or price == constraint.dual_value
        assert np.shape(price) == np.shape(expected)
        np.testing.assert_allclose(price, expected, rtol=1e-4, atol=1e-4)
    return result


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("options", [{}, {"solver": "clarabel"}, {"method": "cadmm-prox"}], ids=str)
def test_values_and_prices_are_those_of_a_central_solve(name, options):
    result = agrees(CONVEX[name](), **options)
    last = result.price_history.iloc[-1]
    np.testing.assert_allclose(last[2:], np.hstack(result.prices), atol=1e-3)
    assert last.t == result.iterations and last.imbalance < 1e-5


@pytest.mark.parametrize(
    "options", [{"method": "admm", "solver": "scs"}, {"method": "admm", "rho": 3}]
)
def test_the_baseline_and_other_solvers(options):
    agrees(generators(), **options)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, m, unit, weight = rng.integers(3, 400), rng.integers(1, 6), *10.0 ** rng.integers(-5, 6, 2)
    A, aim = rng.random((m, n)) * (rng.random((m, n)) < 0.6), rng.uniform(0, 1, n)

    def declared(unit, weight):
        x = cp.Variable(n, bounds=[0, unit])
        cost = weight * (cp.abs(x / unit - aim) + cp.square(x / unit - 1))
        return Declared(None, cost, [A @ x <= unit * (0.3 * A.sum(axis=1) + 0.01)])

    (value, (prices,)), result = declared(1, 1).central(), declared(unit, weight).problem().solve()
    assert result.value / weight == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(result.prices[0] * unit / weight, prices, atol=1e-4)


@pytest.mark.parametrize(
    ("cap", "least"),
    [
        (lambda x: cp.sum_squares(x) <= 1e6, -np.sqrt(30e6)),
        (lambda x: cp.sum_squares(x) <= 1e-8, -np.sqrt(30e-8)),
        (lambda x: cp.sum(cp.exp(x)) <= 1e-3, -np.arange(1, 5) @ np.log(1e-4 * np.arange(1, 5))),
    ],
)
def test_only_the_budget_says_how_large_the_variables_are(cap, least):
    x = cp.Variable(4)
    result = cadmm.Problem(None, cp.multiply(-np.arange(1, 5), x), coupling=[cap(x)]).solve()
    assert result.status == "converged" and result.iterations < 60
    assert result.value == pytest.approx(least, rel=1e-6)


def test_many_agents_do_not_jam_the_interior_point_steps():
    result = fleet(n=3000, slots=8).problem().solve()
    assert result.status == "converged" and result.iterations < 20


def test_a_list_of_agents_in_many_columns():
    x = [cp.Variable(nonneg=True) for _ in range(300)]
    agents = [cp.square(v - k % 3) for k, v in enumerate(x)]
    result = cadmm.Problem(None, agents, coupling=[cp.sum(x) == 100]).solve()
    np.testing.assert_allclose(result.x, np.tile([0, 0, 1], 100), atol=1e-4)
    assert result.prices[0] == pytest.approx(2, abs=1e-4)


def test_matrices_complex_variables_and_cones():
    X, z, w = cp.Variable((2, 2), PSD=True), cp.Variable(2, complex=True), cp.Variable(2)
    agents = [cp.sum_squares(X - 1), cp.sum_squares(z - 1j), cp.sum_squares(w - 3)]
    coupling = [cp.trace(X) + cp.sum(z) == 1 - 1j, cp.SOC(X[0, 0] + 1, w)]
    declared = Declared(None, agents, coupling)
    value, (balance, cone) = declared.central()
    result = declared.problem().solve()
    assert result.value == pytest.approx(value, rel=1e-6)
    assert result.prices[0] == pytest.approx(balance, abs=1e-4)
    np.testing.assert_allclose(np.ravel(result.prices[1][1]), np.ravel(cone[1]), atol=1e-3)


def test_a_row_of_a_matrix_in_each_agents_atom_and_domain():
    X, weights = cp.Variable((3, 2)), np.array([[1.0, 2], [3, 1], [2, 2]])
    cost = cp.log_sum_exp(X, axis=1) - cp.sum(cp.multiply(weights, cp.log(X)), axis=1)
    assert agrees(Declared(None, cost, [cp.sum(X, axis=0) <= 1])).allocation.agent.tolist() == [
        0,
        0,
        1,
        1,
        2,
        2,
    ]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("use", "cap"),
    [
        (lambda p: p**3, 1),
        (lambda p: -cp.entr(p), 0.2),
        (lambda p: cp.inv_pos(3.5 - p), 0.45),
        (lambda p: -cp.log(4 - p), -1),
        (cp.huber, 1),
    ],
)
def test_a_cap_on_many_smooth_terms_takes_few_iterations(use, cap):
    p, weights = cp.Variable(100, bounds=[0, 3]), np.random.default_rng(0).uniform(1, 2, 100)
    case = Declared(None, cp.multiply(weights, (p - 2) ** 2), [cp.sum(use(p)) <= 100 * cap])
    result, (value, prices) = case.problem().solve(), case.central()
    assert result.status == "converged" and result.iterations < 40
    assert result.value == pytest.approx(value, rel=1e-6)
    assert result.prices == pytest.approx(prices, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "cadmm-prox", "admm"])
def test_two_agents_keep_a_distance(method):
    a, b = cp.Variable(2), cp.Variable(2)
    agents, apart = [cp.sum_squares(a), cp.sum_squares(b - [0.2, 0])], cp.norm(a - b) >= 1
    result = cadmm.Problem(None, agents, coupling=[apart]).solve(method=method)
    np.testing.assert_allclose(result.x, [[-0.4, 0], [0.6, 0]], atol=1e-4)
    assert apart.dual_value == pytest.approx(0.8, abs=1e-4)


def test_the_papers_scheme_is_as_the_manual_states_it():
    """Quadratic agents on one inequality: each step by hand."""
    aim, a, rho, gamma = np.array([1.0, 2, 4]), np.array([1.0, 2, 2]), 3.0, 0.5
    x, seen = cp.Variable(3), []
    problem = cadmm.Problem(None, cp.square(x - aim), coupling=[a @ x <= 3])
    options = {"method": "cadmm-prox", "rho": rho, "gamma": gamma, "x0": np.zeros(3), "max_iter": 3}
    history = problem.solve(**options).history
    E = np.vstack([np.eye(3), a / 3])
    y, z, lam, merit = np.zeros(3), np.zeros(3), np.zeros(4), aim @ aim
    for _ in range(3):
        pull = gamma * E @ z + rho * E @ y - lam
        u = np.append((2 * aim + pull[:3]) / (2 + gamma + rho), min(pull[3] / (gamma + rho), 1))
        y = np.linalg.lstsq(E, u + lam / rho)[0]
        lam = lam + rho * (u - E @ y)
        seen.append(value := np.sum((y - aim) ** 2))
        if a @ y <= 3 and value + gamma / 2 * np.sum((E @ (y - z)) ** 2) < merit:
            z, merit = y, value
    np.testing.assert_allclose(history.objective, seen, rtol=1e-12)


def test_an_agents_subproblem_is_parameterised_and_has_its_own_variables_alone():
    subproblem = fleet().problem().subproblem(2)
    assert subproblem.is_dcp(dpp=True) and subproblem.parameters()
    assert sum(v.size for v in subproblem.variables()) == 4


@pytest.mark.parametrize("options", [{}, {"solver": "clarabel"}, {"method": "cadmm-prox"}], ids=str)
def test_a_budget_that_cannot_be_met_is_named(options):
    X = cp.Variable((40, 3), bounds=[0, 1], name="X")
    easy, hard = cp.sum(X) <= 500, (cp.sum(X, axis=0) >= [1, 41, 2]).set_label("hours")
    result = cadmm.Problem(None, cp.sum(X**2, axis=1), coupling=[easy, hard]).solve(**options)
    assert result.status == "infeasible" and result.prices == [None, None]
    assert "In conflict: hours[1] (sum(X, axis=0) >= [1, 41, 2]), agent" in result.message


def test_trade_without_a_limit_is_unbounded():
    x = cp.Variable(2, nonneg=True)
    problem = cadmm.Problem(None, cp.multiply([1, -2], x), coupling=[x[0] == x[1]])
    assert problem.solve().status == "unbounded"


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_the_errors_of_an_allocation(method):
    x, aim = cp.Variable(3), np.array([1.0, 2, 6])
    problem = cadmm.Problem(None, cp.square(x - aim), coupling=[cp.sum(x) == 6])
    last = problem.solve(method=method, truth=aim - 1 + [0, 0, 0.3]).history.iloc[-1]
    assert (last.eps1, last.eps2) == pytest.approx((0.3, 0.1), abs=1e-5)


def test_truth_and_start_by_variable_beside_a_shared_one():
    declared = with_shared()
    declared.central()
    truth = {v: v.value for v in declared.coupling[0].variables() + [declared.shared]}
    result = declared.problem().solve(truth=truth, x0=truth)
    assert result.x.shape == (2,) and result.history[["eps1", "eps2"]].iloc[-1].max() < 1e-5
    assert declared.problem().value(result.x) == pytest.approx(result.value, rel=1e-6)


def test_the_value_of_an_allocation():
    declared = emissions()
    result = (problem := declared.problem()).solve()
    assert problem.value(result.x) == pytest.approx(result.value, rel=1e-6)
    assert problem.value([x / 2 for x in result.x]) == np.inf


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_a_warm_start_after_a_parameter_has_changed(method):
    p, demand, a = cp.Variable(4, nonneg=True), cp.Parameter(value=10.0), np.arange(1.0, 5)
    problem = cadmm.Problem(None, cp.multiply(a, p**2), coupling=[cp.sum(p) >= demand])
    cold = problem.solve(method=method)
    demand.value = 10.001
    warm = problem.solve(method=method, warm_start=True)
    assert warm.iterations < cold.iterations
    assert warm.prices[0] == pytest.approx(2 * 10.001 / (1 / a).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "options", "stop"),
    [(fleet, {}, 3), (fleet, {"method": "admm"}, 9), (valve_points, {"starts": 12}, 146)],
)
def test_a_run_resumes_with_its_prices_and_its_starts(make, options, stop, tmp_path, monkeypatch):
    whole, count = make().problem().solve(**options), iter(range(stop))
    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: next(count, None) == stop - 1)

    def killed(_):
        if count.__length_hint__() == 0:
            raise SystemExit

    with pytest.raises(SystemExit):
        make().problem().solve(checkpoint=tmp_path / "run.npz", callback=killed, **options)
    resumed = make().problem().solve(checkpoint=tmp_path / "run.npz", **options)
    assert resumed.value == pytest.approx(whole.value, rel=1e-7)
    assert resumed.starts.kind.tolist() == whole.starts.kind.tolist()
    np.testing.assert_allclose(resumed.price_history[:12], whole.price_history[:12], atol=1e-6)


def test_starts_find_the_least_value_on_a_grid():
    declared = valve_points()
    result, (p,) = declared.problem().solve(starts=16), declared.coupling[0].variables()
    high, price = p.bounds[1], np.random.default_rng(5).uniform([[2], [1]], [[4], [1.2]], (2, 3))[1]
    grid = np.stack(np.meshgrid(*np.linspace(0, high[:2], 700).T), axis=-1).reshape(-1, 2)
    grid = np.c_[grid, 4.8 - grid.sum(axis=1)]
    grid = grid[(grid[:, 2] >= 0) & (grid[:, 2] <= high[2])]
    least = (price * grid + grid**2 / 50 + np.abs(np.sin(3 * grid)) / 2).sum(axis=1).min()
    assert least - 0.01 < result.value <= least
    starts = result.starts
    assert starts.start.tolist() == list(range(16)) and (starts.status == "converged").all()
    assert set(starts.kind[:8]) == {"random"} and {"near the best", "recombined"} < set(starts.kind)
    assert starts.value.min() == pytest.approx(result.value) and starts.value.max() > least + 0.1


def test_starts_near_the_best_reach_a_minimum_that_chance_does_not():
    """Rastrigin's function, whose least value is 0."""
    x = cp.Variable(6, bounds=[-5, 5])
    cost = (x - 2) ** 2 + 10 - 10 * cp.nlp.cos(2 * np.pi * x)
    starts = cadmm.Problem(x, cost).solve(starts=30).starts
    least = starts.groupby("kind").value.min()
    assert least["near the best"] < least["random"]


def _p():
    return cp.Variable(3, name="p")


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (
            lambda p: (None, p**2, [cp.sum(p) + cp.Variable(name="spare") == 1]),
            r"coupling\[0\]: no agent owns spare",
        ),
        (lambda p: (None, [p[0] ** 2, p[1] ** 2], [cp.sum(p) == 1]), r"no agent owns p\[2\]"),
        (
            lambda p: (None, p**2, [(p == np.ones((3, 1))).set_label("load")]),
            r"load: .* shapes \(3,\) and \(3, 1\)",
        ),
        (lambda p: (None, p**2, [], [p[0] <= p[2]]), "ties agent 0 to agent 2. .* coupling"),
        (lambda p: (None, p**2, [cp.sum(p)]), "coupling: sum.p. is not a cvxpy constraint"),
        (lambda p: (None, p**2, [cp.sum(p) == np.nan]), r"coupling\[0\]: its data is not finite"),
        (lambda p: (None, p**2, [(p >= k).set_label("a") for k in (0, 1)]), "two .* label 'a'"),
    ],
)
def test_a_faulty_declaration_is_refused_by_name(declare, words):
    with pytest.raises(cadmm.ModelError, match=words):
        Declared(*declare(_p())).problem()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"truth": np.ones(2)}, r"truth has shape \(2,\)"), ({"x0": {"p": 1}}, "keys of x0 must be")],
)
def test_a_faulty_point_is_refused_by_name(options, words):
    with pytest.raises(cadmm.ModelError, match=words):
        generators().problem().solve(**options)


def test_an_agent_with_an_empty_variable_keeps_its_values():
    x, none = cp.Variable(2), cp.Variable(0)
    agents = [cp.square(x[0] - 3) + np.ones(0) @ none, cp.square(x[1])]
    result = cadmm.Problem(None, agents, coupling=[cp.sum(x) == 1]).solve()
    np.testing.assert_allclose(x.value, [2, -1], atol=1e-6)
    assert result.allocation.agent.tolist() == [0, 1]
