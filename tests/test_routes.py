"""Formulas that "auto" reformulates for Newton steps, against the cvxpy path and central solves."""

import cvxpy as cp
import numpy as np
import pytest
from reference import centralised

import cadmm_cvx as cadmm
from cadmm_cvx.study.networks import graph

RAMP = np.array([0.5, 2.0, -1.0, 1.0])
NESTED = {
    "larger of two quadratics": lambda u, v: cp.maximum(cp.sum_squares(u), 3 * cp.sum_squares(v)),
    "maximum of smooth": lambda u, v: cp.max(cp.logistic(u) + cp.square(v)),
    "maximum of norms": lambda u, v: cp.maximum(cp.norm1(u), cp.norm(v) + cp.exp(u[0] / 3)),
    "row sums": lambda u, v: cp.norm(cp.vstack([u, v]), "inf"),
    "norm of moduli": lambda u, v: cp.norm(cp.abs(u) + cp.pos(v)),
    "square of a norm": lambda u, v: cp.square(cp.norm1(u) + cp.norm_inf(v)),
    "exponential of a maximum": lambda u, v: cp.exp(cp.max(u) / 3) + cp.norm1(v),
    "largest few": lambda u, v: cp.sum_largest(cp.abs(u) + cp.square(v), 2),
    "cummax": lambda u, v: cp.sum(cp.cummax(cp.vstack([u, v]), axis=1)),
    "dotsort": lambda u, v: cp.dotsort(u, RAMP),
    "p-norm": lambda u, v: cp.pnorm(u, 1.5) + cp.pnorm(v, 3),
    "p-norm at its apex": lambda u, v: 300 * cp.pnorm(u[:2], 3),
    "means": lambda u, v: -cp.geo_mean(u + 5, [1, 2, 1, 4]) - cp.harmonic_mean(v + 5),
    "quotient": lambda u, v: cp.quad_over_lin(u, v[0] + 3),
    "divergence": lambda u, v: cp.sum(cp.kl_div(u + 4, v + 4)),
    "matrix fraction": lambda u, v: cp.matrix_frac(u, cp.diag(v + 4) + 0.5),
}


pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def model(name, seed, as_constraint=False, units=1.0):
    """Three agents, each with a fit and the formula of its own rows. x is in these units."""
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    agents, limits = [], []
    for _ in range(3):
        A, b = rng.standard_normal((3, 4, 5)) / units, rng.standard_normal((3, 4))
        fit = cp.sum_squares(A[0] @ x - 3 * b[0])
        cost = NESTED[name](A[1] @ x + b[1] * ("apex" not in name), A[2] @ x + b[2])
        x.value = np.zeros(5)
        limits += [cost <= cost.value + 0.5] * as_constraint
        agents.append(cadmm.Agent(fit, limits[-1:]) if as_constraint else fit + cost)
    x.value = None
    costs = [getattr(agent, "objective", agent) for agent in agents]
    return cadmm.Problem(x, agents), sum(costs), limits


def assert_least(result, least):
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=2e-6, abs=1e-6))


@pytest.mark.parametrize("as_constraint", [False, True])
@pytest.mark.parametrize("name", NESTED)
def test_a_nested_formula_has_the_central_answer_in_any_units(name, as_constraint):
    _, cost, limits = model(name, 0, as_constraint)
    least, prices = centralised(cost, limits), [float(np.sum(k.dual_value)) for k in limits]
    problem, _, limits = model(name, 0, as_constraint, units=10.0 ** np.array([-3, 0, 4, 1, -1]))
    assert_least(result := problem.solve(), least)
    assert problem.value(result.x) == pytest.approx(least, rel=2e-6, abs=1e-6)
    assert [float(np.sum(k.dual_value)) for k in limits] == pytest.approx(
        prices, rel=1e-2, abs=1e-3
    )
    assert "apex" in name or "admm" not in set(result.history["phase"])


@pytest.mark.parametrize("name", ["maximum of norms", "cummax", "p-norm"])
def test_the_cvxpy_path_a_network_and_further_starts_agree(name):
    problem, cost, _ = model(name, 1)
    first = problem.solve(truth=np.zeros(5), iterates=True)
    assert_least(first, least := centralised(cost))
    assert first.iterates.shape[1] == 5 and first.names == problem.solve(max_iter=99).names
    network = cadmm.Network(graph("ring", 3, 0))
    others = {"solver": "clarabel"}, {"network": network}, {"starts": 2}, {"warm_start": True}
    for options in (*others, {"x0": np.full(5, 40.0)}):
        assert_least(problem.solve(**options), least)


