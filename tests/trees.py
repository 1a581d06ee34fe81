"""Random expression trees over one vector variable."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

SIZE, WIDTH = 3, 4  # of the variable, and of every expression


def affine(rng, x):
    A, b = rng.standard_normal((WIDTH, SIZE)), rng.standard_normal(WIDTH)
    return [A @ x - b, b - x @ A.T, x[rng.integers(SIZE, size=WIDTH)] / 2][rng.integers(3)]


def _leaf(rng, x, tangent):
    s, t = affine(rng, x), affine(rng, x)
    P, Z = rng.standard_normal((SIZE, SIZE)), rng.standard_normal((WIDTH, SIZE, 2)) @ [1, 1j]
    ones = np.ones(WIDTH)
    leaves = [
        lambda: t,
        lambda: cp.square(t),
        lambda: -(t**2),
        lambda: cp.multiply(s, t),
        lambda: cp.abs(t),
        lambda: -cp.huber(t, 0.7),
        lambda: cp.huber(cp.square(t) - 1, 0.5),
        lambda: cp.square(cp.square(t) - 1),
        lambda: cp.quad_form(x, P + P.T) * ones,
        lambda: (s @ t) * ones,
        lambda: cp.square(cp.abs(Z @ x)) - 1,
        lambda: cadmm.mcp(t, 0.5, 2.0),
        lambda: cadmm.scad(t, 0.5, 3.0),
        lambda: cp.exp(t / 3),
        lambda: cp.max(cp.abs(cp.vstack([s, t, s + t])), axis=0),
        lambda: cp.log_sum_exp(t) * ones,
        lambda: -(cp.norm(t) ** 2) * ones,
    ]
    if tangent:
        leaves += 2 * [
            lambda: -cp.norm(t) * ones,
            lambda: cp.minimum(cp.abs(t), 1),
            lambda: cp.abs(cp.norm(t) - np.abs(rng.standard_normal(WIDTH))),
            lambda: -cp.logistic(t),
            lambda: cp.huber(cp.multiply(s, t) - s, 0.7),
            lambda: -cp.exp(t / 3),
            lambda: cp.square(cp.multiply(s, t) - 1),
            lambda: cadmm.mcp(cp.square(t) - rng.standard_normal(WIDTH), 0.5, 2.0),
            lambda: cp.norm(cp.multiply(s, t) - 1) ** 2 * ones,
        ]
    return leaves[rng.integers(len(leaves))]()


def tree(rng, x, depth, tangent):
    """Without `tangent`, only operations that keep an exact split are used."""
    if not depth:
        return _leaf(rng, x, tangent)

    def sub():
        return tree(rng, x, rng.integers(depth), tangent)

    def quadratic():
        return cp.multiply(affine(rng, x), affine(rng, x)) + cp.square(affine(rng, x)) - 1

    weights, order = rng.random(WIDTH) + 0.1, rng.permutation(WIDTH)
    nodes = [
        lambda: sub() + sub(),
        lambda: cp.multiply(weights, sub()) - quadratic(),
        lambda: sub()[order],
        lambda: cp.hstack([sub()[:1], sub()[1:]]),
        lambda: rng.random((WIDTH, WIDTH)) @ sub(),
        lambda: cp.sum(cp.vstack([sub(), sub()]), axis=0),
        lambda: cp.cumsum(sub()),
        lambda: cp.pos(sub()),
        lambda: cp.maximum(sub(), sub()),
        lambda: cp.maximum(sub(), sub(), 0.3),
        lambda: cp.max(cp.vstack([sub(), sub(), sub()]), axis=0),
        lambda: cp.abs(quadratic()) + sub(),
        lambda: cp.norm1(quadratic()) + cp.norm_inf(quadratic()) + sub(),
    ]
    if tangent:
        nodes += [lambda: -sub(), lambda: cp.abs(sub()), lambda: cp.minimum(sub(), sub())]
    return nodes[rng.integers(len(nodes))]()


def objective(seed, tangent):
    """The variable, a vector expression with an entry per agent, and the generator."""
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    e = tree(rng, x, 3, tangent)
    if tangent:
        atom = [cadmm.log_sum, cadmm.cauchy, cadmm.welsch][seed % 3]
        t = affine(rng, x)
        e = e + atom([t, cp.norm(t) * np.ones(WIDTH), t**2 - 1, cp.norm(t) - t**2][seed % 4], 0.8)
    return x, e, rng
