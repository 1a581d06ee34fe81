"""Set aside: fits to data. The solver is not tuned on these."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse, spatial, special

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.case import Case, Kind, Model, Point, dealt
from experiments.benchmarks.suite.regression import sparse_rows
from experiments.benchmarks.suite.tools import Central, clarabel, scs, uno


def gamma_regression(quick: bool = False) -> Case:
    """Gamma regression with the canonical link and positive features, in 8 agents."""
    rng = np.random.default_rng(21)
    m, n = (40, 3) if quick else (4000, 40)
    A = rng.exponential(size=(m, n))
    y = rng.gamma(3, 1 / (3 * A @ rng.dirichlet(np.ones(n))))

    def loss(x: cp.Variable, A: np.ndarray, y: np.ndarray) -> cp.Expression:
        return (y @ A) @ x - cp.sum(cp.log(A @ x))

    def model() -> Model:
        x = cp.Variable(n)
        return Model(cadmm.Problem(x, [loss(x, *rows) for rows in dealt(8, A, y)]), [x])

    def central() -> Central:
        x = cp.Variable(n)
        return Central(loss(x, A, y), [x])

    return Case(
        Kind.LINEAR,
        f"{m}×{n}",
        model,
        lambda x: np.sum(y * (A @ x) - np.log(A @ x)),
        {"Clarabel": clarabel(central, 1e-5), "SCS": scs(central, 1e-4)},
    )


def multiclass_svm(quick: bool = False) -> Case:
    """Crammer and Singer's support vector machine on handwritten digits, in 5 agents."""
    from sklearn.datasets import load_digits
    from sklearn.svm import LinearSVC

    m, k = (20, 3) if quick else (500, 10)
    X, labels = (part[:m] for part in load_digits(n_class=k, return_X_y=True))
    A, Y, cost = X[:, :: 7 if quick else 1] / 16, np.eye(k)[labels], 0.1
    n = A.shape[1]

    def loss(W: cp.Variable, A: np.ndarray, Y: np.ndarray) -> cp.Expression:
        return cost * (cp.sum(cp.max(A @ W + 1 - Y, axis=1)) - cp.sum(cp.multiply(A.T @ Y, W)))

    def model() -> Model:
        W = cp.Variable((n, k))
        agents = [loss(W, *rows) for rows in dealt(5, A, Y)]
        return Model(cadmm.Problem(W, agents, regularizer=0.5 * cp.sum_squares(W)), [W])

    def central() -> Central:
        W = cp.Variable((n, k))
        return Central(loss(W, A, Y) + 0.5 * cp.sum_squares(W), [W])

    def objective(W: np.ndarray) -> float:
        margins = A @ W - (A @ W)[np.arange(m), labels, None]
        return cost * (margins + 1 - Y).max(axis=1).sum() + np.sum(W**2) / 2

    def specialist() -> Point:
        settings = {"multi_class": "crammer_singer", "fit_intercept": False, "random_state": 0}
        return [LinearSVC(C=cost, tol=1e-6, **settings).fit(A, labels).coef_.T]

    general = {"SCS": scs(central, 1e-5)}
    size = f"{m}×{n}, {k} classes"
    return Case(Kind.MINIMAX, size, model, objective, general, {"scikit-learn": specialist})


def sparse_huber(quick: bool = False) -> Case:
    """Huber regression with an l1 penalty on more columns than rows, in 6 agents."""
    rng = np.random.default_rng(22)
    m, n = (30, 40) if quick else (2000, 4000)
    A, lam = sparse_rows(rng, m, n, 15), 3.0
    b = A @ (3 * rng.standard_normal(n) * (np.arange(n) % 25 == 0)) + 0.3 * rng.standard_t(2, m)

    def loss(x: cp.Variable, A: Any, b: np.ndarray) -> cp.Expression:
        return 0.5 * cp.sum(cp.huber(A @ x - b, 1))

    def model() -> Model:
        x = cp.Variable(n)
        agents = [loss(x, *rows) for rows in dealt(6, A, b)]
        return Model(cadmm.Problem(x, agents, regularizer=lam * cp.norm1(x)), [x])

    def central() -> Central:
        x = cp.Variable(n)
        return Central(loss(x, A, b) + lam * cp.norm1(x), [x])

    def specialist() -> Point:
        from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

        solver = solvers.AndersonCD(fit_intercept=False, tol=1e-6)
        fit = GeneralizedLinearEstimator(datafits.Huber(1.0), penalties.L1(lam / m), solver)
        return [fit.fit(A, b).coef_]

    return Case(
        Kind.SPARSE,
        f"{m}×{n}",
        model,
        lambda x: special.huber(1, A @ x - b).sum() + lam * np.abs(x).sum(),
        {"SCS": scs(central, 1e-7), "Clarabel": clarabel(central, method="faer")},
        {"skglm": specialist},
    )


