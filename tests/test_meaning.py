"""Formulas whose meaning in cvxpy is easy to mistake."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue import centralised
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse.linalg import spsolve

import cadmm_cvx as cadmm

pytestmark = pytest.mark.filterwarnings("error::cadmm_cvx.ConvergenceWarning")


def test_a_stack_of_symmetric_matrices():
    X, A = cp.Variable((2, 2, 2), symmetric=True), np.array([[[1, 2], [2, 3]], [[4, 5], [5, 6]]])
    np.testing.assert_allclose(cadmm.Problem(X, [cp.sum_squares(X - A)]).solve().x, A)


def test_cumprod_is_not_linear():
    x = cp.Variable(3, name="x")
    problem = cadmm.Problem(x, [cp.sum_squares(cp.cumprod(x) - np.array([1, 2, 6]))])
    np.testing.assert_allclose(problem.solve(x0=np.ones(3)).x, [1, 2, 3], rtol=1e-5)


@pytest.mark.parametrize("p", [4, 4.0, 6, 10.0])
def test_an_even_power_has_no_domain(p):
    x, least = cp.Variable(), minimize_scalar(lambda t: (t + 2) ** 2 + t**p).fun
    agents = [cp.square(x + 2), cp.power(x, p, approx=False)]
    assert cadmm.Problem(x, agents).solve().value == pytest.approx(least)


@pytest.mark.parametrize("formula", ["power(square(x) - 1, 6, approx=False)", "(x * x - 1) ** 3"])
def test_a_power_of_a_base_that_may_be_negative_is_not_cut_off(formula):
    x = cp.Variable()
    e = eval(formula, vars(cp) | {"x": x}) + 10 * cp.square(x - 0.3)
    result = cadmm.Problem(x, [e]).solve()
    grid, p = np.linspace(-1, 1, 20_001), 6 if "6" in formula else 3
    assert result.value == pytest.approx(np.min((grid**2 - 1) ** p + 10 * (grid - 0.3) ** 2))


def test_a_cube_has_cvxpys_domain_only_in_a_formula_that_cvxpy_proves_convex():
    x = cp.Variable()
    convex = x**3 + 6 * cp.square(x + 1)
    assert cadmm.Problem(x, [convex]).solve().value == pytest.approx(centralised(convex))
    quartic = cadmm.Problem(x, [x**4 + x**3 - x**2]).solve(x0=-1.0)
    assert quartic.x == pytest.approx(min(np.roots([4, 3, -2])), rel=1e-5)


def evaluated(e, x, point):
    x.value = point
    return e.value


@pytest.mark.parametrize(
    "formula",
    [
        *("log(1 + abs(x[0] - 1) / 2)", "log(1 + ((x[0] * x[1] - 1) / 2)**2)", "1 / (x[0] + 9)"),
        *("1 - exp(-(x[0] / 3)**2)", "sum_squares(x - 1) / (x[0] + 9)", "logistic(x[0] * x[1])"),
        *("sqrt(sum_squares(x) + square(x[0] - 1))", "log(exp(x[0]) + 1)", "exp(x[0] * x[1])"),
        *("x[0] / x[1]", "1 / x[0]**2", "-cadmm.cauchy(x[0], 1)", "xexp(x[0] - 4)"),
    ],
)
def test_a_formula_without_a_split_has_the_minimum_of_cvxpys_value(formula):
    x, start = cp.Variable(2), np.array([2.0, 3.0])
    e = eval(formula, vars(cp) | {"x": x, "cadmm": cadmm}) + cp.sum_squares(x - start)
    least = minimize(lambda point: evaluated(e, x, point), start, method="SLSQP", tol=1e-10).fun
    assert cadmm.Problem(x, [e]).solve(x0=start).value == pytest.approx(least)


def test_xexp_of_a_nonnegative_variable():
    n = cp.Variable(nonneg=True)
    assert cadmm.Problem(n, [cp.xexp(n) - n]).solve().value < 1e-6


@pytest.mark.parametrize(
    ("formula", "nearest"),
    [
        ("norm(x) >= 1", [0.6, 0.8]),
        ("sum_squares(x) == 1", [0.6, 0.8]),
        ("x**2 == 1", [1, 1]),
        ("x[0] * (x[1] - 0.1) >= 1", [1, 1.1]),
        ("SOC(x[0] ** 2, hstack([3, 4]))", [5**0.5, 0.4]),
        ("bmat([[x[0] ** 2, 2], [2, 1]]) >> 0", [2, 0.4]),
    ],
)
@pytest.mark.parametrize("shared", [False, True])
def test_a_constraint_that_is_not_convex_has_its_nearest_point(formula, nearest, shared):
    x = cp.Variable(2)
    limits, near = [eval(formula, vars(cp) | {"x": x})], cp.sum_squares(x - np.array([0.3, 0.4]))
    problem = cadmm.Problem(
        x, [cadmm.Agent(near, limits * (not shared))], constraints=limits * shared
    )
    np.testing.assert_allclose(problem.solve(x0=[2.0, 1.5]).x, nearest, atol=1e-5)


def test_an_atom_that_needs_symmetry():
    X = cp.Variable((2, 2), symmetric=True)
    terms = [-cp.von_neumann_entr(X), cp.sum_squares(X - np.array([[1, 0.3], [0.3, 2]]))]
    assert cadmm.Problem(X, terms).solve().value == pytest.approx(centralised(sum(terms)))


def test_a_cones_exponent_may_be_a_parameter():
    x, alpha = cp.Variable(3), cp.Parameter(value=0.3)
    near = cp.sum_squares(x - np.array([2, -1, 1]))
    problem = cadmm.Problem(x, [near], constraints=[cp.PowCone3D(*x, alpha)])
    for alpha.value in (0.3, 0.6):
        assert problem.solve().value == pytest.approx(
            centralised(near, [cp.PowCone3D(*x, alpha.value)])
        )


@pytest.mark.parametrize("seed", [0, 3, 6, 8])
def test_each_matrix_of_a_complex_stack_has_its_multiplier(seed):
    A = np.random.default_rng(seed).standard_normal((3, 2, 2, 2)) @ [1, 1j]
    A, X = A + A.swapaxes(1, 2).conj(), cp.Variable((3, 2, 2), hermitian=True)
    result = cadmm.Problem(X, [cp.sum_squares(X - A)], constraints=[cone := X >> 0]).solve()
    np.testing.assert_allclose(cone.dual_value, 2 * (result.x - A), atol=1e-4)


@pytest.mark.parametrize("entry", [-1, -1j])
def test_a_large_sparse_quadratic_form(entry):
    n = 2500
    P = sp.diags_array([entry, 2.5, np.conj(entry)], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    x = cp.Variable(n, complex=bool(entry.imag))
    result = cadmm.Problem(x, [cp.quad_form(x, P, assume_PSD=True), cp.sum_squares(x - 1)]).solve()
    np.testing.assert_allclose(result.x, spsolve(P + sp.eye_array(n), np.ones(n)), atol=1e-5)
