"""Faulty declarations, and problems that have no answer."""

import warnings
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cadmm_cvx as cadmm

x, w = cp.Variable(2, name="x"), cp.Variable(name="w")
FINE = cp.sum_squares(x)


def nested(depth):
    e = x[0]
    for _ in range(depth):
        e = cp.abs(e - 1)
    return e


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: cadmm.Problem(x, []), "no agents"),
        (lambda: cadmm.Problem(2 * x, [FINE]), "shared must be"),
        (lambda: cadmm.Problem(x, [FINE, cp.abs(x)]), r"agent 1: .* shape \(2,\)"),
        (lambda: cadmm.Problem(x, cp.outer(x, np.ones(3))), "must be a vector"),
        (lambda: cadmm.Problem(x, [FINE, "x"]), "agent 1: expected a cvxpy expression"),
        (lambda: cadmm.Problem(x, cp.abs(np.array([[1, 2], [np.nan, 1]]) @ x)), "agent 1: .*NaN"),
        (lambda: cadmm.Problem(x, cp.abs(x**2 - np.array([1, np.inf]))), "agent 1: .*infinite"),
        (lambda: cadmm.Problem(x, [FINE], regularizer=np.nan * cp.norm1(x)), "regularizer: .*NaN"),
        (lambda: cadmm.Problem(x, [FINE, 1j * x[0]]), "agent 1: .*complex"),
        (lambda: cadmm.Problem(k := cp.Variable(integer=True), [k**2]), "integer"),
        (lambda: cadmm.Problem(x, [FINE + cp.Variable(boolean=True)]), "agent 0: .*integer"),
        (lambda: cadmm.Problem(x, [FINE], constraints=[cp.ceil(x) >= 1]), r"covers ceil\("),
        (
            lambda: cadmm.Problem(x, [cadmm.Agent(FINE, [cp.floor(FINE) == 1], name="a")]),
            r"\(a\).*covers floor\(",
        ),
        (lambda: cadmm.Problem(x, [FINE], constraints=[w >= 0]), "w is not a shared"),
        (lambda: cadmm.Problem(x, [cp.Parameter(name="p") * FINE]).solve(), "p has no value"),
        (lambda: cadmm.Problem(x, [nested(60)]), "agent 0: .*nested more than 100"),
        (lambda: cadmm.Problem(x, [FINE, FINE + cp.sign(x[0])]), r"agent 1: no rule covers sign"),
        (lambda: cadmm.Problem(x, [cp.exp(x[1] * cp.ceil(x[0]))]), r"covers ceil.*cadmm.smooth"),
        (lambda: cadmm.Problem(x, [-cp.transforms.indicator([x >= 0])]), "can only be added"),
        (lambda: cadmm.Problem(x, [cp.normNuc(x)]), "must be a matrix"),
        (lambda: cadmm.Problem(cp.Variable(0), [0]), "no entries"),
        (lambda: cadmm.Problem(x, [FINE], symmetry="mirror"), "symmetry must be"),
        (lambda: cadmm.scad(x, 1.0, 0.5), "scad: a must be"),
    ],
)
def test_a_faulty_declaration_is_refused_with_its_cause(declare, words):
    with pytest.raises(cadmm.ModelError, match=words):
        declare()


def ending(problem, **options):
    with pytest.warns(cadmm.ConvergenceWarning):
        result = problem.solve(max_iter=3000, **options)
    assert np.isfinite(np.hstack(result.x)).all()
    return result


ECOS = pytest.mark.skipif(not find_spec("ecos"), reason="ECOS is not installed")
ROUTES = [(m, s) for m in ("auto", "cadmm-prox") for s in ("auto", "scs", "clarabel")]
ROUTES += [pytest.param(m, "ecos", marks=ECOS) for m in ("auto", "cadmm-prox")]


