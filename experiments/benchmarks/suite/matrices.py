"""Models whose unknown is a matrix or an image."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.case import Case, Kind, Model, Point, dealt
from experiments.benchmarks.suite.tools import Central, clarabel, repeated, scs, solved


def robust_pca(quick: bool = False) -> Case:
    """Minimise ‖L‖_* + λ·Σ |M − L|, an agent per row. M has rank 2, noise and 10% outliers."""
    rng = np.random.default_rng(7)
    n = 4 if quick else 15
    M = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n)) + rng.normal(0, 0.01, (n, n))
    M, lam = M + (rng.random((n, n)) < 0.1) * rng.normal(0, 5, (n, n)), 1 / np.sqrt(n)

    def model() -> Model:
        L = cp.Variable((n, n))
        agents = lam * cp.sum(cp.abs(M - L), axis=1)
        return Model(cadmm.Problem(L, agents, regularizer=cp.normNuc(L)), [L])

    def central() -> Central:
        L = cp.Variable((n, n))
        return Central(cp.normNuc(L) + lam * cp.sum(cp.abs(M - L)), [L])

    return Case(
        Kind.MATRIX,
        f"{n}×{n}",
        model,
        lambda L: np.linalg.norm(L, "nuc") + lam * np.abs(M - L).sum(),
        {"SCS": scs(central, 1e-5), "Clarabel": clarabel(central, 1e-7, "faer")},
        baseline=True,
    )


def graphical_scad(quick: bool = False) -> Case:
    """A sparse precision matrix, with SCAD off the diagonal, from the samples of 4 agents."""
    rng = np.random.default_rng(8)
    n, lam, a = 3 if quick else 10, 0.1, 3.7
    truth = np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1))
    X = np.linalg.solve(np.linalg.cholesky(truth).T, rng.standard_normal((n, 200))).T
    S, off = X.T @ X / len(X), 1 - np.eye(n)

    def model() -> Model:
        P = cp.Variable((n, n), symmetric=True)
        agents = [(cp.trace(x.T @ x / len(x) @ P) - cp.log_det(P)) / 4 for (x,) in dealt(4, X)]
        penalty = cp.sum(cp.multiply(off, cadmm.scad(P, lam, a)))
        return Model(cadmm.Problem(P, agents, regularizer=penalty), [P], {"x0": np.eye(n)})

    def objective(P: np.ndarray) -> float:
        t = np.minimum(np.abs(off * P), a * lam)
        penalty = lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (a - 1))
        return np.sum(S * P) - np.log(np.linalg.eigvalsh(P)).sum() + penalty.sum()

    def reweighted() -> Point:
        """Weighted graphical lassos, compiled once, each from the last one's answer."""
        P, weights = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n), nonneg=True)
        linear = cp.sum(cp.multiply(S, P) + cp.multiply(weights, cp.abs(P)))
        lasso = cp.Problem(cp.Minimize(linear - cp.log_det(P)))

        def step(last: np.ndarray) -> Point:
            weights.value = off * np.clip((a * lam - np.abs(last)) / (a - 1), 0, lam)
            return solved(lasso, [P], solver=cp.SCS, eps_abs=1e-5, eps_rel=1e-5, warm_start=True)

        return repeated(step, [np.eye(n)], objective)()

    general = {"reweighted SCS": reweighted}
    return Case(Kind.MATRIX, f"{n}×{n}", model, objective, general, convex=False, baseline=True)


def max_cut(quick: bool = False) -> Case:
    """The semidefinite relaxation of a maximum cut. Each of 5 agents knows some of the edges."""
    rng = np.random.default_rng(9)
    n = 6 if quick else 60
    i, j = np.nonzero(np.triu(rng.random((n, n)) < 6 / n, 1))
    w = rng.uniform(0.5, 1.5, len(i))

    def loss(X: cp.Variable, i: np.ndarray, j: np.ndarray, w: np.ndarray) -> cp.Expression:
        return w @ (X[i, j] - 1) / 2

    def model() -> Model:
        X = cp.Variable((n, n), PSD=True)
        agents = [loss(X, *edges) for edges in dealt(5, i, j, w)]
        return Model(cadmm.Problem(X, agents, constraints=[cp.diag(X) == 1]), [X])

    def central() -> Central:
        X = cp.Variable((n, n), PSD=True)
        return Central(loss(X, i, j, w), [X], [cp.diag(X) == 1])

    return Case(
        Kind.MATRIX,
        f"{n}×{n}",
        model,
        lambda X: w @ (X[i, j] - 1) / 2,
        {"SCS": scs(central, 1e-6)},
        excess=lambda X: [np.abs(np.diag(X) - 1), -np.linalg.eigvalsh(X)],
    )


def photograph(n: int) -> np.ndarray:
    """scikit-image's cameraman in n × n pixels, between 0 and 1. n must divide 512."""
    from skimage.data import camera

    return camera().reshape(n, -1, n, 512 // n).mean(axis=(1, 3)) / 255


def denoising(quick: bool = False) -> Case:
    """Isotropic total variation. Each of 4 agents has a noisy exposure of the same scene."""
    n, lam = 4 if quick else 64, 0.2
    frames = photograph(n) + np.random.default_rng(10).normal(0, 0.2, (4, n, n))

    def model() -> Model:
        U = cp.Variable((n, n))
        agents = [cp.sum_squares(U - frame) / 2 for frame in frames]
        return Model(cadmm.Problem(U, agents, regularizer=lam * cp.tv(U)), [U])

    def central() -> Central:
        U = cp.Variable((n, n))
        return Central(2 * cp.sum_squares(U - frames.mean(axis=0)) + lam * cp.tv(U), [U])

    def objective(U: np.ndarray) -> float:
        slopes = np.hypot(np.diff(U, axis=0)[:, :-1], np.diff(U, axis=1)[:-1])
        return np.sum((U - frames) ** 2) / 2 + lam * slopes.sum()

    return Case(Kind.IMAGING, f"{n}×{n}", model, objective, {"Clarabel": clarabel(central)})
