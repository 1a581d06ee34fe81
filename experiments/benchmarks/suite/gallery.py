"""Models of the gallery in `problems/`, at larger sizes."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm
from experiments.benchmarks import peers
from experiments.benchmarks.suite.case import Case, Kind, Model
from experiments.benchmarks.suite.tools import Central, uno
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

    return Case(
        Kind.GALLERY,
        f"{m}×{n}, rank {k}",
        model,
        lambda U, V: np.abs(U @ V.T - M).sum(),
        {"Uno": uno(central, "ipopt")},
        convex=False,
    )


def nonconvex_logistic(quick: bool = False) -> Case:
    """The mean logistic loss + λ·Σ x²/(1 + x²) on correlated columns, an agent per row, from 0."""
    rng = np.random.default_rng(15)
    m, n = (40, 3) if quick else (3000, 50)
    A, lam = (rng.standard_normal((m, n)) + rng.standard_normal((m, 1))) / np.sqrt(2), 0.01
    y = np.sign(A @ (2 * rng.standard_normal(n) * (np.arange(n) % 5 == 0)) + rng.logistic(size=m))

    def terms(x: cp.Variable) -> tuple[cp.Expression, cp.Expression]:
        return cp.logistic(-cp.multiply(y, A @ x)) / m, lam * cp.sum(x**2 / (1 + x**2))

    def model() -> Model:
        x = cp.Variable(n)
        loss, penalty = terms(x)
        return Model(cadmm.Problem(x, loss, regularizer=penalty), [x], {"x0": np.zeros(n)})

    def central() -> Central:
        x = cp.Variable(n, value=np.zeros(n))
        loss, penalty = terms(x)
        return Central(cp.sum(loss) + penalty, [x])

    return Case(
        Kind.SMOOTH,
        f"{m}×{n}",
        model,
        lambda x: np.logaddexp(0, -y * (A @ x)).mean() + lam * np.sum(x**2 / (1 + x**2)),
        {"Uno": uno(central, "ipopt")},
        convex=False,
    )