@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_an_agent_that_is_infeasible_by_itself_is_named(method, solver):
    agents = [FINE, cadmm.Agent(FINE, [x >= 1, cp.sum(x) <= 0], name="impossible")]
    result = ending(cadmm.Problem(x, agents), method=method, solver=solver)
    assert result.status == "infeasible"
    assert "impossible" in result.message
    assert "agent 0" not in result.message


@pytest.mark.parametrize(
    "sets",
    [
        (x[0] >= 1, x[0] <= 0),
        (cp.norm(x - 2) <= 1, cp.norm(x + 2) <= 1),
        (x[0] + x[1] == 1, x[0] + x[1] == 1.01),
        (cp.exp(x[0]) <= x[1], cp.norm1(x - [3, -3]) <= 1),
    ],
)
@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_disjoint_sets_are_infeasible(method, solver, sets):
    agents = [cadmm.Agent(FINE, [sets[0]]), cp.norm1(x - 3), cadmm.Agent(0, [sets[1]])]
    result = ending(cadmm.Problem(x, agents), method=method, solver=solver)
    assert result.status == "infeasible"
    assert "agent 0, agent 2" in result.message
    assert result.iterations < 1000


@pytest.mark.parametrize(
    "agents",
    [
        [x[0], cp.abs(x[1] - 1)],
        [-FINE, cp.norm1(x)],
        [x[0] * x[1]],
        [-cp.log(x[0]), cp.square(x[1])],
        [cp.square(x[0] - x[1]), cp.sum(x)],
        [-cp.norm(x), cp.norm(x - 1) / 2],
        [cadmm.Agent(-x[0], [x[0] <= 2 * x[1]]), cp.abs(x[1] - 1)],
        [FINE, w + x[0]],
        [cadmm.Agent(w, [w >= x[0]]), cp.square(x[1])],
    ],
)
@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_an_objective_with_no_lower_bound_is_unbounded(method, solver, agents):
    result = ending(cadmm.Problem(x, agents), method=method, solver=solver)
    assert result.status == "unbounded"
    assert result.iterations < 1000


@pytest.mark.parametrize("loss", [cp.abs, cp.pos, None], ids=["abs", "pos", "constraints"])
def test_a_slope_over_fewer_rows_than_unknowns_is_unbounded(loss):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        v = cp.Variable(rng.integers(3, 10))
        A = rng.standard_normal((rng.integers(1, v.size), v.size))
        rows, cost = A @ v - 100 * rng.standard_normal(len(A)), rng.standard_normal(v.size) @ v
        agent = cost + cp.sum(loss(rows)) if loss else cadmm.Agent(cost, [rows <= 0])
        assert ending(cadmm.Problem(v, [agent])).status == "unbounded", seed


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_far_answer_is_neither_infeasible_nor_unbounded(solver):
    wedge = [cadmm.Agent(x[0], [x[1] >= 1]), cadmm.Agent(0, [x[1] <= 0.01 * x[0]])]
    np.testing.assert_allclose(cadmm.Problem(x, wedge).solve(solver=solver).x, [100, 1], rtol=1e-5)
    far = [-x[0] + cp.square(x[1]), 2 * cp.pos(x[0] - 1e7)]
    assert cadmm.Problem(x, far).solve(solver=solver).x[0] == pytest.approx(1e7)


@pytest.mark.parametrize("slope", [1e-4, 1e-7])
@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_a_narrow_wedge_is_not_infeasible(method, slope):
    wedge = [cadmm.Agent(x[0], [x[1] >= 1]), cadmm.Agent(0, [x[1] <= slope * x[0]])]
    with warnings.catch_warnings(action="ignore"):
        result = cadmm.Problem(x, wedge).solve(method=method, max_iter=600)
    assert result.status in ("converged", "max_iter")


