"""Linearised maps and non-convex constraints, in each method and on each route."""

import warnings
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from composite import CASES, RISE, A, T, converged
from scipy.optimize import brentq, minimize, minimize_scalar

import cadmm_cvx as cadmm
from cadmm_cvx.result import checkpoint

ROUTES = [("auto", "auto"), ("auto", "clarabel"), ("cadmm-prox", "auto"), ("admm", "auto")]
SOLVERS = ["scs", *["ecos"] * bool(find_spec("ecos"))]


@pytest.mark.parametrize(
    ("name", "method", "solver"),
    [(name, *route) for name in CASES for route in ROUTES]
    + [(name, "cadmm-prox", solver) for name in ("rise", "keep_out") for solver in SOLVERS],
)
def test_each_method_and_route_finds_the_answer_and_its_multiplier(name, method, solver):
    problem, x0, value, constraint, dual = CASES[name]()
    result = converged(problem, method=method, solver=solver, x0=x0)
    assert result.value == pytest.approx(value, rel=1e-6)
    assert problem.value(result.x) == pytest.approx(value, rel=1e-6)
    if method != "admm":
        assert result.history.merit[result.history.accepted].diff().dropna().lt(0).all()
    if constraint is not None:
        assert constraint.dual_value == pytest.approx(dual, rel=1e-4)
    if name == "roots":
        assert result.x[1] == 0


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_the_linearisation_is_a_parameter_of_a_problem_that_is_compiled_once(method, monkeypatch):
    problem, x0, *_ = CASES["rise"]()
    subproblem, compiled, compile_ = problem.subproblem(0), [], cp.Problem.get_problem_data
    assert subproblem.is_dcp(dpp=True)
    assert {"intercept", "jacobian"} <= set(subproblem.param_dict)

    def counted(self, *args, **options):
        compiled.append(self)
        return compile_(self, *args, **options)

    monkeypatch.setattr(cp.Problem, "get_problem_data", counted)
    for _ in range(2):
        converged(problem, method=method, solver="clarabel", x0=x0)
    assert len(compiled) == 2
    assert method == "auto" or compiled[0] is subproblem


def test_a_given_rho_stays_and_a_given_gamma_is_the_least():
    problem, x0, value, *_ = CASES["sines"]()
    result = converged(problem, method="cadmm-prox", x0=x0, rho=20.0, gamma=10.0)
    assert set(result.history.rho) == {20.0}
    assert result.value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("roots", {}),
        ("sphere", {}),
        ("sphere", {"method": "cadmm-prox"}),
        ("pendulums", {"solver": "clarabel"}),
    ],
)
def test_a_run_resumes_after_crashes(name, options, tmp_path, monkeypatch):
    def solve(crash=None, **more):
        def callback(record):
            if record["t"] == crash:
                raise ZeroDivisionError

        problem, x0, *_ = CASES[name]()
        return converged(problem, x0=x0, callback=callback, **options, **more)

    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: True)
    for t in (2, 7):
        with pytest.raises(ZeroDivisionError):
            solve(t, checkpoint=tmp_path / "run.npz")
    results = solve(), solve(checkpoint=tmp_path / "run.npz")
    tables = (result.history.drop(columns="seconds").head(20) for result in results)
    pd.testing.assert_frame_equal(*tables, check_exact="solver" not in options, rtol=1e-4)


def test_a_warm_start_after_a_small_change_is_quicker():
    x, radius = cp.Variable(3), cp.Parameter(value=1.0)
    shell = [cp.sum_squares(x) == radius, x[0] >= 0.5]
    problem = cadmm.Problem(x, cp.abs(A @ x - 1), constraints=shell)
    converged(problem)
    radius.value = 1.01
    warm, cold = converged(problem, warm_start=True), converged(problem)
    assert warm.value == pytest.approx(cold.value, rel=1e-7)
    assert warm.iterations < cold.iterations


def test_orthonormal_columns_span_the_leading_eigenvectors():
    X, C = cp.Variable((3, 2)), A.T @ A
    frame = np.eye(2) == X.T @ X
    result = converged(cadmm.Problem(X, -cp.sum((A @ X) ** 2, axis=1), constraints=[frame]))
    assert result.value == pytest.approx(-np.linalg.eigvalsh(C)[1:].sum())
    sign = 1 if frame.args[1].is_constant() else -1
    np.testing.assert_allclose(sign * frame.dual_value, X.value.T @ C @ X.value, atol=1e-5)


