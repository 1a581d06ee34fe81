"""Clusters, a dictionary and a smooth curve: non-convex models, each from a given start."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.case import Case, Kind, Model, Point, dealt
from experiments.benchmarks.suite.tools import Central, repeated, uno


def k_means(quick: bool = False) -> Case:
    """Three centres for the iris data, an agent per flower, from three flowers drawn at random."""
    from sklearn.cluster import KMeans
    from sklearn.datasets import load_iris

    X = load_iris().data[:: 10 if quick else 1]
    start = np.random.default_rng(11).choice(X, 3, replace=False)

    def model() -> Model:
        C = cp.Variable(start.shape)
        squares = [cp.sum(cp.square(X - C[k : k + 1]), axis=1) for k in range(3)]
        return Model(cadmm.Problem(C, cp.min(cp.vstack(squares), axis=0)), [C], {"x0": start})

    def distances(C: np.ndarray) -> np.ndarray:
        return np.sum((X[:, None] - C) ** 2, axis=2)

    def objective(C: np.ndarray) -> float:
        return distances(C).min(axis=1).sum()

    def assigned(last: np.ndarray) -> Central:
        C = cp.Variable(start.shape)
        return Central(cp.sum_squares(X - C[distances(last).argmin(axis=1)]), [C])

    return Case(
        Kind.CLUSTERING,
        f"{len(X)}×4, 3 centres",
        model,
        objective,
        {"alternating Uno": repeated(uno(assigned, "filtersqp"), [start], objective)},
        {"scikit-learn": lambda: [KMeans(3, init=start, tol=0).fit(X).cluster_centers_]},
        convex=False,
        baseline=True,
    )


def dictionary(quick: bool = False) -> Case:
    """Minimise ‖Y − C D‖²/2 + λ·Σ |C|. Atoms, D's rows, have a norm of at most 1.

    Each of 4 agents keeps the codes of its own signals.
    """
    rng = np.random.default_rng(12)
    m, n, k = (8, 3, 2) if quick else (100, 10, 5)
    truth, D0 = (D / np.linalg.norm(D, axis=1)[:, None] for D in rng.standard_normal((2, k, n)))
    Y = (rng.standard_normal((m, k)) * (rng.random((m, k)) < 0.4)) @ truth
    Y, lam = Y + rng.normal(0, 0.05, (m, n)), 0.1
    C0 = Y @ D0.T

    def loss(Y: np.ndarray, C: cp.Expression, D: cp.Expression) -> cp.Expression:
        return 0.5 * cp.sum_squares(Y - C @ D) + lam * cp.sum(cp.abs(C))

    def model() -> Model:
        D = cp.Variable((k, n), value=D0)
        parts = [(y, cp.Variable(c.shape, value=c)) for y, c in dealt(4, Y, C0)]
        agents = [loss(y, C, D) for y, C in parts]
        problem = cadmm.Problem(D, agents, constraints=[cp.norm(D, axis=1) <= 1])
        return Model(problem, [cp.vstack([C for _, C in parts]), D], {"warm_start": True})

    def central() -> Central:
        C, D = cp.Variable((m, k), value=C0), cp.Variable((k, n), value=D0)
        return Central(loss(Y, C, D), [C, D], [cp.sum(cp.square(D), axis=1) <= 1])

    def specialist() -> Point:
        from sklearn.decomposition import dict_learning

        start = {"code_init": C0.copy(), "dict_init": D0.copy()}
        return list(
            dict_learning(Y, k, alpha=lam, method="cd", tol=1e-7, max_iter=1000, **start)[:2]
        )

    return Case(
        Kind.FACTORS,
        f"{m}×{n}, {k} atoms",
        model,
        lambda C, D: np.sum((Y - C @ D) ** 2) / 2 + lam * np.abs(C).sum(),
        {"Uno ipopt": uno(central, "ipopt")},
        {"scikit-learn": specialist},
        excess=lambda _, D: [np.linalg.norm(D, axis=1) - 1],
        convex=False,
        baseline=True,
    )


def peaks(quick: bool = False) -> Case:
    """Least squares for a spectrum of overlapping Gaussian peaks, an agent per reading."""
    rng = np.random.default_rng(13)
    m, k = (40, 2) if quick else (2000, 8)
    t = np.linspace(0, k + 1, m)
    x0 = np.array([np.full(k, 2.0), np.arange(1.0, k + 1), np.full(k, 3.0)])

    def curve(x: np.ndarray) -> np.ndarray:
        height, centre, sharpness = x
        return np.exp(-((sharpness * (t[:, None] - centre)) ** 2) / 2) @ height

    y = curve(x0 + rng.uniform(-1, 1, x0.shape) * [[1], [0.2], [1]]) + rng.normal(0, 0.05, m)

    def residual(x: cp.Variable) -> cp.Expression:
        bells = (x[0, j] * cp.exp(-0.5 * cp.square(x[2, j] * (t - x[1, j]))) for j in range(k))
        return sum(bells) - y

    def model() -> Model:
        x = cp.Variable((3, k))
        return Model(cadmm.Problem(x, cp.square(residual(x))), [x], {"x0": x0})

    def central() -> Central:
        x = cp.Variable((3, k), value=x0)
        return Central(cp.sum_squares(residual(x)), [x])

    return Case(
        Kind.SMOOTH,
        f"{m}×{3 * k}",
        model,
        lambda x: np.sum((curve(x) - y) ** 2),
        {"Uno ipopt": uno(central, "ipopt"), "Uno filtersqp": uno(central, "filtersqp")},
        convex=False,
    )
