"""Classifiers, factorisations and likelihoods."""

import cvxpy as cp
import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

from experiments.benchmarks.literature.case import Case, blocks


def _labelled(rng: Generator) -> tuple[np.ndarray, np.ndarray, cp.Variable]:
    """120 rows for 8 unknowns, with labels ±1 that no plane separates."""
    A = rng.standard_normal((120, 8))
    return A, np.sign(A @ rng.normal(0, 0.6, 8) + rng.logistic(size=120)), cp.Variable(8)


def _covariances(rng: Generator, n: int) -> list[np.ndarray]:
    """Four agents' sample covariances, of 25 rows each."""
    return [A.T @ A / 25 for A in rng.standard_normal((4, 25, n)) * np.linspace(2, 0.5, n)]


def nonconvex_logistic(rng: Generator) -> Case:
    """Logistic regression with x²/(1 + x²) (Reddi, Sra, Póczos and Smola, 2016)."""
    A, y, x = _labelled(rng)
    return Case(
        x,
        [cp.sum(cp.log(1 + cp.exp(-cp.multiply(y[k], A[k] @ x)))) / 120 for k in blocks(120, 6)],
        lambda x: np.logaddexp(0, -y * (A @ x)).mean() + 0.1 * np.sum(x**2 / (1 + x**2)),
        regularizer=0.1 * cp.sum(x**2 / (1 + x**2)),
    )


def sigmoid_loss(rng: Generator) -> Case:
    """1 − tanh of the margin, with a ridge (Mason, Baxter, Bartlett and Frean, 1999)."""
    A, y, x = _labelled(rng)
    return Case(
        x,
        1 - cp.nlp.tanh(cp.multiply(y, A @ x)),
        lambda x: np.sum(1 - np.tanh(y * (A @ x))) + x @ x,
        regularizer=cp.sum_squares(x),
    )


def sigmoid_least_squares(rng: Generator) -> Case:
    """(y − σ(aᵀx))² in a ball (Mei, Bai and Montanari, 2018)."""
    A, y, x = _labelled(rng)
    return Case(
        x,
        ((y + 1) / 2 - 1 / (1 + cp.exp(-A @ x))) ** 2,
        lambda x: norm(y - np.tanh(A @ x / 2)) ** 2 / 4,
        constraints=[cp.norm(x) <= 2],
        nonneg=lambda x: [2 - norm(x)],
    )


def tanh_network(rng: Generator) -> Case:
    """One hidden layer, with weight decay (Krogh and Hertz, 1992)."""
    X = rng.standard_normal((60, 3))
    y = np.sin(X[:, 0]) + 0.5 * np.tanh(X[:, 1] - X[:, 2]) + 0.05 * rng.standard_normal(60)
    W, c, v = cp.Variable((3, 4)), cp.Variable((1, 4)), cp.Variable(4)
    return Case(
        [W, c, v],
        [cp.sum_squares(cp.nlp.tanh(X[k] @ W + c) @ v - y[k]) for k in blocks(60, 4)],
        lambda W, c, v: (
            norm(np.tanh(X @ W + c) @ v - y) ** 2 + 0.1 * (np.sum(W**2) + np.sum(c**2) + v @ v)
        ),
        regularizer=0.1 * (cp.sum_squares(W) + cp.sum_squares(c) + cp.sum_squares(v)),
    )


def nonnegative_factorisation(rng: Generator) -> Case:
    """‖V − WH‖², with an agent for each row (Lee and Seung, 2001)."""
    V = rng.random((8, 2)) @ rng.random((2, 6)) + 0.05 * rng.random((8, 6))
    W, H = cp.Variable((8, 2), nonneg=True), cp.Variable((2, 6), nonneg=True)
    rows = cp.sum((V - W @ H) ** 2, axis=1)
    return Case([W, H], rows, lambda W, H: norm(V - W @ H) ** 2, nonneg=lambda W, H: [W, H])


def matrix_completion(rng: Generator) -> Case:
    """Shared item factors and private user factors (Koren, Bell and Volinsky, 2009)."""
    R = rng.standard_normal((8, 2)) @ rng.standard_normal((2, 10)) + rng.normal(0, 0.1, (8, 10))
    seen = rng.permuted(np.tile(np.arange(10) < 7, (8, 1)), axis=1)
    Q, users = cp.Variable((10, 2)), [cp.Variable(2) for _ in R]
    agents = [
        cp.sum_squares(r[k] - Q[k] @ p) + 0.1 * cp.sum_squares(p)
        for r, k, p in zip(R, seen, users, strict=True)
    ]
    return Case(
        Q,
        agents,
        lambda Q, *P: (
            norm((R - np.array(P) @ Q.T)[seen]) ** 2 + 0.1 * norm(np.vstack([Q, *P])) ** 2
        ),
        regularizer=0.1 * cp.sum_squares(Q),
        private=users,
    )