def test_a_complex_constraint_has_a_complex_multiplier():
    z, aim = cp.Variable(complex=True), 1 + 1j
    square = z * z == 2j * 4
    result = converged(cadmm.Problem(z, [cp.abs(z - aim) ** 2], constraints=[square]), x0=aim)
    assert result.x == pytest.approx(2 * aim)
    assert square.dual_value == pytest.approx(-(z.value - aim) / np.conj(z.value))


def test_a_bilinear_matrix_inequality():
    x, aim = cp.Variable(2), np.array([0.1, 0.2])
    definite = cp.bmat([[x[0] * x[1], 0.5], [0.5, x[0] + 1]]) >> 0
    result = converged(
        cadmm.Problem(x, [cp.sum_squares(x - aim)], constraints=[definite]), x0=[1, 1]
    )
    edge = minimize_scalar(lambda t: np.sum(([t, 0.25 / t / (t + 1)] - aim) ** 2), bounds=(0.1, 2))
    assert result.value == pytest.approx(edge.fun, rel=1e-6)
    pull = definite.dual_value[0, 0] * result.x[::-1] + [definite.dual_value[1, 1], 0]
    np.testing.assert_allclose(pull, 2 * (result.x - aim), rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_a_start_where_the_constraints_are_flat_is_left(method):
    x = cp.Variable(2)
    problem = cadmm.Problem(x, [cp.sum_squares(x)], constraints=[x**2 == 1])
    np.testing.assert_allclose(abs(converged(problem, method=method, x0=[0, 0]).x), 1, rtol=1e-6)


def test_a_saddle_that_symmetry_leads_to_is_left():
    x = cp.Variable(2)
    valley = cp.square(x[0] + x[1] - 2) + cp.nlp.cos(x[0] - x[1])
    assert converged(cadmm.Problem(x, [valley]), x0=[3, 3]).value == pytest.approx(-1)


@pytest.mark.parametrize("x0", [[50.0], [-3.0], None])
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_step_or_a_start_outside_a_domain_is_no_error(x0, solver):
    x = cp.Variable(1)
    problem = cadmm.Problem(x, [cp.square(cp.log(cp.nlp.sinh(x / 10)) + 6)])
    expected = 10 * np.arcsinh(np.exp(-6))
    assert converged(problem, x0=x0, solver=solver).x == pytest.approx(expected, rel=1e-5)


def test_a_formula_that_is_nowhere_finite_is_refused():
    x = cp.Variable()
    with pytest.raises(cadmm.ModelError, match="not finite at the start"):
        cadmm.Problem(x, [cp.log(cp.nlp.sin(x) - 2)]).solve()


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_without_a_feasible_point_the_constraint_is_named_and_nothing_is_claimed(method):
    x = cp.Variable(2, name="x")
    wave = cp.nlp.sin(x) == [0.5, 2]
    agents = [cp.sum_squares(x), cadmm.Agent(0, [wave], name="odd")]
    with pytest.warns(cadmm.ConvergenceWarning):
        result = cadmm.Problem(x, agents).solve(method=method)
    assert (result.status, result.value, wave.dual_value) == ("stalled", np.inf, None)
    assert "by 1, is agent 1 (odd): sin(x) == [0.5, 2], at [1]" in result.message


@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_convex_constraints_beside_maps_are_still_proved_infeasible(method, solver):
    x = cp.Variable(2)
    agents = [
        cadmm.Agent(cp.nlp.sin(x[0]), [x[0] >= 1]),
        cadmm.Agent(0, [x[0] <= 0, x[0] * x[1] == 1]),
    ]
    with pytest.warns(cadmm.ConvergenceWarning):
        assert cadmm.Problem(x, agents).solve(method=method, solver=solver).status == "infeasible"


def test_a_ray_is_a_proof_only_if_it_is_feasible_itself():
    x = cp.Variable(2)
    with warnings.catch_warnings(action="ignore"):
        falling = cadmm.Problem(x, [cp.nlp.sin(x[0]) + 2 * x[0], x[1] ** 2]).solve()
        held = cadmm.Problem(x, [-x[0]], constraints=[x[0] * x[1] == 1, x[1] >= 1e-3]).solve()
    assert falling.status == "unbounded"
    assert (held.status, held.value) == ("converged", pytest.approx(-1e3))


def test_a_unit_that_is_far_too_long_for_a_map_certifies_nothing():
    """Along this valley b₀ falls by many decades, while its data says that it is near 1."""
    b, t = cp.Variable(3), np.arange(50.0, 130, 5)
    y = 0.0056 * np.exp(6181 / (t + 345))
    problem = cadmm.Problem(b, [cp.sum_squares(b[0] * cp.exp(b[1] / (t + b[2])) - y)])
    with warnings.catch_warnings(action="ignore"):
        result = problem.solve(x0=[1e-12, 5.2e5, 1.4e4], max_iter=40)
    assert result.status != "converged" or result.value < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm_inf])
