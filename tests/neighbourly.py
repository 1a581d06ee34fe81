"""Convex problems whose agents read each other's entries."""

import cvxpy as cp
import numpy as np
from allocations import Declared


def chain(n=6):
    """A vector of costs, with bounds that the owners get."""
    x, aims = cp.Variable(n, bounds=[-1, 0.8], name="x"), np.sin(np.arange(n))
    return Declared(None, cp.square(x - aims) + 0.3 * cp.abs(x[np.r_[1:n, n - 1]] - x), [])


def ring_lasso(n=6):
    rng, x = np.random.default_rng(0), [cp.Variable(2, name=f"x{i}") for i in range(n)]
    fits = [cp.sum_squares(rng.standard_normal((3, 2)) @ v - rng.standard_normal(3)) for v in x]
    return Declared(None, [f + cp.norm(x[i] - x[i - 1]) / 2 for i, f in enumerate(fits)], [])


def far_readers(n=6):
    """The holders of an entry are no neighbours on a path, and the constraints read too."""
    x = cp.Variable((n, 2), name="x")
    costs = [
        cp.sum_squares(x[i] - [i, -i]) + cp.sum_squares(x[i] - x[(i + 3) % n]) for i in range(n)
    ]
    rules = [[x[i, 0] <= x[(i + 2) % n, 0] + 0.5] for i in range(n)]
    return Declared(None, [*map(cp.Problem, map(cp.Minimize, costs), rules)], [])


def all_at_once(n=6):
    """Shared, private and neighbours' entries; a budget, and rows between two agents."""
    z, x, own = cp.Variable(), cp.Variable(n), cp.Variable(n, nonneg=True)
    costs = cp.square(x - np.arange(n) + z) + cp.square(x[np.r_[1:n, 0]] - x) + cp.square(own - 1)
    ties = [cp.sum(x + own) <= 3, own[:-1] - own[1:] >= 0.1, cp.norm(own[::5] - 1) <= 1.2]
    return Declared(z, costs + cp.square(z - 1), ties)


def matrices(n=6):
    """Symmetric variables, whose coordinates are not their entries."""
    X = [cp.Variable((2, 2), PSD=True) for _ in range(n)]
    aims = [np.array([[1.0, k], [k, 1.0]]) for k in range(n)]
    costs = [cp.sum_squares(X[i] - aims[i]) + cp.sum_squares(X[i] - X[i - 1]) for i in range(n)]
    return Declared(None, costs, [])


NEIGHBOURLY = {f.__name__: f for f in (chain, ring_lasso, far_readers, all_at_once, matrices)}
