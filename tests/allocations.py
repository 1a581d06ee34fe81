"""Convex problems with coupling. `own(n)` gives the numbers of a rank's agents, out of n."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm


class Declared(NamedTuple):
    shared: Any
    agents: Any
    coupling: list
    constraints: tuple = ()

    def problem(self):
        return cadmm.Problem(*self[:2], coupling=self.coupling, constraints=self.constraints)

    def central(self):
        """The value and the prices, from one solve on Clarabel."""
        agents = self.agents if isinstance(self.agents, list) else [cp.sum(self.agents)]
        agents = [a if isinstance(a, cp.Problem) else cp.Problem(cp.Minimize(a)) for a in agents]
        whole = sum(agents) + cp.Problem(cp.Minimize(0), [*self.coupling, *self.constraints])
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        return whole.solve(solver="CLARABEL", **tight), [c.dual_value for c in self.coupling]


def total(terms, shape=()):
    """Also on a rank without agents."""
    return sum(terms, cp.Constant(np.zeros(shape)))


def generators(own=np.arange, n=6):
    """The entries of one vector."""
    i, rng = own(n), np.random.default_rng(1)
    high, a, b = (rng.uniform(1, 3, n)[i] for _ in range(3))
    p = cp.Variable(len(i), bounds=[0 * high, high], name="p")
    return Declared(None, cp.multiply(a, p**2) + cp.multiply(b, p), [cp.sum(p) == 1.1 * n])


def emissions(own=np.arange, n=6):
    """A sum of convex terms, and a ≥."""
    i, rng = own(n), np.random.default_rng(1)
    price, dirt = rng.uniform(1, 2, n), rng.uniform(1, 3, n)
    p = {k: cp.Variable(nonneg=True) for k in i}
    emitted = total(dirt[k] * p[k] ** 2 + cp.abs(p[k] - 1) for k in i)
    return Declared(
        None, [price[k] * p[k] for k in i], [total(p.values()) >= n, emitted <= 2.3 * n]
    )


def flows(own=np.arange, n=8):
    """Links that some ranks do not touch, and one that is never full."""
    i, rng = own(n), np.random.default_rng(1)
    links = np.array([np.arange(n) < 3, np.arange(n) % 2, np.arange(n) > 1, np.ones(n)], float)
    rate = cp.Variable(len(i), name="rate")
    utility = cp.multiply(rng.uniform(1, 2, n)[i], cp.log(rate))
    return Declared(None, -utility, [links[:, i] @ rate <= [2, 3, 4, 100]])


def programs(own=np.arange, n=4):
    """Existing cvxpy problems, with constants on the left."""
    rng = np.random.default_rng(2)
    aims, A, x = (
        rng.normal(size=(n, 3)),
        rng.normal(size=(n, 2, 3)),
        {k: cp.Variable(3) for k in own(n)},
    )
    costs = {k: cp.norm1(v - aims[k]) + cp.sum_squares(v) / 5 for k, v in x.items()}
    agents = [cp.Problem(cp.Minimize(costs[k]), [cp.norm(v) <= 2]) for k, v in x.items()]
    return Declared(None, agents, [total((A[k] @ v + 0.1 for k, v in x.items()), 2) == [1, 2]])


def with_shared(own=np.arange, n=4):
    aims, z = np.random.default_rng(2).normal(size=(2, n, 2)), cp.Variable(2, name="z")
    x = {k: cp.Variable(2) for k in own(n)}
    agents = [cp.sum_squares(v - z - aims[0, k]) + cp.norm1(z - aims[1, k]) for k, v in x.items()]
    return Declared(z, agents, [total(x.values(), 2) <= -2], (z >= -0.3,))


def fleet(own=np.arange, n=5, slots=4):
    """The rows of a matrix, each with a constraint of its own."""
    need = np.random.default_rng(2).uniform(1, 2, n)[own(n)]
    X = cp.Variable((len(need), slots), bounds=[0, 1], name="X")
    cost = X @ np.linspace(1, 2, slots) + cp.sum(X**2, axis=1) / 5
    return Declared(None, cost, [cp.sum(X, axis=0) <= 0.45 * n], (cp.sum(X, axis=1) == need,))


def merit_order(own=np.arange, n=7):
    """A linear program on entries that are picked one by one. One costs nothing."""
    i, price = own(n), np.array([1.3, 1.1, 0.0, 1.9, 1.5, 1.2, 1.7])
    p = cp.Variable(len(i), bounds=[0, 1], name="p")
    return Declared(None, [price[k] * p[j] for j, k in enumerate(i)], [cp.sum(p) >= 3.5])


def tethers(own=np.arange):
    """A convex function of two agents, which no sum over ranks can state."""
    x = [cp.Variable(2) for _ in range(3)]
    agents = [cp.sum_squares(v - aim) for v, aim in zip(x, ([0, 0], [3, 1], [1, 4]), strict=True)]
    return Declared(None, agents, [cp.norm(x[0] - x[2]) <= 1, sum(x) == [2, 2]])


SUMS = generators, emissions, flows, programs, with_shared, fleet, merit_order
CONVEX = {make.__name__: make for make in (*SUMS, tethers)}


def valve_points(own=np.arange, n=3):
    rng, i = np.random.default_rng(5), own(n)
    high, price = rng.uniform(2, 4, n)[i], rng.uniform(1, 1.2, n)[i]
    p = cp.Variable(len(i), bounds=[0 * high, high], name="p")
    cost = cp.multiply(price, p) + p**2 / 50 + cp.abs(cp.nlp.sin(3 * p)) / 2
    return Declared(None, cost, [cp.sum(p) == 1.6 * n])
