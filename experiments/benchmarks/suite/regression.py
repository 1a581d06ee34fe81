"""Linear models, on dense and on sparse data."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse, special

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.case import Case, Kind, Model, Peer, Point, dealt
from experiments.benchmarks.suite.tools import Central, clarabel, scs, signed_parts, uno


def sparse_rows(rng: np.random.Generator, m: int, n: int, entries: int) -> sparse.csr_array:
    """Gaussian entries at random places, `entries` to a row on average."""
    draw = rng.standard_normal
    return sparse.random_array((m, n), density=entries / n, rng=rng, data_sampler=draw).tocsr()


def lad(quick: bool = False) -> Case:
    """Least absolute deviations with heavy-tailed noise, an agent per row."""
    rng = np.random.default_rng(1)
    A = rng.standard_normal((60, 4) if quick else (5000, 50))
    b = A @ rng.standard_normal(A.shape[1]) + rng.standard_t(2, len(A))

    def central() -> Central:
        """Naming the residual puts the dense matrix in the constraints once, not twice."""
        x, residual = cp.Variable(A.shape[1]), cp.Variable(len(b))
        return Central(cp.norm1(residual), [x], [residual == A @ x - b])

    return _lad(Kind.LINEAR, A, b, {"Clarabel": clarabel(central, 1e-5), "SCS": scs(central, 1e-3)})


def sparse_lad(quick: bool = False) -> Case:
    """The same with five entries to a row."""
    rng = np.random.default_rng(2)
    m, n = (60, 10) if quick else (3000, 1000)
    A = sparse_rows(rng, m, n, 5)
    b = A @ rng.standard_normal(n) + rng.standard_t(2, m)

    def central() -> Central:
        x = cp.Variable(n)
        return Central(cp.norm1(A @ x - b), [x])

    general = {
        "Clarabel": clarabel(central, method="faer"),
        "SCS": scs(central, 1e-6),
    }
    return _lad(Kind.SPARSE, A, b, general)


def _lad(kind: Kind, A: Any, b: np.ndarray, general: dict[str, Peer]) -> Case:
    m, n = A.shape

    def model() -> Model:
        x = cp.Variable(n)
        return Model(cadmm.Problem(x, cp.abs(A @ x - b)), [x])

    return Case(kind, f"{m}×{n}", model, lambda x: np.abs(A @ x - b).sum(), general, baseline=True)


def poisson(quick: bool = False) -> Case:
    """Poisson regression in 10 agents."""
    rng = np.random.default_rng(3)
    m, n = (60, 4) if quick else (5000, 50)
    A = rng.standard_normal((m, n))
    y = rng.poisson(np.exp(A @ rng.standard_normal(n) / np.sqrt(n)))

    def model() -> Model:
        x = cp.Variable(n)
        agents = [cp.sum(cp.exp(a @ x) - cp.multiply(b, a @ x)) for a, b in dealt(10, A, y)]
        return Model(cadmm.Problem(x, agents), [x])

    def central() -> Central:
        x = cp.Variable(n)
        return Central(cp.sum(cp.exp(A @ x)) - (y @ A) @ x, [x])

    def specialist() -> Point:
        from sklearn.linear_model import PoissonRegressor

        return [PoissonRegressor(alpha=0, fit_intercept=False).fit(A, y).coef_]

    return Case(
        Kind.LINEAR,
        f"{m}×{n}",
        model,
        lambda x: np.sum(np.exp(A @ x) - y * (A @ x)),
        {"Uno ipopt": uno(central, "ipopt"), "Uno filtersqp": uno(central, "filtersqp")},
        {"scikit-learn": specialist},
        baseline=True,
    )


def sparse_logistic(quick: bool = False) -> Case:
    """Logistic regression with an l1 penalty and 20 entries to a row, in 8 agents."""
    rng = np.random.default_rng(4)
    m, n = (60, 30) if quick else (4000, 2000)
    A, lam = sparse_rows(rng, m, n, 20), 3.0
    y = np.sign(A @ (2 * rng.standard_normal(n) * (np.arange(n) % 20 == 0)) + rng.logistic(size=m))

    def loss(x: cp.Expression, A: Any, y: np.ndarray) -> cp.Expression:
        return cp.sum(cp.logistic(-cp.multiply(y, A @ x)))

    def model() -> Model:
        x = cp.Variable(n)
        agents = [loss(x, *rows) for rows in dealt(8, A, y)]
        return Model(cadmm.Problem(x, agents, regularizer=lam * cp.norm1(x)), [x])

    def central() -> Central:
        x = cp.Variable(n)
        return Central(loss(x, A, y) + lam * cp.norm1(x), [x])

    def smooth() -> Central:
        p, q = signed_parts(n)
        return Central(loss(p - q, A, y) + lam * cp.sum(p + q), [p - q])

    def specialist() -> Point:
        from skglm import SparseLogisticRegression

        fit = SparseLogisticRegression(alpha=lam / m, fit_intercept=False, tol=1e-6)
        return [fit.fit(A, y).coef_[0]]

    return Case(
        Kind.SPARSE,
        f"{m}×{n}",
        model,
        lambda x: np.logaddexp(0, -y * (A @ x)).sum() + lam * np.abs(x).sum(),
        {"SCS": scs(central, 1e-5), "Uno L-BFGS": uno(smooth, "ipopt", hessian_model="LBFGS")},
        {"skglm": specialist},
    )


def multinomial(quick: bool = False) -> Case:
    """Multinomial regression on the standardised wine data, with a ridge, in 4 agents."""
    from sklearn.datasets import load_wine
    from sklearn.linear_model import LogisticRegression

    X, labels = (part[:: 6 if quick else 1] for part in load_wine(return_X_y=True))
    A, Y = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)], np.eye(3)[labels]
    m, n = A.shape

    def loss(W: cp.Variable, A: np.ndarray, Y: np.ndarray) -> cp.Expression:
        return cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(Y, A @ W))

    def model() -> Model:
        W = cp.Variable((n, 3))
        agents = [loss(W, *rows) for rows in dealt(4, A, Y)]
        return Model(cadmm.Problem(W, agents, regularizer=cp.sum_squares(W) / 2), [W])

    def central() -> Central:
        W = cp.Variable((n, 3))
        return Central(loss(W, A, Y) + cp.sum_squares(W) / 2, [W])

    def specialist() -> Point:
        return [LogisticRegression(fit_intercept=False, tol=1e-5).fit(A, labels).coef_.T]

    return Case(
        Kind.MINIMAX,
        f"{m}×{n}, 3 classes",
        model,
        lambda W: -np.sum(Y * special.log_softmax(A @ W, axis=1)) + np.sum(W**2) / 2,
        {"Clarabel": clarabel(central, 1e-4), "SCS": scs(central, 1e-5)},
        {"scikit-learn": specialist},
        baseline=True,
    )


def chebyshev(quick: bool = False) -> Case:
    """The least largest residual. Each of 10 agents keeps its own below a shared bound."""
    rng = np.random.default_rng(5)
    m, n = (60, 4) if quick else (5000, 50)
    A = rng.standard_normal((m, n))
    b = A @ rng.standard_normal(n) + rng.uniform(-1, 1, m)

    def model() -> Model:
        x, t = cp.Variable(n), cp.Variable()
        agents = [cadmm.Agent(t / 10, [cp.norm_inf(a @ x - y) <= t]) for a, y in dealt(10, A, b)]
        return Model(cadmm.Problem([x, t], agents), [x])

    def central() -> Central:
        x = cp.Variable(n)
        return Central(cp.norm_inf(A @ x - b), [x])

    return Case(
        Kind.MINIMAX,
        f"{m}×{n}",
        model,
        lambda x: np.abs(A @ x - b).max(),
        {"Uno filtersqp": uno(central, "filtersqp")},
        baseline=True,
    )
