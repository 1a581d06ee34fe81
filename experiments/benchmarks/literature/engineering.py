"""Communications, power, control, finance and physics."""

import cvxpy as cp
import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from scipy.spatial.distance import pdist

import cadmm_cvx as cadmm
from experiments.benchmarks.literature.case import Case


def _gains(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Six links' own gains, and the gains between them."""
    return rng.uniform(1, 3, 6), rng.exponential(0.15, (6, 6)) * (1 - np.eye(6))


def sum_rate(rng: Generator) -> Case:
    """Σ log(1 + SINR) under limits on power (Luo and Zhang, 2008)."""
    (own, G), p = _gains(rng), cp.Variable(6)
    return Case(
        p,
        -cp.log(1 + cp.multiply(own, p) / (0.1 + G @ p)),
        lambda p: np.sum(np.log(0.1 + G @ p) - np.log(0.1 + G @ p + own * p)),
        constraints=[p >= 0, p <= 1],
        nonneg=lambda p: [p, 1 - p],
    )


def energy_efficiency(rng: Generator) -> Case:
    """The sum of each link's rate over its power (Zappone and Jorswieck, 2015)."""
    (own, G), p = _gains(rng), cp.Variable(6, bounds=[0, 2])
    return Case(
        p,
        [-cp.log(1 + own[i] * p[i] / (0.1 + G[i] @ p)) / (2 * p[i] + 0.5) for i in range(6)],
        lambda p: -np.sum(np.log1p(own * p / (0.1 + G @ p)) / (2 * p + 0.5)),
        nonneg=lambda p: [p, 2 - p],
    )


def valve_point(rng: Generator) -> Case:
    """Economic dispatch with |e·sin(f·(Pmin − P))|, in MW (Walters and Sheble, 1993)."""
    a, b, c, e, f, low, high = rng.uniform(
        [0.001, 7.5, 100, 150, 0.03, 50, 300], [0.005, 8.5, 500, 300, 0.06, 100, 600], (6, 7)
    ).T
    P = cp.Variable(6)
    costs = [
        a[i] * P[i] ** 2 + b[i] * P[i] + c[i] + cp.abs(e[i] * cp.nlp.sin(f[i] * (low[i] - P[i])))
        for i in range(6)
    ]
    return Case(
        P,
        [cadmm.Agent(costs[i], [low[i] <= P[i], P[i] <= high[i]]) for i in range(6)],
        lambda P: a @ P**2 + b @ P + c.sum() + e @ abs(np.sin(f * (low - P))),
        constraints=[cp.sum(P) == 1500],
        zero=lambda P: [P.sum() - 1500],
        nonneg=lambda P: [P - low, high - P],
        kinks=True,
    )


def pendulum(rng: Generator) -> Case:
    """A swing-up by multiple shooting, with an agent for each step (Bock and Plitt, 1984)."""
    h, first = 0.3, rng.uniform(-0.3, 0.3)
    angle, speed, u = cp.Variable(13), cp.Variable(13), cp.Variable(12)
    steps = [
        cadmm.Agent(
            h * u[k] ** 2,
            [
                angle[k + 1] == angle[k] + h * speed[k],
                speed[k + 1] == speed[k] + h * (u[k] - cp.nlp.sin(angle[k])),
            ],
        )
        for k in range(12)
    ]
    ends = [angle[0] == first, speed[0] == 0, angle[12] == np.pi, speed[12] == 0]
    return Case(
        [angle, speed, u],
        steps,
        lambda a, s, u: h * u @ u,
        constraints=[*ends, cp.abs(u) <= 1.8],
        zero=lambda a, s, u: [
            np.diff(a) - h * s[:-1],
            np.diff(s) - h * (u - np.sin(a[:-1])),
            [a[0] - first, s[0], a[-1] - np.pi, s[-1]],
        ],
        nonneg=lambda a, s, u: [1.8 - u, 1.8 + u],
    )


def unicycle(rng: Generator) -> Case:
    """Steering through waypoints, past an obstacle, by single shooting (LaValle, 2006)."""
    h, v, omega = 0.4, cp.Variable(10), cp.Variable(10)
    goals = np.linspace([0.3, 0.2], [3, 2], 10) + rng.normal(0, 0.05, (10, 2))
    heading = h * cp.cumsum(omega)
    x, y = (h * cp.cumsum(cp.multiply(v, f(heading))) for f in (cp.nlp.cos, cp.nlp.sin))

    def path(v: np.ndarray, omega: np.ndarray) -> np.ndarray:
        return h * np.cumsum(v * np.exp(1j * h * np.cumsum(omega)))

    return Case(
        [v, omega],
        (x - goals[:, 0]) ** 2 + (y - goals[:, 1]) ** 2 + 0.1 * (v**2 + omega**2),
        lambda v, w: norm(path(v, w) - goals @ [1, 1j]) ** 2 + 0.1 * (v @ v + w @ w),
        constraints=[(x - 1.5) ** 2 + (y - 1.2) ** 2 >= 0.25],
        nonneg=lambda v, w: [abs(path(v, w) - (1.5 + 1.2j)) ** 2 - 0.25],
        x0=[np.full(10, 0.5), np.zeros(10)],
    )


def bilinear_eigenvalue(rng: Generator) -> Case:
    """λmax of biaffine matrices, in a box (Goh, Safonov and Papavassilopoulos, 1995)."""
    F = rng.standard_normal((3, 4, 4, 4, 4))
    F = (F + F.swapaxes(3, 4)) / 2
    x, y = cp.Variable(3, bounds=[-1, 1]), cp.Variable(3, bounds=[-1, 1])
    agents = [
        cp.lambda_max(
            G[0, 0]
            + sum(x[i] * G[i + 1, 0] + y[i] * G[0, i + 1] for i in range(3))
            + sum(x[i] * y[j] * G[i + 1, j + 1] for i in range(3) for j in range(3))
        )
        for G in F
    ]

    def objective(x: np.ndarray, y: np.ndarray) -> float:
        return np.linalg.eigvalsh(np.einsum("i,j,aijkl->akl", [1, *x], [1, *y], F))[:, -1].sum()

    return Case(
        [x, y], agents, objective, nonneg=lambda x, y: [1 - x, 1 + x, 1 - y, 1 + y], kinks=True
    )


def risk_parity(rng: Generator) -> Case:
    """Equal shares of the risk, from equal weights (Maillard, Roncalli and Teïletche, 2010)."""
    returns = (rng.standard_normal((60, 8)) + rng.standard_normal((60, 1))) * rng.uniform(
        0.1, 0.3, 8
    )
    S, w = np.cov(returns.T), cp.Variable(8, nonneg=True)
    return Case(
        w,
        (cp.multiply(w, S @ w) / cp.quad_form(w, S) - 1 / 8) ** 2,
        lambda w: norm(w * (S @ w) / (w @ S @ w) - 1 / 8) ** 2,
        constraints=[cp.sum(w) == 1],
        zero=lambda w: [w.sum() - 1],
        nonneg=lambda w: [w],
        x0=np.full(8, 1 / 8),
    )


def lennard_jones(rng: Generator) -> Case:
    """Seven atoms, from a shaken lattice, with an agent for each pair (Wales and Doye, 1997)."""
    X = cp.Variable((7, 3))
    i, j = np.triu_indices(7, 1)
    r = cp.norm(X[i] - X[j], axis=1)
    return Case(
        X,
        4 * (r**-12 - r**-6),
        lambda X: 4 * np.sum(pdist(X) ** -12 - pdist(X) ** -6),
        x0=1.1 * np.array(list(np.ndindex(2, 2, 2)))[:7] + rng.normal(0, 0.05, (7, 3)),
    )


def thomson(rng: Generator) -> Case:
    """Seven charges on a sphere (Thomson, 1904)."""
    X, start = cp.Variable((7, 3)), rng.standard_normal((7, 3))
    return Case(
        X,
        [1 / cp.norm(X[i] - X[j]) for i in range(7) for j in range(i)],
        lambda X: np.sum(1 / pdist(X)),
        constraints=[cp.norm(X, axis=1) == 1],
        zero=lambda X: [norm(X, axis=1) - 1],
        x0=start / norm(start, axis=1, keepdims=True),
    )
