"""Robust losses and sparse penalties."""

import cvxpy as cp
import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

import cadmm_cvx as cadmm
from experiments.benchmarks.literature.case import Case, blocks


def _outliers(rng: Generator) -> tuple[np.ndarray, np.ndarray, cp.Variable]:
    """80 rows for 6 unknowns, with every tenth row corrupted."""
    A = rng.standard_normal((80, 6))
    b = A @ rng.standard_normal(6) + 0.3 * rng.standard_normal(80)
    b[::10] += 10 * rng.standard_normal(8)
    return A, b, cp.Variable(6)


def _sparse(rng: Generator, m: int = 40, n: int = 15) -> tuple[np.ndarray, np.ndarray, cp.Variable]:
    """Columns of about unit length, and a truth with three entries that are not 0."""
    A = rng.standard_normal((m, n)) / np.sqrt(m)
    return A, A[:, :3] @ [2.0, -1.5, 1.0] + 0.03 * rng.standard_normal(m), cp.Variable(n)


def tukey(rng: Generator) -> Case:
    """The biweight, from least squares (Beaton and Tukey, 1974)."""
    (A, b, x), c = _outliers(rng), 4.685

    def objective(x: np.ndarray) -> float:
        r = A @ x - b
        return np.where(
            abs(r) <= c, r**2 / 2 - r**4 / (2 * c**2) + r**6 / (6 * c**4), c**2 / 6
        ).sum()

    losses = c**2 / 6 * (1 - cp.pos(1 - ((A @ x - b) / c) ** 2) ** 3)
    return Case(x, losses, objective, x0=np.linalg.lstsq(A, b)[0])


def lorentzian(rng: Generator) -> Case:
    """log(1 + r²/2σ²), with σ = 1 (Black and Anandan, 1996)."""
    A, b, x = _outliers(rng)
    losses = cp.log(1 + (A @ x - b) ** 2 / 2)
    return Case(x, losses, lambda x: np.log1p((A @ x - b) ** 2 / 2).sum())


def geman_mcclure(rng: Generator) -> Case:
    """r²/(σ² + r²) (Geman and McClure, 1987)."""
    A, b, x = _outliers(rng)
    r = A @ x - b
    return Case(x, r**2 / (4 + r**2), lambda x: np.sum(1 - 4 / (4 + (A @ x - b) ** 2)))


def welsch(rng: Generator) -> Case:
    """1 − exp(−(r/c)²), from least squares (Dennis and Welsch, 1978)."""
    (A, b, x), c = _outliers(rng), 2.985
    return Case(
        x,
        [cp.sum(1 - cp.exp(-(((A[k] @ x - b[k]) / c) ** 2))) for k in blocks(80, 4)],
        lambda x: -np.expm1(-((A @ x - b) ** 2) / c**2).sum(),
        x0=np.linalg.lstsq(A, b)[0],
    )


def general_robust_loss(rng: Generator) -> Case:
    """|α − 2|/α·((r²/|α − 2| + 1)^(α/2) − 1), with α = ½ (Barron, 2019)."""
    A, b, x = _outliers(rng)
    losses = 3 * (((A @ x - b) ** 2 / 1.5 + 1) ** 0.25 - 1)
    return Case(x, losses, lambda x: 3 * np.expm1(np.log1p((A @ x - b) ** 2 / 1.5) / 4).sum())


def switchable_constraints(rng: Generator) -> Case:
    """Each row has a private switch that can turn it off (Sünderhauf and Protzel, 2012)."""
    A, b, x = _outliers(rng)
    A, b, switches = A[:32], b[:32], [cp.Variable(8, bounds=[0, 1]) for _ in range(4)]
    agents = [
        cp.sum_squares(cp.multiply(s, A[k] @ x - b[k])) + 2 * cp.sum_squares(1 - s)
        for s, k in zip(switches, blocks(32, 4), strict=True)
    ]
    return Case(
        x,
        agents,
        lambda x, *s: np.sum((np.hstack(s) * (A @ x - b)) ** 2 + 2 * (1 - np.hstack(s)) ** 2),
        private=switches,
        nonneg=lambda x, *s: [np.hstack(s), 1 - np.hstack(s)],
    )


def half_norm(rng: Generator) -> Case:
    """The ℓ½ quasi-norm (Xu, Chang, Xu and Zhang, 2012)."""
    A, b, x = _sparse(rng)
    return Case(
        x,
        (A @ x - b) ** 2,
        lambda x: norm(A @ x - b) ** 2 + 0.1 * np.sum(abs(x) ** 0.5),
        regularizer=0.1 * cp.sum(cp.sqrt(cp.abs(x))),
        kinks=True,
    )


