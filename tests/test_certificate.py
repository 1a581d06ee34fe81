"""The certificates alone, on a centralised solver's answers. No loop runs here."""

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.certify import infeasible, stationary, unbounded
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.systems import System

TOL, N = 1e-7, 4
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
# x = origin + unit·v, and a factor on the objective.
UNITS = {
    "plain": (np.zeros(N), np.ones(N), 1.0),
    "columns far apart": (np.zeros(N), np.array([1e-9, 1, 1e4, 1e-3]), 1.0),
    "far origins": (np.array([1.7e9, 2026, 0, -5e6]), np.array([86400, 1, 1, 1e3]), 1.0),
    "tiny objective": (np.zeros(N), np.full(N, 1e5), 1e-9),
    "huge objective": (np.array([0, 0, 1e3, 0]), np.array([1, 1e6, 1, 1]), 1e9),
}
# An agent's loss of the misfits, another's of the second rows, and a constraint on those instead.
MODELS = {
    "least deviations": (cp.norm1, None, None),
    "least squares": (cp.sum_squares, None, None),
    "lasso": (cp.sum_squares, cp.norm1, None),
    "huber": (lambda r: cp.sum(cp.huber(r, 0.3)), cp.sum_squares, None),
    "hinge": (lambda r: cp.sum(cp.pos(r)), cp.sum_squares, None),
    "inequalities": (cp.sum_squares, None, lambda t: t <= 0),
    "equalities": (cp.norm1, None, lambda t: t == 0),
}


@pytest.fixture(autouse=True)
def as_in_solve():
    with np.errstate(all="ignore"):
        yield


def per_row(block, rows):
    """The factors on multipliers, for a block that has scaled the declared rows."""
    return (
        np.linalg.norm(rows, axis=1) / np.linalg.norm(block.B, axis=1) if block.indicator else 1.0
    )


def data_of(problem, **options):
    return Plan(problem._router(), Options(**options), Communicator(), Clock()).agents


class Case:
    """A model's answer and multipliers from Clarabel, and the same model in other units."""

    def __init__(self, model, units, solver="auto", collinear=False):
        rng, (loss, other, limit) = np.random.default_rng(1), MODELS[model]
        A, C = rng.standard_normal((30, N)), rng.standard_normal((2, N))
        A[:, 1] = A[:, 0] + 0.02 * A[:, 1] if collinear else A[:, 1]
        b, d = A @ [1, -2, 1.5, 3] + 0.3 * rng.standard_normal(30), C @ [1, -2, 1.5, 3] - 1
        self.origin, self.unit, factor = UNITS[units]

        def pose(r, t):
            return [loss(r), *([other(t)] if other else [])], [limit(t)] if limit else []

        v, r, t = cp.Variable(N), cp.Variable(30), cp.Variable(2)
        (costs, limits), links = pose(r, t), [A @ v - b == r, C @ v - d == t]
        cp.Problem(cp.Minimize(sum(costs)), limits + links).solve(solver="CLARABEL", **TIGHT)
        self.answer, x = v.value, cp.Variable(N)
        self.slopes = {30: factor * links[0].dual_value, 2: factor * links[1].dual_value}
        self.rows = {30: A / self.unit, 2: C / self.unit}
        posed = cp.multiply(1 / self.unit, x - self.origin)
        costs, limits = pose(A @ posed - b, C @ posed - d)
        problem = cadmm.Problem(x, [factor * cost for cost in costs], constraints=limits)
        self.data, self.A, self.b = data_of(problem, solver=solver), A, b

    def multipliers(self, block):
        if hasattr(block, "subproblems"):  # each agent's subgradient in x
            heights = [30, 2][block.group.agents[0] :][: len(block.subproblems)]
            return block.adopted(np.array([self.slopes[h] @ self.rows[h] for h in heights]))
        return self.slopes[len(block.c)] * per_row(block, self.rows[len(block.c)])

    def accepts(self, v):
        y = self.data.frame.from_user(self.origin + self.unit * v)
        multipliers = [self.multipliers(block) for block in self.data.blocks]
        self.data.start(y, np.zeros(0))
        verdict = stationary.check(self.data, y, multipliers, System(Communicator()), TOL)
        return max(verdict.primal, verdict.dual) <= TOL


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("model", MODELS)
def test_a_centralised_answer_passes_and_fails_once_moved_by_a_thousandth(model, units, solver):
    case = Case(model, units, solver)
    assert case.accepts(case.answer)
    for move in (*np.eye(N), *-np.eye(N), np.ones(N)):
        assert not case.accepts(case.answer * (1 + 1e-3 * move))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("units", UNITS)