def test_private_variables_and_a_regulariser_keep_their_values():
    x, w, target = cp.Variable(3), cp.Variable(3), np.array([1.0, -2, 3])
    own = cp.max(cp.abs(w - x) + cp.square(w)) + cp.sum_squares(x - target)
    penalty = cp.square(cp.norm1(x)) / 10
    least, expected = centralised(own + penalty), w.value.copy()
    assert_least(cadmm.Problem(x, [own], regularizer=penalty).solve(), least)
    assert (own + penalty).value == pytest.approx(least) and w.value.shape == expected.shape


@pytest.mark.parametrize(("name", "stop"), [("maximum of norms", 4), ("p-norm at its apex", 70)])
def test_a_run_resumes_on_the_route_that_it_had(name, stop, tmp_path):
    whole = model(name, 0)[0].solve()
    with pytest.warns(cadmm.ConvergenceWarning):
        model(name, 0)[0].solve(checkpoint=tmp_path / "run.npz", max_iter=stop)
    resumed = model(name, 0)[0].solve(checkpoint=tmp_path / "run.npz")
    assert list(resumed.history["objective"]) == pytest.approx(list(whole.history["objective"]))


@pytest.mark.parametrize("name", ["maximum of norms", "cummax"])
def test_an_unfinished_run_reports_the_objective_at_its_point(name):
    problem, cost, _ = model(name, 0)
    with pytest.warns(cadmm.ConvergenceWarning):
        result = problem.solve(max_iter=5)
    assert result.value == pytest.approx(cost.value, rel=1e-12)


def test_a_reformulated_problem_without_a_solution_says_so():
    x = cp.Variable(3)
    apart = [cp.pnorm(x, 3) <= 1, cp.max(cp.square(x - 3) + cp.abs(x)) <= 3.5]
    with pytest.warns(cadmm.ConvergenceWarning):
        assert cadmm.Problem(x, [cp.sum(x)], constraints=apart).solve().status == "infeasible"
    with pytest.warns(cadmm.ConvergenceWarning):
        assert cadmm.Problem(x, [cp.pnorm(x, 3) - 2 * x[0]]).solve().status == "unbounded"


def test_explain_names_both_routes():
    text = model("maximum of norms", 0)[0].explain()
    assert (
        "smooth parts as maps and epigraph variables; if those are slow, cvxpy subproblem" in text
    )


def rosen_suzuki(x):
    f = np.array([1, 1, 2, 1]) @ x**2 + np.array([-5, -5, -21, 7]) @ x
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    return f + 10 * cp.pos(cp.max(squares @ x**2 + linear @ x - np.array([8, 10, 5])))


def wood(x):
    valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
    ends = (1 - x[0]) ** 2 + (1 - x[2]) ** 2 + 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2)
    return valleys + ends + 19.8 * (x[1] - 1) * (x[3] - 1)


def wolfe(x):
    cone = 5 * cp.norm(cp.hstack([3 * cp.maximum(x[0], cp.abs(x[1])), 4 * x[1]]))
    return cone - 9 * cp.pos(cp.abs(x[1]) - x[0]) + cp.pos(-x[0]) ** 9


def brown(x):
    return cp.max(cp.abs(cp.hstack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])))


def active_faces(x):
    return cp.max(cp.log(1 + cp.abs(cp.hstack([x, cp.sum(x, keepdims=True)]))))


@pytest.mark.parametrize(
    ("formula", "x0", "published"),
    [
        (rosen_suzuki, [0, 0, 0, 0], -44),
        (wood, [-3, -1, -3, -1], 0),
        (wolfe, [3, 2], -8),
        (brown, [1, 1], 0),
        (active_faces, [1] * 10, 0),
    ],
)
def test_a_standard_problem_reaches_its_published_value(formula, x0, published):
    x = cp.Variable(len(x0))
    result = cadmm.Problem(x, [cost := formula(x)]).solve(x0=np.array(x0, float), max_iter=300)
    assert_least(result, published)
    assert cost.value == pytest.approx(published, abs=1e-6)


