"""Phase retrieval, localisation and curve fitting."""

import cvxpy as cp
import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

import cadmm_cvx as cadmm
from experiments.benchmarks.literature.case import Case, blocks


def _magnitudes(rng: Generator) -> tuple[np.ndarray, np.ndarray, cp.Variable]:
    A = rng.standard_normal((80, 8))
    return A, abs(A @ rng.standard_normal(8) + 0.05 * rng.standard_normal(80)), cp.Variable(8)


def _scene(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Eight anchors on a ring, and three targets inside it."""
    angles = np.pi / 4 * (np.arange(8) + rng.uniform(-0.3, 0.3, 8))
    return 10 * np.c_[np.cos(angles), np.sin(angles)], rng.uniform(-4, 4, (3, 2))


def _distances(anchors: np.ndarray, X: np.ndarray) -> np.ndarray:
    return norm(X - anchors[:, None], axis=2)


def wirtinger_flow(rng: Generator) -> Case:
    """Least squares on intensities, from a spectral start (Candès, Li and Soltanolkotabi, 2015)."""
    A, b, x = _magnitudes(rng)
    return Case(
        x,
        (b**2 - cp.abs(A @ x) ** 2) ** 2 / 160,
        lambda x: np.mean(((A @ x) ** 2 - b**2) ** 2) / 2,
        x0=cadmm.spectral_start(A, b**2),
    )


def amplitude_flow(rng: Generator) -> Case:
    """Least squares on amplitudes, from a spectral start (Wang, Giannakis and Eldar, 2018)."""
    A, b, x = _magnitudes(rng)
    return Case(
        x,
        (b - cp.abs(A @ x)) ** 2 / 160,
        lambda x: np.mean((abs(A @ x) - b) ** 2) / 2,
        kinks=True,
        x0=cadmm.spectral_start(A, b**2),
    )


def blind_deconvolution(rng: Generator) -> Case:
    """|⟨l, w⟩⟨r, x⟩ − y|, with outliers (Charisopoulos, Davis, Díaz and Drusvyatskiy, 2019)."""
    L, R = rng.standard_normal((2, 80, 5))
    y = (L @ rng.standard_normal(5)) * (R @ rng.standard_normal(5))
    y[::10] = 5 * rng.standard_normal(8)
    w, x = cp.Variable(5), cp.Variable(5)
    losses = cp.abs(cp.multiply(L @ w, R @ x) - y) / 80
    return Case([w, x], losses, lambda w, x: abs((L @ w) * (R @ x) - y).mean(), kinks=True)


def frequency_estimation(rng: Generator) -> Case:
    """Two tones in noise, from the nearest Fourier bins (Rife and Boorstyn, 1976)."""
    t, bins = np.arange(48.0), 2 * np.pi / 48 * np.array([5, 12])

    def tones(a: np.ndarray, omega: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return np.cos(np.outer(t, omega) + phi) @ a

    y = tones(np.array([1.5, 1]), bins + rng.uniform(-0.03, 0.03, 2), rng.uniform(-1, 1, 2))
    y += 0.1 * rng.standard_normal(48)
    a, omega, phi = (cp.Variable(2) for _ in range(3))
    return Case(
        [a, omega, phi],
        (y - sum(a[k] * cp.nlp.cos(omega[k] * t + phi[k]) for k in range(2))) ** 2,
        lambda *values: norm(y - tones(*values)) ** 2,
        x0=[np.ones(2), bins, np.zeros(2)],
    )


def range_localisation(rng: Generator) -> Case:
    """(‖x − a‖ − r)², with an agent for each anchor (Beck, Stoica and Li, 2008)."""
    (anchors, targets), X = _scene(rng), cp.Variable((3, 2))
    ranges = _distances(anchors, targets) + rng.normal(0, 0.2, (8, 3))
    agents = [
        sum((cp.norm(X[j] - a) - r[j]) ** 2 for j in range(3))
        for a, r in zip(anchors, ranges, strict=True)
    ]
    return Case(X, agents, lambda X: norm(_distances(anchors, X) - ranges) ** 2)


def bearing_localisation(rng: Generator) -> Case:
    """Bearings from a baseline, from a point in front of it (Gavish and Weiss, 1992)."""
    posts, (_, targets), X = np.linspace(-10, 10, 8), _scene(rng), cp.Variable((3, 2))

    def bearings(X: np.ndarray) -> np.ndarray:
        return np.arctan((X[:, 0] - posts[:, None]) / X[:, 1])

    seen = bearings(targets + [0, 10]) + rng.normal(0, 0.02, (8, 3))
    agents = [
        cp.sum_squares(
            b - cadmm.smooth(np.arctan, lambda t: 1 / (1 + t**2), (X[:, 0] - p) / X[:, 1])
        )
        for p, b in zip(posts, seen, strict=True)
    ]
    return Case(X, agents, lambda X: norm(seen - bearings(X)) ** 2, x0=np.tile([0.0, 5.0], (3, 1)))


def tdoa_localisation(rng: Generator) -> Case:
    """Range differences to a reference anchor (Chan and Ho, 1994)."""
    (anchors, targets), X = _scene(rng), cp.Variable((3, 2))

    def differences(X: np.ndarray) -> np.ndarray:
        return _distances(anchors[1:], X) - _distances(anchors[:1], X)

    seen = differences(targets) + rng.normal(0, 0.1, (7, 3))
    agents = [
        sum((cp.norm(X[j] - a) - cp.norm(X[j] - anchors[0]) - d[j]) ** 2 for j in range(3))
        for a, d in zip(anchors[1:], seen, strict=True)
    ]
    return Case(X, agents, lambda X: norm(differences(X) - seen) ** 2)


def rss_localisation(rng: Generator) -> Case:
    """Path loss in decibels (Patwari, Hero, Perkins, Correal and O'Dea, 2003)."""
    (anchors, targets), X = _scene(rng), cp.Variable((3, 2))
    power = -40 - 30 * np.log10(_distances(anchors, targets)) + rng.standard_normal((8, 3))
    agents = [
        cp.sum_squares(p + 40 + 30 * cp.log(cp.norm(X - a[None], axis=1)) / np.log(10))
        for a, p in zip(anchors, power, strict=True)
    ]
    return Case(X, agents, lambda X: norm(power + 40 + 30 * np.log10(_distances(anchors, X))) ** 2)


def minimax_rational(rng: Generator) -> Case:
    """The best (2, 2) rational fit of exp, from the zero function (Cheney, 1966)."""
    t = np.linspace(-1, 1, 21)
    y, p, q = np.exp(t) + rng.normal(0, 1e-3, 21), cp.Variable(3), cp.Variable(2)
    errors = (p[0] + p[1] * t + p[2] * t**2) / (1 + q[0] * t + q[1] * t**2) - y
    return Case(
        [p, q],
        [cp.max(cp.abs(errors))],
        lambda p, q: abs(np.polyval(p[::-1], t) / np.polyval([*q[::-1], 1], t) - y).max(),
        kinks=True,
        x0=[np.zeros(3), np.zeros(2)],
    )


def minimax_exponential(rng: Generator) -> Case:
    """1/s by three exponentials, with a shared error bound (Burke, Lewis and Overton, 2005)."""
    s = np.geomspace(1, 10, 40) * rng.uniform(0.99, 1.01, 40)
    a, b, bound = cp.Variable(3), cp.Variable(3), cp.Variable()
    errors = [1 / s[k] - sum(a[j] * cp.exp(-b[j] * s[k]) for j in range(3)) for k in blocks(40, 4)]
    return Case(
        [a, b, bound],
        [cadmm.Agent(bound / 4, [cp.abs(e) <= bound]) for e in errors],
        lambda a, b, bound: bound,
        nonneg=lambda a, b, bound: [
            bound + sign * (1 / s - np.exp(-np.outer(s, b)) @ a) for sign in (-1, 1)
        ],
        x0=[np.array([0.3, 1.0, 2.0]), np.array([0.1, 0.7, 2.5]), 1.0],
    )
