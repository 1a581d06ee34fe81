"""Random formulas without a split. Each is defined everywhere, and is of moderate size."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from trees import WIDTH, affine

import cadmm_cvx as cadmm

SIZE, ONES = 5, np.ones(WIDTH)
M = np.random.default_rng(0).standard_normal((WIDTH, WIDTH)) / 2


def square(e):
    return cp.reshape(e, (2, 2), order="C")


def flat(e):
    return cp.vec(e, order="F")


def bounded(e):
    return cp.nlp.sin(e / 2)


def positive(e):
    return 1.5 + cp.nlp.sin(e)


def arctan(e):
    return cadmm.smooth(np.arctan, lambda t: 1 / (1 + t * t), e)


def layer(e, kind):
    return cadmm.smooth(lambda t: np.sin(M @ t), lambda t: kind(np.cos(M @ t)[:, None] * M), e)


def determinant(e):
    return cadmm.smooth(np.linalg.det, lambda T: T[::-1, ::-1] * [[1, -1], [-1, 1]], square(e))


# Each takes two vectors of WIDTH entries, and returns one.
SMOOTH = {
    "product": lambda a, b: cp.multiply(cp.nlp.sin(a), b),
    "quotient": lambda a, b: a / positive(b),
    "negative divisor": lambda a, b: a / (-1 - b**2),
    "cube": lambda a, b: (a / 2) ** 3 - b,
    "fourth power": lambda a, b: bounded(a) ** 4 - b**2,
    "powers": lambda a, b: positive(a) ** 1.5 - positive(b) ** -2,
    "roots": lambda a, b: cp.sqrt(positive(a)) + cp.power(1 + b**2, 0.3, approx=False),
    "root of squares": lambda a, b: cp.sqrt(a**2 + 2 * bounded(b) ** 2 + 1),
    "inv_pos": lambda a, b: cp.inv_pos(positive(a)) + b,
    "exp": lambda a, b: cp.exp(-(a**2)) - 2 ** bounded(b),
    "log": lambda a, b: cp.log(positive(a)) + cp.log1p(b**2) + cp.log(2 + 3 * a**2),
    "sigmoid": lambda a, b: b / (2 + cp.exp(a)) + cp.log(3 + 2 * cp.exp(b)),
    "logistic": lambda a, b: cp.logistic(cp.multiply(a, b)) - cp.logistic(b),
    "entropies": lambda a, b: cp.entr(positive(a)) + cp.kl_div(positive(a), positive(b)),
    "rel_entr": lambda a, b: cp.rel_entr(positive(a), positive(b[0])),
    "xexp": lambda a, b: cp.xexp(bounded(a) ** 2) + b,
    "sin, cos": lambda a, b: cp.nlp.sin(a) + cp.nlp.cos(b),
    "tan, sinh": lambda a, b: cp.nlp.tan(bounded(a)) - cp.nlp.sinh(bounded(b)),
    "asinh, atanh": lambda a, b: cp.nlp.asinh(a) + cp.nlp.atanh(0.9 * bounded(b)),
    "normcdf, tanh": lambda a, b: cp.nlp.normcdf(a) - cp.nlp.tanh(b),
    "matrix product": lambda a, b: flat(square(bounded(a)) @ square(b).T),
    "inner product": lambda a, b: (bounded(a) @ b) * bounded(b),
    "quad_form": lambda a, b: cp.quad_form(bounded(a), M + M.T) + b,
    "quad_over_lin": lambda a, b: cp.quad_over_lin(bounded(a), positive(b[1])) - b,
    "prod": lambda a, b: cp.prod(cp.vstack([a, bounded(b), positive(a)]), axis=0),
    "prod of all": lambda a, b: cp.prod(bounded(a)) + b,
    "cumprod": lambda a, b: cp.cumprod(bounded(a)) + flat(cp.cumprod(square(b), axis=1)),
    "log_sum_exp": lambda a, b: cp.log_sum_exp(cp.vstack([a, bounded(b), -a]), axis=0),
    "softmax": lambda a, b: cp.exp(a - cp.log_sum_exp(a)) + b,
    "norm": lambda a, b: cp.norm(cp.vstack([a, positive(b)]), axis=0) - cp.norm(positive(a)),
    "pnorm": lambda a, b: bounded(b) * cp.pnorm(positive(a), 3),
    "geo_mean": lambda a, b: cp.geo_mean(positive(a)) + b,
    "complex product": lambda a, b: cp.imag(cp.multiply(bounded(a) + 1j * b, (1 - 2j) * a + 1j)),
    "complex quotient": lambda a, b: cp.real((a + 1j) / (positive(a) + 1j * b)),
    "modulus": lambda a, b: cp.abs(positive(a) + 1j * b),
    "broadcast": lambda a, b: cp.sum(cp.multiply(a[:, None], bounded(b)[None, :3]), axis=1),
    "keepdims": lambda a, b: flat(square(a) / cp.sum(square(positive(b)), axis=1, keepdims=True)),
    "robust losses": lambda a, b: cadmm.welsch(bounded(a), 0.7) - cadmm.cauchy(b, 0.8),
    "smooth, elementwise": lambda a, b: flat(arctan(square(a))) - b,
    "smooth, dense": lambda a, b: layer(a, np.asarray)[::-1] + b,
    "smooth, sparse": lambda a, b: cp.multiply(layer(a, sp.csr_array), b),
    "smooth, scalar": lambda a, b: determinant(bounded(a)) + b,
}
KINKED = {
    "log of abs": lambda a, b: cp.log(1 + cp.abs(a)) + b,
    "times pos": lambda a, b: cp.multiply(cp.pos(a), positive(b)),
    "of maximum": lambda a, b: bounded(cp.maximum(a, b)),
    "over norm1": lambda a, b: a / (1 + cp.norm1(b)),
    "of norm": lambda a, b: cp.nlp.asinh(cp.norm(a)) + b,
    "of huber": lambda a, b: cp.sqrt(1 + cp.huber(a, 0.7)) - b,
}
NODES = SMOOTH | KINKED
OUTER = [
    lambda e: e,
    cp.square,
    cp.abs,
    lambda e: cp.huber(e, 0.5),
    cp.pos,
    cp.logistic,
    lambda e: cp.maximum(e, -2 * e[::-1]),
    lambda e: cp.norm(e) * ONES,
    lambda e: cp.norm_inf(e) * ONES,
    lambda e: cp.log_sum_exp(e) * ONES,
    lambda e: cadmm.mcp(e, 0.5, 2.0),
]


def tree(rng, x, depth, nodes, name=None):
    if not depth:  # each leaf sees a part of x, so that the Jacobian has zeros
        return affine(rng, x[rng.permutation(SIZE)[:3]])
    a, b = (tree(rng, x, k, nodes) for k in rng.permutation([depth - 1, 0]))
    return NODES[name or rng.choice(list(nodes))](a, b)


def formula(seed, depth=2):
    """The variable, an entry per agent, and the generator. Seeds take the roots in turn."""
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    root = list(NODES)[seed % len(NODES)]
    e = tree(rng, x, depth, SMOOTH if seed % 3 else NODES, root)
    return x, OUTER[seed % len(OUTER)](e) + cp.nlp.cos(x[:WIDTH]), rng