SPELLINGS = [
    lambda x, P: -x.T @ P @ x,
    lambda x, P: -(x @ (P @ x)),
    lambda x, P: x @ (-P) @ x,
    lambda x, P: -2 * ((x / 2) @ P) @ x,
    lambda x, P: -cp.sum(cp.multiply(x, P @ x)),
    lambda x, P: -(x + 0) @ np.triu(2 * P - np.diag(P.diagonal())) @ (x + 0),
    lambda x, P: -cp.reshape(x, (1, -1), order="C") @ P @ cp.reshape(x, (-1, 1), order="C"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_quadratic_form_is_read_alike_however_it_is_written(spelling):
    A, x = np.random.default_rng(0).standard_normal((30, 6)), cp.Variable(6)
    top = np.linalg.eigvalsh(P := A.T @ A)[-1]
    problem = cadmm.Problem(x, [spelling(x, P)], constraints=[cp.norm(x) <= 1])
    assert problem.alpha == pytest.approx([2 * top])
    assert_least(problem.solve(), -top)
    assert not cadmm.Problem(x, [-spelling(x, P)]).alpha.any()


@pytest.mark.parametrize("axis", [0, 1])
def test_a_long_running_sum_stays_sparse(axis):
    shape = np.roll([400, 2], axis).tolist()
    u, target = cp.Variable(shape), np.random.default_rng(0).standard_normal(shape)
    cost, limits = cp.sum_squares(u - target), [cp.cumsum(u, axis) >= 0, cp.cumsum(u, axis) <= 5]
    least, price = centralised(cost, limits), limits[0].dual_value
    problem = cadmm.Problem(u, [cost], constraints=limits)
    assert_least(result := problem.solve(), least)
    assert np.abs(limits[0].dual_value - price).max() < 1e-2
    assert "private unknowns: 800" in problem.explain()
    assert problem.value(result.x) == pytest.approx(least)


def test_coupled_agents_hold_their_own_running_sums():
    loads, targets = cp.Variable((2, 300)), np.random.default_rng(0).standard_normal((2, 300))
    costs = [cp.sum_squares(loads[k] - targets[k]) for k in range(2)]
    stores = [cp.abs(cp.cumsum(loads[k])) <= 3 for k in range(2)]
    tie = [cp.sum(loads, axis=0) <= 1]
    agents = [cadmm.Agent(cost, [store]) for cost, store in zip(costs, stores, strict=True)]
    result = cadmm.Problem(None, agents, coupling=tie).solve()
    assert_least(result, centralised(sum(costs), stores + tie))
    assert len(result.allocation) == 600


@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_with_mcp_finds_a_blocky_image(isotropic):
    rng, X = np.random.default_rng(0), cp.Variable((24, 24))
    image = np.kron(rng.integers(0, 3, (3, 3)), np.ones((8, 8)))
    steps = cp.vstack([cp.vec(d, "C") for d in (cp.diff(X, axis=0)[:, 1:], cp.diff(X, axis=1)[1:])])
    penalty = cp.sum(cadmm.mcp(cp.norm(steps, axis=0) if isotropic else steps, 0.15))
    fit = cp.sum_squares(X - image - 0.05 * rng.standard_normal(image.shape)) / 2
    result = cadmm.Problem(X, [fit], regularizer=penalty).solve(max_iter=100)
    assert result.status == "converged" and np.median(np.abs(result.x - image)) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_small_relu_network_ends_where_no_nearby_point_is_lower(seed):
    rng, W, v = np.random.default_rng(seed), cp.Variable((3, 3)), cp.Variable(3)
    X = rng.standard_normal((80, 3))
    y = np.maximum(X @ rng.standard_normal((3, 3)), 0).sum(axis=1) + 0.1 * rng.standard_normal(80)
    agents = [cp.sum_squares(cp.pos(X[k::2] @ W) @ v - y[k::2]) for k in range(2)]
    decay = (cp.sum_squares(W) + cp.sum_squares(v)) / 100
    result = cadmm.Problem([W, v], agents, regularizer=decay).solve(max_iter=100)

    def loss(w):
        return np.sum((np.maximum(X @ w[:9].reshape(3, 3), 0) @ w[9:] - y) ** 2) + w @ w / 100

    found = np.append(*result.x)
    assert_least(result, loss(found))
    assert min(map(loss, found + 1e-4 * rng.standard_normal((500, 12)))) > result.value - 1e-7


@pytest.mark.filterwarnings("ignore:Power atom with exponent")
def test_a_root_at_0_does_not_pass_for_stationary():
    x = cp.Variable(4)
    cost = cp.sum_squares(x - np.array([1.9, -1.5, 0.4, 0.1]))
    limits = [cp.sum_smallest(x**0.3, 2) >= 1]
    least = centralised(cost, limits)
    assert_least(cadmm.Problem(x, [cost], constraints=limits).solve(), least)


def test_a_run_outgrows_the_units_that_it_began_with():
    x = cp.Variable(2)
    agents = [
        3 * cp.abs(x[0] - x[1]),
        cp.maximum(2 * x[0] + 2 * x[1] + 8, x[0] + 2),
        -cp.norm_inf(np.array([[2, -2], [-1, 2], [-2, 2.0]]) @ x),
        -cp.abs(x[0] - x[1]) / 2,
        cp.sum_squares(x + 2),
    ]
    result = cadmm.Problem(x, agents, constraints=[cp.abs(x) <= 6]).solve(x0=[-2, -2])
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 241)] * 2)).reshape(2, -1)
    a, b = grid
    values = 2.5 * abs(a - b) + np.maximum(2 * a + 2 * b + 8, a + 2) + ((grid + 2) ** 2).sum(0)
    assert_least(result, (values - np.maximum(2 * abs(a - b), abs(2 * b - a))).min())
