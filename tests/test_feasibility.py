"""Whether a point is feasible depends on the constraints and the point alone."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.certify.unbounded import Rays
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.scale.frame import Frame

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def objectives(x, rng):
    """Of very different sizes, so that each would give other units."""
    target, far = rng.standard_normal(x.size), 10.0 ** rng.integers(6, 13)
    return [
        cp.sum_squares(x - target),
        cp.sum_squares(x - far * target),
        cp.norm1(x - far * target),
        cp.sum_squares(x - target / far),
        cp.norm1(x - target) + cp.sum(cp.square(cp.pos(cp.abs(x) - far))),
    ]


@pytest.mark.parametrize("seed", range(8))
def test_value_finds_the_same_points_feasible_under_any_objective(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    size = 10.0 ** rng.integers(-4, 7)
    inside, A = size * rng.uniform(0.5, 1, 4), rng.standard_normal((3, 4))
    radius, row = np.linalg.norm(inside), rng.uniform(1, 2, 4)
    constraints, way = [
        ([A @ x <= A @ inside], np.linalg.pinv(A) @ np.ones(3)),
        ([row @ x == row @ inside, x >= 0], row),
        ([cp.norm(x) <= radius], inside / radius),
        ([cp.SOC(cp.Constant(radius), x)], inside / radius),
    ][seed % 4]
    for cost in objectives(x, rng):
        problem = cadmm.Problem(x, [cost], constraints=constraints)
        assert problem.value(inside + 1e-9 * size * way) < np.inf
        assert problem.value(inside + 1e-2 * size * way) == np.inf


def test_value_forgives_a_solvers_last_digits_at_a_bound_of_zero():
    x = cp.Variable(2, nonneg=True)
    problem = cadmm.Problem(x, [cp.sum_squares(x - 1e9)])
    assert problem.value(np.array([1, -1e-9])) < np.inf
    assert problem.value(np.array([1, -1e-3])) == np.inf


def test_value_holds_private_variables_to_their_constraints_beside_a_far_target():
    x, w = cp.Variable(), cp.Variable()
    agent = cadmm.Agent(cp.square(w - 1e9), [w <= x, w >= 1])
    problem = cadmm.Problem(x, [agent])
    assert problem.value(0.0) == np.inf
    assert problem.value(3.0) - 1e18 == pytest.approx(-6e9, rel=1e-5)


@pytest.mark.parametrize("max_iter", [1, 3, 10])
def test_a_run_that_is_cut_short_has_a_value_only_at_a_feasible_point(max_iter):
    x = cp.Variable(3)
    problem = cadmm.Problem(x, cp.square(x - 1e9), constraints=[x >= 0, cp.sum(x) == 1])
    result = problem.solve(max_iter=max_iter)
    assert result.value == np.inf or result.x.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("far", [1e6, 1e12])
def test_a_far_target_does_not_hide_a_conflict(far, solver):
    x = cp.Variable(2)
    agents = [cadmm.Agent(cp.sum_squares(x - far), [x[0] + x[1] <= 1]), cp.norm1(x)]
    assert (
        cadmm.Problem(x, agents, constraints=[x >= 1]).solve(solver=solver).status == "infeasible"
    )


@pytest.mark.parametrize("angle", [1e-6, 1e-8, 1e-11])
@pytest.mark.parametrize("kind", ["rows", "kinks", "private"])
def test_a_wedge_that_closes_far_away_is_not_unbounded(kind, angle):
    x, y = cp.Variable(), cp.Variable()
    limits = [y >= (cp.abs(x) if kind == "kinks" else x), y <= (1 - angle) * x + 1]
    shared = x if kind == "private" else [x, y]
    result = cadmm.Problem(shared, [cadmm.Agent(-x, limits)]).solve(max_iter=60)
    assert result.status not in ("unbounded", "infeasible")
    assert result.status != "converged" or result.value == pytest.approx(-1 / angle, rel=1e-4)


@pytest.mark.parametrize("angle", [0, 1e-10, *np.logspace(-3.25, -2.5, 7)])
def test_a_wedge_that_never_closes_is_unbounded(angle):
    x = cp.Variable(2)
    limits = [x[1] >= x[0], x[1] <= (1 + angle) * x[0] + 1]
    assert cadmm.Problem(x, [-x[0]], constraints=limits).solve().status == "unbounded"


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_wedge_that_opens_far_away_is_not_infeasible(solver):
    x = cp.Variable(2)
    agent = cadmm.Agent(cp.norm1(x), [x[1] >= x[0] + 1, x[1] <= (1 + 1e-10) * x[0], x >= 0])
    assert cadmm.Problem(x, [agent]).solve(solver=solver, max_iter=100).status != "infeasible"


def test_a_far_target_does_not_hide_a_ray():
    x = cp.Variable(2)
    cost = cp.square(x[0] - x[1] - 1e10) - x[0]
    assert cadmm.Problem(x, [cost], constraints=[x[1] >= 0]).solve().status == "unbounded"


@pytest.mark.parametrize(
    ("far", "solver"), [(1e7, "auto"), *product([1e9, 1e12, None], ["auto", "clarabel"])]
)
@pytest.mark.parametrize("lower", [0, 1])
def test_a_conflict_is_found_however_far_out_the_objective_leads(lower, far, solver):
    x = cp.Variable(2)
    cost = cp.sum_squares(x - far * np.array([3, 1])) if far else -x[0]
    limits = [x[0] - x[1] <= lower, x[0] - x[1] >= lower + 1]
    agents = [cadmm.Agent(cost, limits[:1]), cadmm.Agent(cp.abs(x[0] - x[1]), limits[1:])]
    assert cadmm.Problem(x, agents).solve(solver=solver).status == "infeasible"


@pytest.mark.parametrize("far", [1e4, 1e6, 1e12])
@pytest.mark.parametrize(
    "limit",
    [
        lambda x, far: cp.maximum(x[0] - 1, x[1] - far) <= 0,
        lambda x, far: cp.minimum(far - x[1], 1 - x[0]) >= 0,
        lambda x, far: cp.diag(x) << np.diag([1, far]),
    ],
)
def test_a_far_bound_does_not_loosen_a_near_one_in_the_same_constraint(limit, far):
    x = cp.Variable(2)
    problem = cadmm.Problem(x, cp.square(x - 3), constraints=[limit(x, far)])
    assert problem.value([1.001, 3]) == np.inf
    assert problem.value([1, 3]) == pytest.approx(4)


@pytest.mark.parametrize("far", [1e4, 1e8, 1e12])
def test_an_idle_term_of_a_private_variable_has_a_value_of_zero(far):
    x, u = cp.Variable(3), cp.Variable(3)
    problem = cadmm.Problem(x, [cadmm.Agent(cp.sum(cp.pos(u - far)), [u == x])])
    assert problem.value(np.ones(3)) == 0


def test_a_fall_that_is_only_rounding_in_a_constraint_proves_no_ray():
    rng, x, t = np.random.default_rng(0), cp.Variable(6), cp.Variable(4)
    unit = np.repeat([1e9, 1e-3], [6, 4])
    frame = Frame(0 * unit, None, 0 * unit, unit)
    for A in rng.standard_normal((20, 4, 6)):
        problem = cadmm.Problem([x, t], [cp.sum(t)], constraints=[A @ x <= t, -A @ x <= t])
        points = [(group, frame, 0 * unit) for group in problem._router().model.every]
        way = np.append(np.linalg.svd(A)[2][-1], -np.ones(4))
        with np.errstate(all="ignore"):
            assert not Rays(points, unit, Communicator()).prove(unit * way)


def test_a_conflict_is_found_when_a_solver_fails_on_it_without_a_proof(monkeypatch):
    monkeypatch.setattr("cadmm_cvx.certify.infeasible.refutes", lambda *evidence: False)
    x = cp.Variable(2)
    agent = cadmm.Agent(cp.norm1(x - 1), [x >= 0, cp.sum(x) <= -0.5])
    assert cadmm.Problem(x, [agent]).solve(solver="clarabel").status == "infeasible"
