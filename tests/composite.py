"""Small problems with maps, each with an answer from elsewhere. MPI jobs use them too."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares, minimize

import cadmm_cvx as cadmm

_rng = np.random.default_rng(0)
T = np.linspace(0, 5, 12)
RISE = 3 * (1 - np.exp(-0.7 * T)) + 0.03 * _rng.standard_normal(12)
A = _rng.standard_normal((12, 3))
B = A @ [1, 0, -2] + 0.05 * _rng.standard_normal(12)


def converged(problem, **options):
    result = problem.solve(**{"max_iter": 2000} | options)
    assert result.status == "converged"
    return result


class Case(NamedTuple):
    problem: cadmm.Problem
    x0: Any
    value: float
    constraint: Any = None
    dual: Any = None


def rise():
    b = cp.Variable(2)
    agents = [cp.sum_squares(b[0] * (1 - cp.exp(-b[1] * T[k::2])) - RISE[k::2]) for k in range(2)]
    fit = least_squares(lambda b: b[0] * (1 - np.exp(-b[1] * T)) - RISE, [2, 1], xtol=1e-15)
    return Case(cadmm.Problem(b, agents), [2, 1], 2 * fit.cost)


def sines():
    x, grid = cp.Variable(), np.linspace(1, 2, 200_001)
    values = sum((grid - k) ** 2 for k in range(3)) + 3 * np.sin(3 * grid)
    agents = cp.square(x - np.arange(3)) + cp.nlp.sin(3 * x)
    return Case(cadmm.Problem(x, agents), 1.4, values.min())


def roots():
    """The middle coordinate ends on its kink."""
    x = cp.Variable(3)
    agents = [
        cp.sum_squares(A[k::2] @ x - B[k::2]) + cp.sum(cp.sqrt(cp.abs(x))) / 2 for k in (0, 1)
    ]
    rest = minimize(lambda v: np.sum((A[:, ::2] @ v - B) ** 2) + np.sqrt(abs(v)).sum(), [1, -2])
    return Case(cadmm.Problem(x, agents), [1, 0.1, -1], rest.fun)


def sphere():
    """The point of the sphere that is nearest to two others."""
    x, ends = cp.Variable(3), np.array([[1.0, 2, 0], [3, 0, 4]])
    unit, length = cp.sum_squares(x) == 1, np.linalg.norm(ends.sum(axis=0))
    problem = cadmm.Problem(x, [cp.sum_squares(x - end) for end in ends], constraints=[unit])
    return Case(problem, None, 2 - 2 * length + np.sum(ends**2), unit, length - 2)


def keep_out():
    x, aim = cp.Variable(2), np.array([0.3, 0.4])
    outside = cp.norm(x) >= 1
    agents = [cadmm.Agent(cp.sum_squares(x - aim), [outside]), cp.sum_squares(x - aim)]
    return Case(cadmm.Problem(x, agents), [1.0, 0.2], 0.5, outside, 2.0)


def pendulums():
    """Each agent has a private angle and height."""
    x, states = cp.Variable(), [cp.Variable(2) for _ in range(2)]
    agents = [
        cadmm.Agent(cp.sum_squares(w - [k, 1]) + x**2, [w[1] == cp.nlp.sin(w[0]) + x * w[0]])
        for k, w in enumerate(states)
    ]

    def eliminated(v):
        return np.sum((v[1:] - [0, 1]) ** 2 + (np.sin(v[1:]) + v[0] * v[1:] - 1) ** 2 + v[0] ** 2)

    return Case(cadmm.Problem(x, agents), 0.2, minimize(eliminated, [0.2, 0.5, 1]).fun)


CASES = {case.__name__: case for case in (rise, sines, roots, sphere, keep_out, pendulums)}