def test_units_do_not_change_a_fit(loss, scale):
    def fit(k):
        b = cp.Variable(2)
        misfit = b[0] * (1 - cp.exp(-b[1] * T / k)) - RISE / k
        return converged(cadmm.Problem(b, [loss(misfit)]), x0=[2 / k, k]).x / [1 / k, k]

    np.testing.assert_allclose(fit(scale), fit(1.0), rtol=1e-5)


def test_a_whole_power_is_a_polynomial_unless_cvxpy_proves_the_problem_convex():
    x = cp.Variable()
    well = brentq(lambda t: 4 * t**3 + 3 * t**2 - 4 * t, -2, -1)
    assert converged(cadmm.Problem(x, [x**4 + x**3 - 2 * x**2]), x0=-1).x == pytest.approx(well)
    convex = cadmm.Problem(x, [x**3 + (x + 1) ** 2])
    assert converged(convex).x == pytest.approx(0, abs=1e-6)
    assert "x**3 or x**6 implies" in convex.explain()
    for power in (3, 6):
        beside = cadmm.Problem(x, [(x - 3) ** power], constraints=[x * x == 1, x >= 0])
        assert converged(beside).value == pytest.approx((-2) ** power)


def test_a_root_is_no_obstacle_on_the_edge_of_its_domain():
    x = cp.Variable(2)
    f = cp.sum(cp.sqrt(x)) + cp.nlp.sin(x[0]) + cp.sum_squares(x - [0.1, 3])
    result = converged(cadmm.Problem(x, [f]), x0=[1, 1])
    rest = minimize(lambda t: np.sqrt(t[0]) + (t[0] - 3) ** 2, [3.0])
    assert (result.x[0], result.value) == (0, pytest.approx(rest.fun + 0.01))


def test_explain_says_what_is_linearised_and_what_holds():
    x = cp.Variable(2)
    agents = [
        cp.norm1(cp.nlp.sin(x) - 0.5),
        cp.square(cp.pos(x[0]) * cp.exp(x[1]) / (1 + x[1]) - 1),
    ]
    problem = cadmm.Problem(x, agents, constraints=[cp.sum_squares(x) == 1])
    _, sine, hinge, shell = problem.explain().split("\n\n")
    assert all(words in sine for words in ("linearised", "sin(affine)", "a stationary point"))
    assert "only a critical point" in hinge
    assert all(words in shell for words in ("= 0", "exact penalty", "a KKT point"))
    assert problem.alpha.tolist() == [np.inf, np.inf]


@pytest.mark.parametrize("order", [1, 2])
def test_a_bound_on_a_norm_beside_maps_takes_newton_steps(order):
    rng, x = np.random.default_rng(0), cp.Variable(4)
    B, b = rng.standard_normal((30, 4)), np.tanh(rng.standard_normal(30))
    bound = cp.norm(x[:3], order) <= 0.1 + x[3] / 10
    result = converged(cadmm.Problem(x, cp.square(cp.nlp.tanh(B @ x) - b), constraints=[bound]))
    signs = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T

    def slack(v):
        return 0.1 + v[3] / 10 - (signs @ v[:3] if order == 1 else np.linalg.norm(v[:3]))

    best = minimize(
        lambda v: np.sum((np.tanh(B @ v) - b) ** 2),
        np.full(4, 0.01),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-12,
    )
    assert result.value == pytest.approx(best.fun, rel=1e-6) and bound.dual_value > 0.1
    assert set(result.history["phase"]) == {"levenberg-marquardt"}
