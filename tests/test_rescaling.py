"""The verdict depends only on the model near the point, and wrong units are corrected."""

from itertools import product

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.scale.survey import Survey
from experiments.benchmarks import census

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")

IDLE = [
    lambda x, far: cp.sum(cp.pos(x - far)),
    lambda x, far: cp.sum(cp.square(cp.pos(-x - far))),
    lambda x, far: cp.sum(cp.square(cp.pos(cp.abs(x) - far))),
    lambda x, far: cp.square(cp.pos(cp.norm(x) - far)),
    lambda x, far: cp.pos(cp.sum_squares(x) - far),
    lambda x, far: cp.max(cp.hstack([0, x[0] - far, -x[1] - far])),
    lambda x, far: far**0.5 * cp.sum(cp.pos(x - 50)),  # near, but heavy
]
ROUTES = {
    "closed forms": {},
    "cvxpy": {"solver": "clarabel"},
    "network": {"network": cadmm.Network(nx.path_graph(3))},
}


def central(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(solver="CLARABEL")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(2 * len(IDLE)))
def test_a_term_that_vanishes_near_the_answer_changes_nothing(seed, route):
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    A, b = rng.standard_normal((2, 4, 3)), rng.standard_normal((2, 4))
    agents = [[cp.norm1, cp.sum_squares][rng.integers(2)](A[k] @ x - b[k]) for k in range(2)]
    constraints = [[], [x >= 0], [x >= 0, cp.sum(x) == 1]][rng.integers(3)]
    least = central(sum(agents), constraints)
    idle = IDLE[seed % len(IDLE)](x, 10.0 ** rng.integers(6, 13))
    result = cadmm.Problem(x, [*agents, idle], constraints=constraints).solve(**ROUTES[route])
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=1e-5))
    assert all(np.max(each.violation()) < 1e-6 for each in constraints)


def projection(far):
    """Of a far point on the simplex. It is the vertex of the largest entry."""
    x = cp.Variable(3)
    costs = cp.square(x - far * np.array([2, 3, 1]))
    return cadmm.Problem(x, costs, constraints=[x >= 0, cp.sum(x) == 1])


@pytest.mark.parametrize(
    ("far", "options"), [*product([1e6, 1e12], ROUTES.values()), (1e6, {"method": "cadmm-prox"})]
)
def test_a_far_point_is_projected_on_the_simplex(far, options):
    result = projection(far).solve(truth=np.array([0, 1, 0]), **options)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [0, 1, 0], atol=1e-6)
    assert result.history["t"].tolist() == list(range(1, result.iterations + 1))
    assert result.history["eps1"].iloc[-1] < 1e-3


def test_coupled_agents_keep_their_budget_and_its_price_beside_a_far_target():
    p, targets = cp.Variable(3, nonneg=True), 1e8 * np.array([1, 3, 2])
    result = cadmm.Problem(None, cp.square(p - targets), coupling=[cp.sum(p) <= 2]).solve()
    np.testing.assert_allclose(result.x, [0, 2, 0], atol=1e-6)
    assert result.prices[0] == pytest.approx(2 * (3e8 - 2))
    assert len(result.price_history) == result.iterations


def test_a_run_resumes_in_the_units_that_it_had_come_to(tmp_path):
    whole = projection(1e9).solve()
    for stop in range(1, whole.iterations, 2):
        path = tmp_path / f"{stop}.npz"
        projection(1e9).solve(checkpoint=path, max_iter=stop)
        resumed = projection(1e9).solve(checkpoint=path)
        assert (resumed.iterations, resumed.x.tolist()) == (whole.iterations, whole.x.tolist())


def test_solving_again_gives_the_same_run():
    problem = projection(1e9)
    first, second = (problem.solve().history.drop(columns="seconds") for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "scs"])
def test_a_small_answer_has_its_digits_on_every_solver(solver):
    x = cp.Variable(3)
    cost = 1e6 * (1e6 * cp.sum_squares(x) - cp.sum(cp.log1p(x)))
    t = 1 / (1e6 + np.sqrt(1e12 + 2e6))  # the root of 2e6·t·(1 + t) = 1
    result = cadmm.Problem(x, [cost]).solve(solver=solver, max_iter=100)
    least = 3e6 * (1e6 * t * t - np.log1p(t))
    assert result.status != "converged" or result.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "scs"])