def log_penalty(rng: Generator) -> Case:
    """log(1 + |x|/ε) (Candès, Wakin and Boyd, 2008)."""
    A, b, x = _sparse(rng)
    return Case(
        x,
        [cp.sum_squares(A[k] @ x - b[k]) / 2 for k in blocks(40, 5)],
        lambda x: norm(A @ x - b) ** 2 / 2 + 0.02 * np.log1p(10 * abs(x)).sum(),
        regularizer=0.02 * cp.sum(cp.log(1 + cp.abs(x) / 0.1)),
        kinks=True,
    )


def l1_over_l2(rng: Generator) -> Case:
    """‖x‖₁/‖x‖₂ with Ax = b, from the shortest solution (Rahimi, Wang, Dong and Lou, 2019)."""
    A, _, x = _sparse(rng, 20, 32)
    b = A[:, :3] @ [2.0, -1.5, 1.0]
    return Case(
        x,
        [cadmm.Agent(cp.Constant(0), [A[k] @ x == b[k]]) for k in blocks(20, 4)],
        lambda x: norm(x, 1) / norm(x),
        regularizer=cp.norm1(x) / cp.norm(x),
        zero=lambda x: [A @ x - b],
        kinks=True,
        x0=np.linalg.lstsq(A, b)[0],
    )


def l1_minus_l2(rng: Generator) -> Case:
    """‖x‖₁ − ‖x‖₂ (Yin, Lou, He and Xin, 2015)."""
    A, b, x = _sparse(rng, 20, 30)
    return Case(
        x,
        (A @ x - b) ** 2 / 2,
        lambda x: norm(A @ x - b) ** 2 / 2 + 0.05 * (norm(x, 1) - norm(x)),
        regularizer=0.05 * (cp.norm1(x) - cp.norm(x)),
        kinks=True,
    )


def capped_l1(rng: Generator) -> Case:
    """min(|x|, θ) (Zhang, 2010)."""
    A, b, x = _sparse(rng)
    return Case(
        x,
        (A @ x - b) ** 2,
        lambda x: norm(A @ x - b) ** 2 + 0.2 * abs(x).clip(max=0.5).sum(),
        regularizer=0.2 * cp.sum(cp.minimum(cp.abs(x), 0.5)),
        kinks=True,
    )


def mcp(rng: Generator) -> Case:
    """The minimax concave penalty, which is printed by cases (Zhang, 2010)."""
    (A, b, x), lam, a = _sparse(rng), 0.1, 3.0

    def objective(x: np.ndarray) -> float:
        penalty = np.where(abs(x) <= a * lam, lam * abs(x) - x**2 / (2 * a), a * lam**2 / 2)
        return np.sum((A @ x - b) ** 2) / 2 + penalty.sum()

    penalty = cp.sum(cadmm.mcp(x, lam, a))
    return Case(x, (A @ x - b) ** 2 / 2, objective, regularizer=penalty, kinks=True)


def scad(rng: Generator) -> Case:
    """SCAD, which is printed by cases, under Huber's loss (Fan and Li, 2001)."""
    (A, b, x), lam, a = _sparse(rng), 0.1, 3.7

    def objective(x: np.ndarray) -> float:
        r, t = abs(A @ x - b), abs(x).clip(max=a * lam)
        penalty = np.where(t <= lam, lam * t, (2 * a * lam * t - t**2 - lam**2) / (2 * a - 2))
        return np.where(r <= 0.05, r**2, 0.1 * r - 0.05**2).sum() + penalty.sum()

    penalty = cp.sum(cadmm.scad(x, lam, a))
    return Case(x, cp.huber(A @ x - b, 0.05), objective, regularizer=penalty, kinks=True)


def transformed_l1(rng: Generator) -> Case:
    """(a + 1)|x|/(a + |x|), with a = 1 (Zhang and Xin, 2018)."""
    A, b, x = _sparse(rng)
    return Case(
        x,
        [cp.sum_squares(A[k] @ x - b[k]) / 2 for k in blocks(40, 4)],
        lambda x: norm(A @ x - b) ** 2 / 2 + 0.1 * np.sum(1 - 1 / (1 + abs(x))),
        regularizer=0.05 * cp.sum(2 * cp.abs(x) / (1 + cp.abs(x))),
        kinks=True,
    )