@pytest.mark.parametrize("seed", range(40))
def test_small_linear_programs_end_as_highs_says(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    m = rng.integers(n, 3 * n + 2)
    A, b, c = rng.integers(-2, 3, (m, n)), rng.integers(-1, 3, m), rng.integers(-2, 3, n)
    expected, y = linprog(c, A, b, bounds=(None, None), options={"presolve": False}), cp.Variable(n)
    with warnings.catch_warnings(action="ignore"):
        result = cadmm.Problem(y, [c @ y], constraints=[A @ y <= b]).solve(max_iter=3000)
    assert result.status == {0: "converged", 2: "infeasible", 3: "unbounded"}[expected.status]
    assert expected.status or result.value == pytest.approx(expected.fun, abs=1e-6)


@pytest.mark.parametrize(
    ("agents", "best"),
    [
        ([cp.abs(x[0] - 1e9), cp.exp(x[1]) - 2 * x[1]], np.log(2)),
        ([cp.abs(x[0] - 1e5), cp.exp(x[1]) - 2 * x[1]], np.log(2)),
        ([1e8 * cp.abs(x[0] - 1), 1e8 * cp.abs(x[0] + 1), cp.square(x[1] - 5)], 5),
    ],
)
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_large_numbers_elsewhere_do_not_hide_a_slope(method, agents, best):
    with warnings.catch_warnings(action="ignore"):
        result = cadmm.Problem(x, agents).solve(method=method, max_iter=100)
    assert result.status != "converged" or result.x[1] == pytest.approx(best, abs=1e-3)


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (cadmm.ProxTerm(lambda v: np.abs(v).sum(), lambda v, s: soft(v, 1.1 * s)), "prox is wrong"),
        (cadmm.ProxTerm(lambda v: v @ v, lambda v, s: v / (1 + s)), "prox is wrong"),
        (cadmm.ProxTerm(lambda v: -v @ v, lambda v, s: v / (1 - 2 * s), 1.9), "understated"),
        (cadmm.ProxTerm(lambda v: v @ v, lambda v, s: v[:1]), "shape"),
        (cadmm.ProxTerm(lambda v: v @ v, soft, -1), "alpha must be"),
    ],
)
def test_the_checker_names_the_agent_with_a_faulty_term(term, words):
    with pytest.raises(cadmm.ModelError, match=f"agent 1: .*{words}"):
        cadmm.Problem(x, [FINE, term])


@pytest.mark.parametrize("size", [1, 200])
@pytest.mark.parametrize(
    ("value", "prox"),
    [
        (np.count_nonzero, lambda v, step: v * (v * v > 2 * step)),
        (lambda v: np.sum(v != 0) / 1e3, lambda v, step: v * (v * v > 2e-3 * step)),
        (lambda v: 0.0 if (abs(v) == 1).all() else np.inf, lambda v, _: np.where(v < 0, -1.0, 1.0)),
    ],
)
def test_a_term_whose_prox_jumps_is_refused_with_what_to_write(value, prox, size):
    w = cp.Variable(size)
    with pytest.raises(cadmm.ModelError, match="not weakly convex.*cadmm.mcp"):
        cadmm.Problem(w, [cp.sum_squares(w - 1)], regularizer=cadmm.ProxTerm(value, prox))


@pytest.mark.parametrize(("kind", "expected"), [("boolean", [0, 1, 1]), ("integer", [0, 1, 2])])
def test_the_advice_on_a_discrete_variable_works(kind, expected):
    target = np.array([0.2, 0.7, 2.1])
    with pytest.raises(cadmm.ModelError, match="starts=10") as refusal:
        cadmm.Problem(w := cp.Variable(3, **{kind: True}), [cp.sum_squares(w - target)])
    advice = str(refusal.value).partition("the constraint ")[2].partition(", and pass")[0]
    limit = eval(advice, {"cp": cp, "np": np, "x": (w := cp.Variable(3))})
    result = cadmm.Problem(w, [cp.sum_squares(w - target)], constraints=[limit]).solve(starts=10)
    assert result.x == pytest.approx(expected, abs=1e-6)