def test_a_far_constraint_sets_no_unit(solver):
    x, t = cp.Variable(3), cp.Variable()
    agent = cadmm.Agent(cp.sum_squares(x - 1) + cp.abs(t), [cp.sum_squares(x) <= 1e14 + t])
    result = cadmm.Problem([x, t], [agent]).solve(solver=solver)
    assert (result.status, result.value) == ("converged", pytest.approx(0, abs=1e-6))


def test_a_saddle_on_a_polytope_stays_near_it():
    x = cp.Variable(2, nonneg=True)
    cost = x[0] - 4 * x[0] * x[1] + 0.5 * x[1]
    result = cadmm.Problem(x, [cost], constraints=[x[0] + 2 * x[1] <= 8]).solve(x0=np.ones(2))
    a = np.linspace(0, 8, 80_001)  # the least is on the long edge
    least = np.min(a + (0.5 - 4 * a) * (8 - a) / 2)
    assert (result.status, result.value) == ("converged", pytest.approx(least))
    assert result.history["violation"].max() < 1e4


@pytest.mark.parametrize(
    ("cost", "x0", "word"),
    [
        (lambda x: cp.square(x - 2) - cp.abs(x), 3.0, "Stationary"),
        (lambda x: cp.square(x) + 2 * cp.abs(x) - cp.maximum(x, -0.5 * x), 3.0, "Stationary"),
        (lambda x: 2 * cp.abs(x) - cp.norm(cp.hstack([x, x / 2])), 3.0, "Critical"),
        (lambda x: cp.abs(cp.square(x) - 1), 3.0, "Stationary"),
        (lambda x: cp.abs(x), 3.0, "Stationary"),
    ],
)
def test_the_message_says_critical_only_on_a_kink_whose_pieces_were_not_all_tried(cost, x0, word):
    x = cp.Variable()
    result = cadmm.Problem(x, [cost(x)]).solve(x0=x0)
    assert result.status == "converged" and result.message.startswith(word)


@pytest.mark.parametrize("far", [1e7, 1e12])
def test_a_far_floor_costs_a_maximum_no_digits(far):
    x, target = cp.Variable(3), np.array([0.3, -1.1, 2.0])
    agents = [cp.sum_squares(x), cp.maximum(cp.norm1(x - target), -far)]
    result = cadmm.Problem(x, agents).solve()
    least = central(cp.sum_squares(x) + cp.norm1(x - target))
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=1e-6))


@pytest.mark.parametrize("seed", range(4))  # with the first two, the answer is only that noise
def test_rounding_noise_in_the_constraints_sets_no_unit(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(12, nonneg=True)
    flows, cost = cp.diff(x), rng.standard_normal(12) @ x + cp.sum_squares(x) / 10
    least = central(cost, [flows[:6] == 0, flows[6:] <= 0, x <= 10])
    noise = 1e-16 * rng.standard_normal(11)
    constraints = [flows[:6] == noise[:6], flows[6:] <= noise[6:], x <= 10]
    result = cadmm.Problem(x, [cost], constraints=constraints).solve(max_iter=30)
    assert (result.status, result.value) == ("converged", pytest.approx(least, 1e-6, 1e-8))


def test_a_maximum_of_quadratics_gets_units_from_their_vertices():
    x = cp.Variable(2)
    cost = cp.maximum(cp.sum_squares(x) - 9 * x[0] - x[1], 7 * cp.sum_squares(x) - 4 * x[1] - 30)
    result = cadmm.Problem(x, [cost]).solve(max_iter=30)
    assert (result.status, result.value) == ("converged", pytest.approx(central(cost), rel=1e-6))


@pytest.mark.parametrize("far", [1e7, 1e9, 1e12])
def test_a_far_point_is_projected_on_a_circle(far):
    x, way = cp.Variable(2), np.array([0.6, 0.8])
    problem = cadmm.Problem(x, cp.square(x - far * way), constraints=[cp.sum_squares(x) == 1])
    result = problem.solve(max_iter=500)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, way, atol=1e-5)


