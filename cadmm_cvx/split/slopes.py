"""Subgradients of cvxpy's atoms, whose own `grad` is missing for some, and real-only for others.

Each function takes the atom, a weight for each entry of its value, and its arguments. For each
argument it returns G, such that the weighted sum changes by Re⟨G, change of the argument⟩.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from cadmm_cvx.linalg.matrices import Array

Slope = Callable[..., list[Array]]
MARGIN = 1e-8  # a row of size 1 that is this close to the edge of a domain is on it
TINY = 1e-100  # stands for the 0 at that edge


def adjoint(matrix: Array) -> Array:
    return np.swapaxes(matrix, -1, -2).conj()


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def entrywise(*partials: Callable[..., Array]) -> Slope:
    """From the partial derivatives of one entry."""
    return lambda atom, w, *values: [w * partial(*values) for partial in partials]


def axes_to_rows(atom: Any, ndim: int) -> tuple[list[int], range]:
    """For `np.moveaxis`: the atom's axes go last, reversed, as `geo_mean` orders its weights."""
    axes = np.atleast_1d(range(ndim) if atom.axis is None else atom.axis).tolist()[::-1]
    return axes, range(-len(axes), 0)


def along_axis(slope: Callable[[Any, Array], Array]) -> Slope:
    """From the slopes of a matrix with a row for each result, in Fortran order as in cvxpy."""

    def pullback(atom: Any, w: Array, x: Array) -> list[Array]:
        axes, last = axes_to_rows(atom, x.ndim)
        moved = np.moveaxis(x, axes, last)
        rows = slope(atom, moved.reshape(w.size, -1)) * w.reshape(-1, 1)
        return [np.moveaxis(rows.reshape(moved.shape), last, axes)]

    return pullback


def spectral(slope: Callable[[Any, Array], Array]) -> Slope:
    """From the slopes in the ascending eigenvalues of a Hermitian matrix, or a stack of them."""

    def pullback(atom: Any, w: Array, x: Array) -> list[Array]:
        values, vectors = np.linalg.eigh(x)
        factors = slope(atom, values) * w[..., None]
        return [(vectors * factors[..., None, :]) @ adjoint(vectors)]

    return pullback


def top(rows: Array, k: float) -> Array:
    """1 on the k largest entries of each row, and the fraction of k on the next."""
    return np.clip(k - np.argsort(np.argsort(-rows, axis=-1), axis=-1), 0.0, 1.0)


def power(atom: Any, w: Array, x: Array) -> list[Array]:
    p = float(atom.p.value)
    return [w * p * np.sign(x) * np.abs(x) ** (p - 1)]


def extreme(pick: Callable[..., Array]) -> Slope:
    """Of `maximum` or `minimum`."""
    return lambda atom, w, *values: [w * (pick(values, axis=0) == k) for k in range(len(values))]


def _cornered(rows: Array, p: float) -> Array:
    """Where a concave mean of order p has a kink, a point beside it with an extreme slope.

    A mean with p ≤ 0 stays 0 while one entry does, so it holds back only the least. Any other
    rises least when only the greatest leaves 0.
    """
    edge = rows < MARGIN
    corner = edge.sum(axis=1, keepdims=True) >= (2 if p <= 0 else rows.shape[1])
    held = top(-rows, 1) if p <= 0 else 1 - top(rows, 1)
    return np.where(edge & corner, np.where(held, TINY, MARGIN), rows)


def pnorm(atom: Any, rows: Array) -> Array:
    p = float(atom.p)
    sizes = np.abs(rows) if p > 1 else _cornered(rows, p)
    sizes = sizes / (sizes.min(axis=1) if p < 0 else sizes.max(axis=1).clip(TINY))[:, None]
    norms = np.linalg.norm(sizes, p, axis=1, keepdims=True)
    return np.sign(rows) * (sizes / np.where(norms > 0, norms, 1.0)) ** (p - 1)


def geo_mean(atom: Any, rows: Array) -> Array:
    weights, slopes = np.array(atom.w, float), np.zeros(rows.shape)
    kept = _cornered(rows[:, atom._keep], 0)
    slopes[:, atom._keep] = weights / kept * np.prod(kept**weights, axis=1, keepdims=True)
    return slopes


def cummax(atom: Any, w: Array, x: Array) -> list[Array]:
    places = np.indices(x.shape)
    record = x == np.maximum.accumulate(x, atom.axis)
    places[atom.axis] = np.maximum.accumulate(record * places[atom.axis], atom.axis)
    slope = np.zeros(x.shape)
    np.add.at(slope, tuple(places), w)
    return [slope]


def dotsort(atom: Any, w: Array, x: Array, weights: Array) -> list[Array]:
    padded = np.sort(np.append(weights, np.zeros(x.size - weights.size)))
    return [w * padded[np.argsort(np.argsort(x, axis=None))], 0 * weights]


def quad_over_lin(atom: Any, w: Array, x: Array, y: Array) -> list[Array]:
    w = w if atom.axis is None or atom.keepdims else np.expand_dims(w, atom.axis)
    ratio = x / y.item()
    return [2 * w * ratio, -np.sum(w * np.abs(ratio) ** 2)]


def quad_form(atom: Any, w: Array, x: Array, P: Array) -> list[Array]:
    return [2 * w * (P @ x), 0 * P]


def matrix_frac(atom: Any, w: Array, x: Array, P: Array) -> list[Array]:
    solved = np.linalg.solve(P, x.reshape(len(P), -1))
    return [2 * w * solved, -w * solved @ adjoint(solved)]


def singular(count: int | None) -> Slope:
    """Of the sum of the `count` largest singular values."""

    def pullback(atom: Any, w: Array, x: Array) -> list[Array]:
        left, _, right = np.linalg.svd(x, full_matrices=False)
        return [w * left[:, :count] @ right[:count]]

    return pullback


def quantum_rel_entr(atom: Any, w: Array, X: Array, Y: Array) -> list[Array]:
    """The logarithm's derivative at Y has the divided differences of its eigenvalues."""
    (x, U), (y, V) = np.linalg.eigh(X), np.linalg.eigh(Y)
    gap = y[:, None] / y - 1
    divided = np.divide(np.log1p(gap), gap, out=np.ones_like(gap), where=gap != 0) / y
    in_x = (U * (np.log(x) + 1)) @ adjoint(U) - (V * np.log(y)) @ adjoint(V)
    return [w * in_x, -w * V @ (divided * (adjoint(V) @ X @ V)) @ adjoint(V)]


log_sum_exp = along_axis(lambda atom, rows: softmax(rows, axis=1))
