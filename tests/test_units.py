"""Under "auto", units and origins change neither the answer nor, much, the work."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear, nnls

import cadmm_cvx as cadmm
from cadmm_cvx.scale.survey import Survey

UNIX = 1.7e9


def centralised(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def assert_least(problem, least, **options):
    result = problem.solve(max_iter=3000, **options)
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=1e-6))
    return result


def regression(slopes, rows=40):
    rng = np.random.default_rng(3)
    Z = rng.random((rows, len(slopes)))
    return Z, Z @ slopes + 0.1 * rng.standard_normal(rows)


@pytest.mark.parametrize("size", [1e4, 1e7, 1e-7])
def test_non_negative_least_squares_with_one_column_in_other_units(size):
    (Z, y), x = regression([-1, 2, 3]), cp.Variable(3, nonneg=True)
    assert_least(cadmm.Problem(x, cp.square(Z * [size, 1, 1] @ x - y)), nnls(Z, y)[1] ** 2)


def test_a_large_multiplier_on_a_bound_hides_no_other_gradient():
    (Z, y), x = regression([-5, 4]), cp.Variable(3)
    Z = np.column_stack([np.ones(len(y)), Z])
    least = 2 * lsq_linear(Z, y, ([-np.inf, 0, 0], np.inf), tol=1e-14).cost
    misfit = Z * [1, 1e7, 1] @ x - y
    assert_least(cadmm.Problem(x, cp.square(misfit), constraints=[x[1:] >= 0]), least)


@pytest.mark.parametrize(("first", "step"), [(1e9 * UNIX, 1e15), (1e3 * UNIX, 1e3)])
def test_a_robust_trend_against_time_stamps(first, step):
    count, x = np.arange(50.0), cp.Variable(2)
    y = 20 + count / 5 + np.random.default_rng(3).standard_normal(50)
    least = centralised(cp.norm1(x[0] + count * x[1] - y))
    assert_least(cadmm.Problem(x, cp.abs(x[0] + (first + step * count) * x[1] - y)), least)


def test_an_unknown_that_is_a_unix_time_beside_private_slacks():
    x, slack = cp.Variable(2), cp.Variable(2)
    errors = cp.hstack([(x[0] - UNIX) / 3600 - 2, x[1] - 1])
    agents = [cadmm.Agent(cp.sum(slack), [slack >= errors, slack >= -errors]), (x[1] - 3) ** 2]
    assert_least(cadmm.Problem(x, agents, constraints=[x[0] >= UNIX, x[0] <= UNIX + 18000]), 1.75)
    np.testing.assert_allclose(x.value - [UNIX, 0], [7200, 2.5], rtol=1e-4)
    np.testing.assert_allclose(slack.value, [0, 1.5], atol=1e-5)


def test_cones_far_from_the_origin_are_not_infeasible():
    maps, x = np.random.default_rng(3).standard_normal((3, 4, 3)), cp.Variable(3)

    def pose(v):
        cones = [[cp.norm(F @ (v - [1, 0, 0])) <= 1 + v[1] / 5] for F in maps]
        return [cp.norm(F @ v - 1) for F in maps], cones

    costs, cones = pose(x)
    least = centralised(sum(costs), sum(cones, [cp.abs(x) <= 8]))
    origin, unit = np.array([UNIX, 0, 0]), np.array([86400, 1, 1])
    agents = list(map(cadmm.Agent, *pose(cp.multiply(1 / unit, x - origin))))
    box = [x >= origin - 8 * unit, x <= origin + 8 * unit]
    assert_least(cadmm.Problem(x, agents, constraints=box), least)


@pytest.mark.parametrize("solver", ["auto", "scs", "ecos"])
def test_1e20_for_no_bound_on_private_states(solver):
    inputs, states = cp.Variable(3), cp.Variable(4)
    plant = [states[0] == -1, states[1:] == 0.9 * states[:-1] + inputs, states[-1] <= 0.8]
    costs = cp.sum_squares(states - 1), cp.sum_squares(inputs)
    agents = [cadmm.Agent(costs[0], [*plant, states >= -1e20, states <= 1e20]), costs[1]]
    assert_least(cadmm.Problem(inputs, agents), centralised(sum(costs), plant), solver=solver)


def models(v, w, factor, rng):
    """Agents and constraints, on v and on the private w."""
    A, b = rng.standard_normal((24, 4)), rng.standard_normal(24)
    r = A @ v - b
    return {
        "least deviations": (factor * cp.abs(r), []),
        "bounded squares": (factor * cp.square(r), [v >= 0, cp.sum(v) == 1]),
        "linear program": ([factor * (b[:4] @ v)], [A @ v <= 1]),
        "cones": ([factor * cp.norm(r[:12], 3), factor * cp.norm(r[12:])], [cp.norm(v) <= 0.2]),
        "private": ([cadmm.Agent(factor * cp.sum(w), [w >= r[:4], w >= 0]), factor * r @ r], []),
        "phase retrieval": (factor * cp.abs(cp.square(A @ v) - np.square(A @ b[:4] + b / 9)), []),
    }


@pytest.mark.parametrize("name", models(cp.Variable(4), cp.Variable(4), 1, np.random.default_rng()))
def test_units_origins_and_the_objectives_scale_change_little(name):
    def solved(origin, unit, factor):
        x, w = cp.Variable(4), cp.Variable(4)
        v, own = cp.multiply(1 / unit, x - origin), cp.multiply(unit, w - origin / unit**2)
        agents, limits = models(v, own, factor, np.random.default_rng(0))[name]
        result = cadmm.Problem(x, agents, constraints=limits).solve(x0=origin + unit)
        assert result.status == "converged"
        return v.value, result.value / factor, result.iterations

    point, value, iterations = solved(np.zeros(4), np.ones(4), 1.0)
    for rng in map(np.random.default_rng, range(4)):
        unit = 10 ** rng.uniform(-5, 5, 4)
        origin = unit * rng.choice([0, 2e3, -1e5], 4)
        found = solved(origin, unit, 10 ** rng.uniform(-9, 9))
        np.testing.assert_allclose(found[0], point, atol=1e-4)
        assert found[1] == pytest.approx(value, rel=1e-6)
        assert found[2] <= 2 * iterations + 10


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_far_start_does_no_harm(solver):
    (Z, y), x = regression([1, 2, 3]), cp.Variable(3)
    problem = cadmm.Problem(x, [cp.norm1(Z[k::2] @ x - y[k::2]) for k in range(2)])
    near = assert_least(problem, centralised(cp.norm1(Z @ x - y)), solver=solver)
    far = assert_least(problem, near.value, solver=solver, x0=[1e12, -1e15, 0])
    assert far.iterations <= 2 * near.iterations + 10


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
def test_rows_that_see_no_variable_beside_an_exact_fit(size):
    x, B = cp.Variable(2), np.eye(12, 2) * size
    for rng in map(np.random.default_rng, range(5)):
        y = size * rng.standard_normal(12)
        result = assert_least(cadmm.Problem(x, cp.square(B @ x - y)), y[2:] @ y[2:])
        np.testing.assert_allclose(result.x, y[:2] / size, rtol=1e-7)
        assert result.iterations < 50


def test_a_power_grid_in_megawatts_and_radians():
    rng, buses = np.random.default_rng(0), 30
    ends = [(k, (k + 1) % buses) for k in range(buses)] + [(k, k + 7) for k in range(0, 21, 3)]
    incidence = np.array([np.eye(buses)[i] - np.eye(buses)[j] for i, j in ends])
    flows = 10 ** rng.uniform(2, 5, (len(ends), 1)) * incidence  # MW per radian
    load, price, plants = rng.uniform(10, 60, buses), rng.uniform(10, 50, 10), np.eye(buses)[::3]
    balance, capacity = np.hstack([plants.T, -incidence.T @ flows]), np.full(len(ends), 90.0)
    lines = np.hstack([np.zeros((len(ends), 10)), flows])
    bounds = [(0, 250)] * 10 + [(0, 0)] + [(None, None)] * (buses - 1)
    cost = np.append(price, np.zeros(buses))
    right = linprog(cost, np.vstack([lines, -lines]), np.tile(capacity, 2), balance, load, bounds)

    power, angle = cp.Variable(10, bounds=[0, 250]), cp.Variable(buses)
    demand = balance @ cp.hstack([power, angle]) == load
    limits = [demand, angle[0] == 0, cp.abs(flows @ angle) <= capacity]
    problem = cadmm.Problem([power, angle], cp.multiply(price, power), constraints=limits)
    assert_least(problem, right.fun)
    assert np.ptp(right.eqlin.marginals) > 1  # a line is full
    np.testing.assert_allclose(-demand.dual_value, right.eqlin.marginals, rtol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize(
    ("jitter", "status"), [(0, "converged"), (1e4, "stalled"), (1e9, "converged")]
)
def test_what_double_precision_cannot_decide_is_stalled_and_named(jitter, status, solver):
    """Doubles near a time in nanoseconds lie 256 apart."""
    epoch, period, count = cp.Variable(name="epoch"), cp.Variable(name="period"), np.arange(50)
    ticks = 1e9 * (UNIX + count) + jitter * np.random.default_rng(0).standard_normal(50)
    problem = cadmm.Problem([period, epoch], [cp.norm1(epoch + period * count - ticks)])
    with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
        result = problem.solve(solver=solver)
    assert (result.status, "epoch" in result.message) == (status, status == "stalled")


@pytest.mark.parametrize("seed", range(20))
def test_an_exact_fit_to_whole_numbers_some_of_them_0(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    A, truth = (np.round(1.3 * rng.standard_normal(shape)) for shape in ((30, 6), 6))
    result = cadmm.Problem(x, cp.abs(A @ x - A @ truth)).solve()
    assert (result.status, result.x) == ("converged", pytest.approx(truth, abs=1e-9))


STEEP = ["sum(exp(x)) + x[0] <= 5", "power(x, 16) <= 5", "exp(square(x)) <= 5", "max(exp(x)) <= 3"]


@pytest.mark.parametrize("formula", STEEP)
@pytest.mark.parametrize("shared", [False, True])
def test_a_steep_constraint_far_from_the_data(formula, shared):
    x = cp.Variable(3)
    limit, near = eval(formula, vars(cp) | {"x": x}), cp.sum_squares(x - 100)
    agents = [near] if shared else [near, cadmm.Agent(0, [limit])]
    assert_least(cadmm.Problem(x, agents, constraints=[limit] * shared), centralised(near, [limit]))


def test_an_exact_fit_beside_a_kink_or_an_idle_constraint():
    x = cp.Variable(3)
    near = cp.sum_squares(x - 1)
    assert_least(cadmm.Problem(x, [cp.std(x) + near]), 0.0)
    assert_least(cadmm.Problem(x, [near], constraints=[cp.square(cp.huber(x)) <= 5]), 0.0)


def test_pulls_that_cancel_in_the_fit_leave_no_tiny_unit():
    x = cp.Variable()
    terms = [cp.maximum(x, 2, 0.2), cp.maximum(x, 3, 0.2), cp.square(x - 0.4), cp.square(x + 0.2)]
    assert_least(cadmm.Problem(x, terms), 5.18)


def test_an_exact_fit_beside_a_term_that_pushes():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    terms = [-cp.entr(x + 3) + cp.square(y - 1), cp.square(x - 1)]
    assert_least(cadmm.Problem(x, terms), centralised(sum(terms)))


def test_an_agent_that_sees_no_shared_variable_holds_none_back():
    x, y = cp.Variable(3), cp.Variable(3)
    assert_least(cadmm.Problem(x, [cp.std(y) + cp.sum_squares(y - 1), cp.sum_squares(x - 2)]), 0.0)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_row_without_variables_may_be_off_by_rounding(solver):
    x = cp.Variable()
    rows = cp.hstack([x, 0.1 + 0.2])
    for limit in (rows <= 0.3, rows == 0.3):
        agents = [cadmm.Agent(cp.square(x - 1), [limit])]
        assert_least(cadmm.Problem(x, agents), 0.49, solver=solver)


@pytest.mark.parametrize("share", [0.7, 2.0])
@pytest.mark.parametrize("origin", [0, 1e3])
def test_targets_that_fit_exactly_leave_no_unit_too_small_for_a_distance(
    share, origin, monkeypatch
):
    """Two points must be this share of their targets' distance apart. Each goes half the way."""
    found, settle = [], Survey.settle
    monkeypatch.setattr(Survey, "settle", lambda self: found.append(settle(self)) or found[-1])
    for targets in origin + 0.3 * np.random.default_rng(0).standard_normal((10, 2, 3)):
        x, apart = cp.Variable((2, 3)), np.linalg.norm(targets[0] - targets[1])
        distance = cp.norm(x[0] - x[1])
        limit = distance <= share * apart if share < 1 else distance >= share * apart
        problem = cadmm.Problem(x, [cp.sum_squares(x - targets)], constraints=[limit])
        assert_least(problem, ((1 - share) * apart) ** 2 / 2)
        assert found[-1][1].min() > 1e-3 * apart
