"""`cadmm.smooth`: the shapes it takes, its checker, and functions that fail."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special
from scipy.optimize import brentq, minimize, rosen, rosen_der

import cadmm_cvx as cadmm

RNG = np.random.default_rng(0)
A, Q, WIDE = (RNG.standard_normal(shape) for shape in ((4, 3), (3, 3), (30, 20)))


def layer(M):
    return lambda t: np.tanh(M @ t), lambda t: M / np.cosh(M @ t)[:, None] ** 2


def of_gram(T):
    half = np.einsum("ik,jl->ijkl", np.eye(len(T)), T)
    return half + half.swapaxes(0, 1)


SHAPES = {
    "in place": (3, lambda t: np.sin(t, out=t), lambda t: np.cos(t, out=t)),
    "scalar": ((), math.erf, lambda t: 2 / math.pi**0.5 * math.exp(-t * t)),
    "elementwise": (3, np.arctan, lambda t: 1 / (1 + t * t)),
    "elementwise, of a matrix": ((2, 3), np.arctan, lambda t: 1 / (1 + t * t)),
    "elementwise, as a diagonal": (3, np.sin, lambda t: np.diag(np.cos(t))),
    "tall": (3, *layer(A)),
    "wide": (4, *layer(A.T)),
    "square": (3, *layer(Q)),
    "sparse": (3, layer(A)[0], lambda t: sp.coo_array(layer(A)[1](t))),
    "scipy's older sparse": (3, layer(Q)[0], lambda t: sp.csc_matrix(layer(Q)[1](t))),
    "lists": (2, lambda t: [t[0] * t[1], t[0]], lambda t: [[t[1], t[0]], [1, 0]]),
    "gradient": (3, rosen, rosen_der),
    "gradient, as a row": (3, rosen, lambda t: rosen_der(t)[None]),
    "gradient, of a matrix": ((2, 2), lambda T: T[0, 1] ** 2, lambda T: [[0, 2 * T[0, 1]], [0, 0]]),
    "of a scalar": ((), lambda t: np.exp(t * A[0]), lambda t: A[0] * np.exp(t * A[0])),
    "matrix to matrix": ((2, 3), lambda T: T @ T.T, of_gram),
    "matrix to matrix, flat": ((2, 3), lambda T: T @ T.T, lambda T: of_gram(T).reshape(4, 6)),
}


@pytest.mark.parametrize("case", SHAPES)
def test_each_shape_of_jacobian_leads_to_scipys_fit(case):
    (shape, function, jacobian), rng = SHAPES[case], np.random.default_rng(0)
    x = cp.Variable(shape)
    e, start = cadmm.smooth(function, jacobian, x), rng.uniform(0.3, 0.8, shape)
    b = rng.uniform(0, 1, e.shape)

    def residuals(t):
        return np.append(function(t.reshape(x.shape).copy()) - b, t - start.ravel())

    expected = minimize(lambda t: np.sum(residuals(t) ** 2), start.ravel(), jac="3-point", tol=1e-8)
    result = cadmm.Problem(x, [cp.sum_squares(e - b), cp.sum_squares(x - start)]).solve(x0=start)
    assert result.status == "converged"
    np.testing.assert_allclose(np.ravel(result.x), expected.x, atol=1e-5)
    np.testing.assert_allclose(e.value, function(result.x.copy()))


def test_cvxpy_gets_the_gradient_of_a_matrix_in_its_own_order():
    X = cp.Variable((2, 3), value=A[:2])
    ours = cadmm.smooth(lambda T: T @ T.T, of_gram, X)
    np.testing.assert_allclose(ours.grad[X].toarray(), (X @ X.T).grad[X].toarray())


def test_a_list_of_arguments_in_a_constraint():
    a, b = cp.Variable(), cp.Variable()
    radius = cadmm.smooth(lambda t: np.hypot(*t), lambda t: t / np.hypot(*t), [a, b])
    result = cadmm.Problem([a, b], [3 * a + 4 * b], constraints=[radius == 1]).solve()
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "function", "jacobian"),
    [
        (3, np.cos, np.sin),
        (3, rosen, lambda t: -rosen_der(t)),
        (3, layer(Q)[0], lambda t: layer(Q)[1](t).T),
        ((2, 2), lambda T: T[0, 1] ** 2, lambda T: [[0, 0], [2 * T[0, 1], 0]]),
        (3, np.abs, np.ones_like),
        (3, np.sin, np.zeros_like),
        (3, np.sin, lambda t: np.nan * t),
        (3, lambda t: 1e-12 * np.sin(t), lambda t: 2e-12 * np.cos(t)),
    ],
)
def test_a_wrong_jacobian_is_refused(shape, function, jacobian):
    with pytest.raises(cadmm.ModelError, match="the Jacobian is wrong"):
        cadmm.smooth(function, jacobian, cp.Variable(shape))


@pytest.mark.parametrize("M", [A, WIDE])
@pytest.mark.parametrize("seed", range(5))
def test_one_entry_that_is_off_by_a_percent_is_found(M, seed):
    (function, jacobian), factors = layer(M), np.ones(M.shape)
    i, j = np.random.default_rng(seed).integers(M.shape)
    factors[i, j] = 1.01
    with pytest.raises(cadmm.ModelError, match=f"is wrong.*entry {i} of"):
        cadmm.smooth(function, lambda t: factors * jacobian(t), cp.Variable(M.shape[1]))


@pytest.mark.parametrize(
    ("function", "jacobian", "words"),
    [
        (layer(A)[0], lambda t: A.T, r"shape \(3, 4\); expected \(4, 3\)"),
        (layer(A)[0], lambda t: A.ravel(), r"shape \(12,\); expected \(4, 3\)"),
        (rosen, lambda t: 1.0, r"shape \(\); expected \(1, 3\)"),
        (rosen, None, "takes a function, its Jacobian"),
        (lambda t: 1j * t, np.ones_like, "real numbers"),
        (lambda t: None, np.ones_like, "real numbers"),
        (lambda t: math.log(-1), np.ones_like, "finite at none.*ValueError"),
    ],
)
def test_a_faulty_pair_is_refused_with_its_cause(function, jacobian, words):
    with pytest.raises(cadmm.ModelError, match=words):
        cadmm.smooth(function, jacobian, cp.Variable(3))


def test_a_complex_argument_is_refused():
    with pytest.raises(cadmm.ModelError, match="real expression"):
        cadmm.smooth(np.sin, np.cos, cp.Variable(complex=True))


RIGHT = {
    "steep": (lambda t: np.exp(40 * t), lambda t: 40 * np.exp(40 * t)),
    "a step": (lambda t: np.tanh(1e3 * (t - 1)), lambda t: 1e3 / np.cosh(1e3 * (t - 1)) ** 2),
    "fast": (lambda t: np.sin(1e3 * t), lambda t: 1e3 * np.cos(1e3 * t)),
    "a pole": (np.tan, lambda t: np.cos(t) ** -2),
    "an offset": (lambda t: 1e12 + np.sin(t), np.cos),
    "cancellation": (lambda t: (1e8 + np.sin(t)) - 1e8, np.cos),
    "a tail that cancels": (
        lambda t: 1 - special.ndtr(t),
        lambda t: -np.exp(-t * t / 2) / math.tau**0.5,
    ),
    "a naive softplus": (
        lambda t: np.log(1 + np.exp(-5 * t)),
        lambda t: -5 * special.expit(-5 * t),
    ),
    "single precision": (lambda t: np.sin(t).astype(np.float32), np.cos),
    "noise": (lambda t: np.sin(t) + 1e-10 * np.sin(1e15 * t), np.cos),
    "tiny": (lambda t: 1e-200 * t**3, lambda t: 3e-200 * t**2),
    "huge": (lambda t: 1e200 * t**3, lambda t: 3e200 * t**2),
    "constant": (np.ones_like, np.zeros_like),
    "below 1": (np.arcsin, lambda t: (1 - t * t) ** -0.5),
    "above 1": (np.arccosh, lambda t: (t * t - 1) ** -0.5),
    "negative": (lambda t: np.log(-t), lambda t: 1 / t),
    "special": (special.gammaln, special.digamma),
    "raising": (np.vectorize(math.log), lambda t: 1 / t),
    "overflowing": (np.vectorize(math.exp), np.vectorize(math.exp)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(), (50,)])
@pytest.mark.parametrize("case", RIGHT)
def test_a_right_jacobian_raises_no_alarm(case, shape):
    assert cadmm.smooth(*RIGHT[case], cp.Variable(shape)).shape == shape


def test_a_value_shows_the_checker_a_narrow_domain():
    x, pair = cp.Variable(), (lambda t: math.asin(t - 50), lambda t: (1 - (t - 50) ** 2) ** -0.5)
    with pytest.raises(cadmm.ModelError, match="Give the variables a .value"):
        cadmm.smooth(*pair, x)
    x.value = 50.5
    result = cadmm.Problem(x, [cp.square(cadmm.smooth(*pair, x) + 1)]).solve(x0=50.5)
    assert result.x == pytest.approx(50 - math.sin(1))


@pytest.mark.parametrize("x0", [None, 30.0])
def test_a_run_stays_where_math_log_is_defined(x0):
    x = cp.Variable()
    result = cadmm.Problem(x, [cp.square(x + 5) - cadmm.smooth(math.log, np.reciprocal, x)]).solve(
        x0=x0
    )
    assert result.status == "converged"
    assert result.x == pytest.approx(brentq(lambda t: 2 * (t + 5) - 1 / t, 1e-3, 1), rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("when", [0, 2])
def test_a_function_that_raises_during_the_run_ends_it_with_the_cause(method, which, when):
    x, pair, rows = cp.Variable(3), [np.sin, np.cos], None

    def failing(t, sound=pair[which]):
        if rows is not None and len(rows) >= when:
            raise RuntimeError("the simulator is down")
        return sound(t)

    pair[which] = failing
    problem, rows = cadmm.Problem(x, cp.square(cadmm.smooth(*pair, x) - 0.9)), []
    if not when:  # there is no run yet
        with pytest.raises(cadmm.ModelError, match="RuntimeError: the simulator is down"):
            problem.solve(method=method, x0=np.zeros(3))
        return
    with pytest.warns(cadmm.ConvergenceWarning):
        result = problem.solve(method=method, x0=np.zeros(3), callback=rows.append)
    assert result.status == "solver_error"
    assert "RuntimeError: the simulator is down" in result.message
    assert np.isfinite(result.x).all()