def test_true_gradients_do_not_excuse_a_move_along_collinear_columns(units):
    case = Case("least squares", units, collinear=True)
    assert case.accepts(case.answer)
    moved = case.answer + 1e-3 * np.array([1, -1, 0, 0])
    case.slopes[30] = UNITS[units][2] * 2 * (case.A @ moved - case.b)
    assert not case.accepts(moved)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("factor", [0.0, -1.0, 1.01])
def test_the_right_point_fails_with_wrong_multipliers(model, factor):
    case = Case(model, "columns far apart")
    case.slopes = {height: factor * s for height, s in case.slopes.items()}
    assert not case.accepts(case.answer)


@pytest.mark.parametrize("distance", [1e3, 1e14, 1e20, 1e30, 1e60])
@pytest.mark.parametrize("model", ["least deviations", "least squares", "hinge", "inequalities"])
def test_no_distance_along_a_line_that_no_row_sees_excuses_a_slope(model, distance):
    x, (loss, _, limit) = cp.Variable(2), MODELS[model]
    row = x[:1] - x[1:]
    agent = cadmm.Agent(-cp.sum(x), [limit(row)]) if limit else loss(row) - cp.sum(x)
    data, y = data_of(cadmm.Problem(x, [agent])), np.full(2, distance)
    data.start(y, np.zeros(0))
    verdict = stationary.check(data, y, [0 * b.c for b in data.blocks], System(Communicator()), TOL)
    assert verdict.dual > TOL


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("gap", [1.0, 1e-3, -1e-3, -1.0])
def test_normals_prove_infeasibility_only_across_a_gap(units, gap):
    (origin, unit, factor), x = UNITS[units], cp.Variable(N)
    v = cp.multiply(1 / unit, x - origin)
    sides = np.array([[1, 1, 0, 1], [-1, 1, 1, 0], [0, -2, -1, -1.0]])
    triangle = sides @ v + [1, -1, gap]
    data = data_of(cadmm.Problem(x, [factor * cp.sum_squares(v - 1)], constraints=[triangle <= 0]))
    rough = np.array([1, 1.1, 0.9])
    guesses = [rough * per_row(b, sides / unit) if b.indicator else 0 * b.c for b in data.blocks]
    nearest = origin + unit * np.linalg.lstsq(sides, [-1, 1, -gap])[0]
    proof = infeasible.separates(
        data, data.frame.from_user(nearest), guesses, System(Communicator())
    )
    assert (proof is not None) == (gap > 0)


@pytest.mark.parametrize(
    ("cost", "limits", "falls"),
    [
        (lambda x: cp.abs(x[1]) - x[0], lambda x: [x[0] >= x[1]], True),
        (lambda x: cp.abs(x[1]) - 1e-9 * x[0], lambda x: [], True),
        (lambda x: cp.abs(x[1]) - x[0], lambda x: [x[0] <= 1e15], False),
        (lambda x: cp.abs(x[1]) - x[0] + 1e-20 * x[0] ** 2, lambda x: [], False),
        (lambda x: cp.abs(x[1]) + cp.exp(-x[0]), lambda x: [], False),
    ],
    ids=["a slope", "a slight slope", "a far bound", "a slight bend", "an asymptote"],
)
def test_a_ray_proves_unboundedness_only_if_nothing_ever_stops_the_fall(cost, limits, falls):
    x = cp.Variable(2)
    data = data_of(cadmm.Problem(x, [cadmm.Agent(cost(x), limits(x))]))
    group, frame = data.routes[0].group, data.frame
    assert unbounded.follow(group, frame, frame.centre, frame.unit * [1, 0]).falls() == falls
