"""Test functions, from their published starts where they have any."""

import cvxpy as cp
import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from scipy.optimize import rosen

import cadmm_cvx as cadmm
from experiments.benchmarks.literature.case import Case


def rastrigin(rng: Generator) -> Case:
    """x² − 10·cos(2πx) + 10 (Mühlenbein, Schomisch and Born, 1991)."""
    x = cp.Variable(10)
    return Case(
        x,
        x**2 - 10 * cp.nlp.cos(2 * np.pi * x) + 10,
        lambda x: x @ x + 20 * np.sum(np.sin(np.pi * x) ** 2),
        x0=rng.uniform(-5.12, 5.12, 10),
    )


def griewank(rng: Generator) -> Case:
    """A bowl less a product of cosines (Griewank, 1981)."""
    x, roots = cp.Variable(6), np.sqrt(np.arange(1, 7))
    return Case(
        x,
        [cp.sum_squares(x) / 4000, 1 - cp.prod(cp.nlp.cos(x / roots))],
        lambda x: 1 + x @ x / 4000 - np.cos(x / roots).prod(),
        x0=rng.uniform(-20, 20, 6),
    )


def ackley(rng: Generator) -> Case:
    """Exponentials of a norm and of cosines (Ackley, 1987)."""
    x = cp.Variable(5)
    funnel = 20 - 20 * cp.exp(-0.2 * cp.sqrt(cp.sum(x**2) / 5))
    return Case(
        x,
        [funnel, np.e - cp.exp(cp.sum(cp.nlp.cos(2 * np.pi * x)) / 5)],
        lambda x: (
            np.e - 20 * np.expm1(-0.2 * norm(x) / 5**0.5) - np.exp(np.cos(2 * np.pi * x).mean())
        ),
        kinks=True,
        x0=rng.uniform(-5, 5, 5),
    )


def polyak_lojasiewicz(rng: Generator) -> Case:
    """t² + 3·sin²t, of residuals (Karimi, Nutini and Schmidt, 2016)."""
    A, x = rng.standard_normal((30, 5)), cp.Variable(5)
    b = A @ rng.standard_normal(5) + 0.2 * rng.standard_normal(30)
    return Case(
        x,
        (A @ x - b) ** 2 + 3 * cp.nlp.sin(A @ x - b) ** 2,
        lambda x: norm(A @ x - b) ** 2 + 1.5 * np.sum(1 - np.cos(2 * (A @ x - b))),
    )


def rosenbrock(rng: Generator) -> Case:
    """The valley, chained (Rosenbrock, 1960)."""
    x = cp.Variable(10)
    links = 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2
    return Case(x, links, rosen, x0=np.tile([-1.2, 1.0], 5))


def chebyshev_rosenbrock(rng: Generator) -> Case:
    """Nesterov's first non-smooth valley (Gürbüzbalaban and Overton, 2012)."""
    x = cp.Variable(5)
    return Case(
        x,
        cp.abs(x[1:] - 2 * x[:-1] ** 2 + 1),
        lambda x: (x[0] - 1) ** 2 / 4 + norm(x[1:] - 2 * x[:-1] ** 2 + 1, 1),
        regularizer=(x[0] - 1) ** 2 / 4,
        kinks=True,
    )


def nonsmooth_rosenbrock(rng: Generator) -> Case:
    """8|x² − y| + (1 − x)², in three copies (Lewis and Overton, 2013)."""
    x, y = cp.Variable(3), cp.Variable(3)
    valleys = 8 * cp.abs(x**2 - y) + (1 - x) ** 2
    return Case([x, y], valleys, lambda x, y: 8 * norm(x**2 - y, 1) + norm(1 - x) ** 2, kinks=True)


def beale(rng: Generator) -> Case:
    """Problem 5 of Moré, Garbow and Hillstrom (1981). cvxpy's y³ implies y ≥ 0."""
    x, y, c = cp.Variable(), cp.Variable(), np.array([1.5, 2.25, 2.625])
    return Case(
        [x, y],
        [(c[i - 1] - x * (1 - y**i)) ** 2 for i in (1, 2, 3)],
        lambda x, y: norm(c - x + x * y ** np.arange(1, 4)) ** 2,
        x0=[1.0, 1.0],
    )


def powell_singular(rng: Generator) -> Case:
    """Extended, with a Hessian that is singular at the answer (Powell, 1962)."""
    a, b, c, d = shared = [cp.Variable(3) for _ in range(4)]
    return Case(
        shared,
        (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4,
        lambda a, b, c, d: (
            norm([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]) ** 2
        ),
        x0=[np.full(3, start) for start in (3.0, -1.0, 0.0, 1.0)],
    )


def hock_schittkowski_71(rng: Generator) -> Case:
    """Problem 71 of Hock and Schittkowski (1981), whose least value is 17.0140173."""
    x = cp.Variable(4, bounds=[1, 5])
    return Case(
        x,
        [x[0] * x[3] * (x[0] + x[1] + x[2]), x[2]],
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        constraints=[cp.prod(x) >= 25, cp.sum_squares(x) == 40],
        zero=lambda x: [x @ x - 40],
        nonneg=lambda x: [x.prod() - 25, x - 1, 5 - x],
        x0=np.array([1.0, 5.0, 5.0, 1.0]),
    )


def hock_schittkowski_77(rng: Generator) -> Case:
    """Problem 77 of Hock and Schittkowski (1981), whose least value is 0.24150513."""
    x = cp.Variable(5)
    first = x[0] ** 2 * x[3] + cp.nlp.sin(x[3] - x[4]) == 2 * np.sqrt(2)
    second = x[1] + x[2] ** 4 * x[3] ** 2 == 8 + np.sqrt(2)
    return Case(
        x,
        [
            cadmm.Agent((x[0] - 1) ** 2 + (x[0] - x[1]) ** 2, [first]),
            cadmm.Agent((x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6, [second]),
        ],
        lambda x: np.sum((x - [1, x[0], 1, 1, 1]) ** np.array([2, 2, 2, 4, 6])),
        zero=lambda x: [
            x[0] ** 2 * x[3] + np.sin(x[3] - x[4]) - 8**0.5,
            x[1] + x[2] ** 4 * x[3] ** 2 - 8 - 2**0.5,
        ],
        x0=np.full(5, 2.0),
    )


def hock_schittkowski_80(rng: Generator) -> Case:
    """Problem 80 of Hock and Schittkowski (1981), whose least value is 0.0539498478."""
    x, limits = cp.Variable(5), np.array([2.3, 2.3, 3.2, 3.2, 3.2])
    cubes = x[0] * x[0] ** 2 + x[1] * x[1] ** 2  # ** 3 would imply x ≥ 0
    rows = [cp.sum_squares(x) == 10, x[1] * x[2] == 5 * x[3] * x[4], cubes + 1 == 0]
    return Case(
        x,
        [cadmm.Agent(cp.exp(cp.prod(x)) / 3, [row]) for row in rows],
        lambda x: np.exp(x.prod()),
        constraints=[-limits <= x, x <= limits],
        zero=lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
        nonneg=lambda x: [x + limits, limits - x],
        x0=np.array([-2.0, 2.0, 2.0, -1.0, -1.0]),
    )