def tensor_cp(rng: Generator) -> Case:
    """A regularised CP model, with an agent for each slice (Acar, Dunlavy and Kolda, 2011)."""
    T = np.einsum("ir,jr,kr->kij", *rng.standard_normal((3, 4, 2))) + rng.normal(0, 0.05, (4, 4, 4))
    A, B, C = (cp.Variable((4, 2)) for _ in range(3))
    return Case(
        [A, B, C],
        [cp.sum_squares(T[k] - A @ cp.diag(C[k]) @ B.T) for k in range(4)],
        lambda *F: norm(T - np.einsum("ir,jr,kr->kij", *F)) ** 2 + 0.1 * np.square(F).sum(),
        regularizer=0.1 * (cp.sum_squares(A) + cp.sum_squares(B) + cp.sum_squares(C)),
    )


def gaussian_mixture(rng: Generator) -> Case:
    """Weights and means at unit variance, from quantiles (Dempster, Laird and Rubin, 1977)."""
    y = rng.choice([-4.0, 0.0, 3.5], 90, p=[0.3, 0.5, 0.2]) + rng.standard_normal(90)
    w, mu = cp.Variable(3, nonneg=True), cp.Variable(3)
    density = sum(w[k] * cp.exp(-((y - mu[k]) ** 2) / 2) for k in range(3)) / np.sqrt(2 * np.pi)
    return Case(
        [w, mu],
        -cp.log(density),
        lambda w, mu: (
            45 * np.log(2 * np.pi) - np.log(np.exp(-((y[:, None] - mu) ** 2) / 2) @ w).sum()
        ),
        constraints=[cp.sum(w) == 1],
        zero=lambda w, mu: [w.sum() - 1],
        nonneg=lambda w, mu: [w],
        x0=[np.full(3, 1 / 3), np.quantile(y, [0.2, 0.5, 0.8])],
    )


def student_t(rng: Generator) -> Case:
    """Regression with t₄ errors of unknown scale (Lange, Little and Taylor, 1989)."""
    A = rng.standard_normal((60, 5))
    b = A @ rng.standard_normal(5) + 0.5 * rng.standard_t(4, 60)
    x, sigma = cp.Variable(5), cp.Variable()
    return Case(
        [x, sigma],
        cp.log(sigma) + 2.5 * cp.log(1 + ((b - A @ x) / sigma) ** 2 / 4),
        lambda x, s: 60 * np.log(s) + 2.5 * np.log1p((b - A @ x) ** 2 / (4 * s**2)).sum(),
        x0=[np.linalg.lstsq(A, b)[0], 1.0],
    )


def rayleigh_quotient(rng: Generator) -> Case:
    """xᵀCx/xᵀx, with no constraint (Absil, Mahony and Sepulchre, 2008)."""
    covariances, x = _covariances(rng, 8), cp.Variable(8)
    quotients = [-cp.quad_form(x, C) / cp.sum_squares(x) for C in covariances]
    return Case(x, quotients, lambda x: -x @ sum(covariances) @ x / (x @ x))


def stiefel_pca(rng: Generator) -> Case:
    """Decentralised PCA with XᵀX = I (Chen, Garcia, Hong and Shahrampour, 2021)."""
    covariances, X = _covariances(rng, 6), cp.Variable((6, 2))
    return Case(
        X,
        [-cp.trace(X.T @ C @ X) / 2 for C in covariances],
        lambda X: -np.sum(X * (sum(covariances) @ X)) / 2,
        constraints=[np.eye(2) == X.T @ X],
        zero=lambda X: [(X.T @ X - np.eye(2))[np.triu_indices(2)]],
    )


def sparse_pca(rng: Generator) -> Case:
    """An ℓ₁ penalty on the sphere (Chen, Ma, So and Zhang, 2020)."""
    covariances, x = _covariances(rng, 10), cp.Variable(10)
    return Case(
        x,
        [-cp.quad_form(x, C) for C in covariances],
        lambda x: 2 * norm(x, 1) - x @ sum(covariances) @ x,
        regularizer=2 * cp.norm1(x),
        constraints=[cp.sum_squares(x) == 1],
        zero=lambda x: [x @ x - 1],
        kinks=True,
    )