def convex_clustering(quick: bool = False) -> Case:
    """Each point is an agent with a centre. A sum of norms fuses those of near neighbours."""
    rng = np.random.default_rng(23)
    m, n = (8, 2) if quick else (400, 4)
    X, lam = rng.normal(0, 2, (5, n))[np.arange(m) % 5] + rng.standard_normal((m, n)), 0.5
    distances, neighbours = spatial.KDTree(X).query(X, range(2, 7))
    i, j = np.repeat(np.arange(m), 5), neighbours.ravel()
    w, at = lam * np.exp(-(distances.ravel() ** 2) / 4), sparse.eye_array(m, format="csr")
    D = at[i] - at[j]

    def terms(U: cp.Variable) -> tuple[cp.Expression, cp.Expression]:
        return cp.square(U - X) / 2, w @ cp.norm(D @ U, axis=1)

    def model() -> Model:
        U = cp.Variable((m, n))
        squares, fusion = terms(U)
        return Model(cadmm.Problem(U, cp.sum(squares, axis=1), regularizer=fusion), [U])

    def central() -> Central:
        U = cp.Variable((m, n))
        squares, fusion = terms(U)
        return Central(cp.sum(squares) + fusion, [U])

    return Case(
        Kind.CLUSTERING,
        f"{m}×{n}",
        model,
        lambda U: np.sum((U - X) ** 2) / 2 + w @ np.linalg.norm(U[i] - U[j], axis=1),
        {"Clarabel": clarabel(central), "SCS": scs(central, 1e-5)},
    )


def nonnegative_factors(quick: bool = False) -> Case:
    """Y ≈ W H with both non-negative, and a ridge. Each of 4 agents keeps its rows of W."""
    rng = np.random.default_rng(24)
    m, n, k = (8, 4, 2) if quick else (80, 20, 3)
    Y = rng.gamma(0.5, size=(m, k)) @ rng.gamma(0.5, size=(k, n)) + rng.uniform(0, 0.2, (m, n))
    W0, H0, lam = rng.random((m, k)), rng.random((k, n)), 0.5

    def loss(Y: np.ndarray, W: Any, H: Any) -> cp.Expression:
        return 0.5 * (cp.sum_squares(Y - W @ H) + lam * cp.sum_squares(W))

    def factor(start: np.ndarray) -> cp.Variable:
        return cp.Variable(start.shape, nonneg=True, value=start)

    def model() -> Model:
        H, parts = factor(H0), [(y, factor(w)) for y, w in dealt(4, Y, W0)]
        agents = [loss(y, W, H) for y, W in parts]
        problem = cadmm.Problem(H, agents, regularizer=lam / 2 * cp.sum_squares(H))
        return Model(problem, [cp.vstack([W for _, W in parts]), H], {"warm_start": True})

    def central() -> Central:
        W, H = factor(W0), factor(H0)
        return Central(loss(Y, W, H) + lam / 2 * cp.sum_squares(H), [W, H])

    def specialist() -> Point:
        from sklearn.decomposition import NMF

        fit = NMF(k, init="custom", alpha_W=lam / n, alpha_H=lam / m, tol=1e-5, max_iter=5000)
        return [fit.fit_transform(Y, W=W0.copy(), H=H0.copy()), fit.components_]

    return Case(
        Kind.FACTORS,
        f"{m}×{n}, rank {k}",
        model,
        lambda W, H: (np.sum((Y - W @ H) ** 2) + lam * np.sum(W**2) + lam * np.sum(H**2)) / 2,
        {"Uno ipopt": uno(central, "ipopt")},
        {"scikit-learn": specialist},
        excess=lambda W, H: [-W, -H],
        convex=False,
    )


def tanh_network(quick: bool = False) -> Case:
    """Least squares for one hidden layer, with weight decay, in 4 agents."""
    rng = np.random.default_rng(25)
    m, n, k = (20, 2, 2) if quick else (600, 6, 4)
    A, lam = np.c_[np.ones(m), rng.standard_normal((m, n - 1))], 0.05
    y = np.tanh(A @ rng.standard_normal((n, k))) @ rng.uniform(1, 2, k) + rng.normal(0, 0.1, m)
    x0 = [rng.normal(0, 0.5, (n, k)), rng.normal(0, 0.5, k)]

    def loss(W: cp.Variable, v: cp.Variable, A: np.ndarray, y: np.ndarray) -> cp.Expression:
        return cp.sum_squares(cp.nlp.tanh(A @ W) @ v - y)

    def decay(W: cp.Variable, v: cp.Variable) -> cp.Expression:
        return lam * (cp.sum_squares(W) + cp.sum_squares(v))

    def model() -> Model:
        W, v = cp.Variable((n, k)), cp.Variable(k)
        agents = [loss(W, v, *rows) for rows in dealt(4, A, y)]
        return Model(cadmm.Problem([W, v], agents, regularizer=decay(W, v)), [W, v], {"x0": x0})

    def central() -> Central:
        W, v = (cp.Variable(start.shape, value=start) for start in x0)
        return Central(loss(W, v, A, y) + decay(W, v), [W, v])

    return Case(
        Kind.SMOOTH,
        f"{m}×{n}, {k} units",
        model,
        lambda W, v: np.sum((np.tanh(A @ W) @ v - y) ** 2) + lam * (np.sum(W**2) + v @ v),
        {"Uno ipopt": uno(central, "ipopt"), "Uno filtersqp": uno(central, "filtersqp")},
        convex=False,
    )