@pytest.mark.parametrize("far", [1e3, 1e4, 1e5, 1e6])
@pytest.mark.parametrize("seed", range(6))
def test_an_idle_hinge_hides_no_slope_of_an_indefinite_form(seed, far):
    rng, x = np.random.default_rng(seed), cp.Variable(5, nonneg=True)
    Q, c = rng.uniform(0.1, 1, (5, 5)), rng.standard_normal(5)
    agents = [cp.quad_form(x, Q + Q.T) / 2, c @ x, cp.pos(cp.sum(x) - far)]
    result = cadmm.Problem(x, agents).solve()
    assert result.status == "converged"
    assert np.abs(np.minimum((Q + Q.T) @ result.x + c, result.x)).max() < 1e-5


def test_units_that_are_far_too_small_hide_no_slope(monkeypatch):
    settle = Survey.settle
    monkeypatch.setattr(Survey, "settle", lambda self: (0 * settle(self)[0], np.full(4, 1e-14)))
    Q = np.array([[2, 1.5, 1.2, 0.3], [1.5, 1.3, 0.4, 1], [1.2, 0.4, 1.6, 1.4], [0.3, 1, 1.4, 0.9]])
    x, c = cp.Variable(4, nonneg=True), np.array([-1.2, -1.3, -0.6, 1.4])
    result = cadmm.Problem(x, [cp.quad_form(x, Q) / 2, c @ x]).solve()
    assert result.status == "converged"
    assert np.abs(np.minimum(Q @ result.x + c, result.x)).max() < 1e-5


@pytest.mark.parametrize("loss", [cadmm.welsch, cadmm.cauchy])
def test_a_corrupt_feature_on_the_flat_of_a_loss_excuses_no_slope(loss):
    rng, x = np.random.default_rng(1), cp.Variable(3)
    A = rng.standard_normal((15, 3))
    b = A @ [1, -1, 2] + 0.3 * rng.standard_normal(15)
    A[0, 0] = 1e12
    problem = cadmm.Problem(x, loss(A @ x - b, 1))
    result = problem.solve(max_iter=300)
    nearby = min(problem.value(result.x + step) for step in np.r_[np.eye(3), -np.eye(3)] / 100)
    assert result.status != "converged" or result.value <= nearby


@pytest.mark.parametrize("far", [1e8, 1e10, 1e12])
def test_a_far_target_for_one_entry_leaves_the_others_exact(far):
    x = cp.Variable(3, nonneg=True)
    costs, limits = cp.square(x - np.array([far, 1, 0])), [cp.sum(x) == 1, x[0] <= 0.3]
    result = cadmm.Problem(x, costs, constraints=limits).solve()
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [0.3, 0.7, 0], atol=1e-4)


@pytest.mark.parametrize("seed", [2500254, 2500322, 2500428])
def test_negative_curvature_does_not_carry_the_iterates_off_a_polytope(seed):
    case = census.draw(seed)
    result = case.problem.solve(x0=case.x0, max_iter=1000)
    assert case.verdict(str(result.status), result.value)[0] == "true"
    assert result.history["violation"].max() < 1e4


def beside_a_constant_column(seed, size, bounded):
    """Private intercepts, which a start far along that column makes cancel it; and the minimum."""
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    A, b = rng.standard_normal((4, 10, 3)), rng.standard_normal((4, 10))
    A[..., 1], levels = size, [cp.Variable() for _ in range(4)]
    agents = [
        cadmm.Agent(cp.sum_squares(a @ x + w - y), [w <= 1] * bounded)
        for a, y, w in zip(A, b, levels, strict=True)
    ]
    A, b = (rows - rows.mean(axis=1, keepdims=True) for rows in (A[..., ::2], b))
    return cadmm.Problem(x, agents), np.linalg.lstsq(A.reshape(-1, 2), b.ravel())[1][0]


@pytest.mark.parametrize("bounded", [False, True])
def test_larger_units_excuse_no_worse_value_than_one_that_had_passed(bounded):
    problem, least = beside_a_constant_column(0, 1e4, bounded)
    result = problem.solve(method="cadmm-prox", x0=[-200, 0.5, -250], max_iter=300)
    assert result.value == pytest.approx(least, rel=1e-5)
