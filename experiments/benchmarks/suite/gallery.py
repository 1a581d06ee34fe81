"""Models of the gallery in `problems/`, at larger sizes."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm
from experiments.benchmarks import peers
from experiments.benchmarks.suite.case import Case, Kind, Model
from experiments.benchmarks.suite.tools import Central, clarabel, repeated, signed_parts, uno
from problems.phase_retrieval import generate


def phase_retrieval(quick: bool = False) -> Case:
    """The paper's noisy experiment, from the spectral start."""
    m, n = (30, 3) if quick else (800, 100)
    A, b, _ = generate(0, m, n)
    x0 = cadmm.spectral_start(A, b)

    def model() -> Model:
        x = cp.Variable(n)
        return Model(cadmm.Problem(x, cp.abs(cp.square(A @ x) - b)), [x], {"x0": x0})

    return Case(
        Kind.GALLERY,
        f"{m}×{n}",
        model,
        lambda x: peers.misfit(A, b, x),
        {
            "prox-linear Clarabel": lambda: [peers.prox_linear(A, b, x0)],
            "DCCP": lambda: [peers.convex_concave(A, b, x0)],
        },
        convex=False,
    )


def low_rank(quick: bool = False) -> Case:
    """Minimise Σ |U Vᵀ − M| at 5% outliers, an agent per entry, from a clipped M's SVD."""
    rng = np.random.default_rng(14)
    m, n, k = (8, 6, 1) if quick else (60, 40, 3)
    M = rng.standard_normal((m, k)) @ rng.standard_normal((k, n))
    M = np.where(rng.random(M.shape) < 0.05, rng.normal(0, 5 * M.std(), M.shape), M)
    limit = np.quantile(np.abs(M), 0.8)
    left, sizes, right = np.linalg.svd(np.clip(M, -limit, limit), full_matrices=False)
    x0 = [factor[:, :k] * np.sqrt(sizes[:k]) for factor in (left, right.T)]

    def model() -> Model:
        U, V = cp.Variable((m, k)), cp.Variable((n, k))
        problem = cadmm.Problem([U, V], cp.vec(cp.abs(U @ V.T - M), order="C"))
        return Model(problem, [U, V], {"x0": x0})

    def central() -> Central:
        U, V = (cp.Variable(start.shape, value=start) for start in x0)
        return Central(cp.sum(cp.abs(U @ V.T - M)), [U, V])

    def linearised(U: np.ndarray, V: np.ndarray) -> Central:
        dU, dV = cp.Variable((m, k)), cp.Variable((n, k))
        misfit = cp.sum(cp.abs(U @ V.T + dU @ V.T + U @ dV.T - M))
        return Central(misfit + (cp.sum_squares(dU) + cp.sum_squares(dV)) / 2, [U + dU, V + dV])

    def objective(U: np.ndarray, V: np.ndarray) -> float:
        return np.abs(U @ V.T - M).sum()

    general = {
        "prox-linear Clarabel": repeated(clarabel(linearised), x0, objective, 1e-6),
        "Uno ipopt": uno(central, "ipopt"),
    }
    return Case(Kind.GALLERY, f"{m}×{n}, rank {k}", model, objective, general, convex=False)


def nonconvex_logistic(quick: bool = False) -> Case:
    """The mean logistic loss + λ·Σ x²/(1 + x²) on correlated columns, an agent per row, from 0."""
    rng = np.random.default_rng(15)
    m, n = (40, 3) if quick else (3000, 50)
    A, lam = (rng.standard_normal((m, n)) + rng.standard_normal((m, 1))) / np.sqrt(2), 0.01
    y = np.sign(A @ (2 * rng.standard_normal(n) * (np.arange(n) % 5 == 0)) + rng.logistic(size=m))

    def terms(x: cp.Variable) -> tuple[cp.Expression, cp.Expression]:
        return cp.logistic(-cp.multiply(y, A @ x)), lam * cp.sum(x**2 / (1 + x**2))

    def model() -> Model:
        x = cp.Variable(n)
        loss, penalty = terms(x)
        return Model(cadmm.Problem(x, loss / m, regularizer=penalty), [x], {"x0": np.zeros(n)})

    def central() -> Central:
        x = cp.Variable(n, value=np.zeros(n))
        loss, penalty = terms(x)
        return Central(1 / m * cp.sum(loss) + penalty, [x])

    return Case(
        Kind.SMOOTH,
        f"{m}×{n}",
        model,
        lambda x: np.logaddexp(0, -y * (A @ x)).mean() + lam * np.sum(x**2 / (1 + x**2)),
        {"Uno filtersqp": uno(central, "filtersqp")},
        convex=False,
    )


def mcp(quick: bool = False) -> Case:
    """MCP regression from 0, an agent per row. One standardised column in a hundred matters."""
    rng = np.random.default_rng(6)
    m, n = (40, 10) if quick else (500, 2000)
    A, lam, x0 = rng.standard_normal((m, n)), 0.1, np.zeros(n)
    A = np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0))  # the layout that skglm prefers
    b = A @ (rng.standard_normal(n) * (np.arange(n) % 100 == 0)) + 0.5 * rng.standard_normal(m)

    def model() -> Model:
        x = cp.Variable(n)
        loss, penalty = cp.square(A @ x - b) / (2 * m), cp.sum(cadmm.mcp(x, lam, 3.0))
        return Model(cadmm.Problem(x, loss, regularizer=penalty), [x], {"x0": x0})

    def objective(x: np.ndarray) -> float:
        t = np.minimum(np.abs(x), 3 * lam)
        return np.mean((A @ x - b) ** 2) / 2 + np.sum(lam * t - t**2 / 6)

    def central() -> Central:
        """MCP(x) is the least of w·|x| + 3/2·(λ − w)² over w ≥ 0."""
        (p, q), w = signed_parts(n), cp.Variable(n, nonneg=True, value=np.full(n, lam))
        residual, penalty = cp.Variable(m, value=-b), w @ (p + q) + 1.5 * cp.sum_squares(lam - w)
        loss = 0.5 / m * cp.sum_squares(residual)
        return Central(loss + penalty, [p - q], [residual == A @ (p - q) - b])

    return Case(
        Kind.GALLERY,
        f"{m}×{n}",
        model,
        objective,
        {"Uno filtersqp": uno(central, "filtersqp")},
        {"skglm": lambda: [peers.coordinate_descent(A, b, x0, lam)]},
        convex=False,
        baseline=True,
    )
