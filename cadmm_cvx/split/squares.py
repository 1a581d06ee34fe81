"""Factorise a real symmetric matrix as Rᵀ·diag(w)·R, and leave no rounding noise in w or R.

The scaling stage would take units from an entry of 1e-16 where there should be none. So blocks that
nothing connects are factorised apart, and what is no larger than the rounding is dropped.
"""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import EPSILON, FULL, SMALL, WIDE, Array, Matrix, dense, tidy
from cadmm_cvx.split.algebra import ROUNDED

LARGE = 2000  # rows of a sparse matrix, beyond which an eigendecomposition is too slow
ROUNDS = 20  # of balancing; each halves the logarithm of what is out of balance
FITS = 1e-10  # of the matrix's norm: above the error of a sound factor, and far below `tol`
# Quarter octaves from the rounding to 2³², which exceeds any eigenvalue of a balanced matrix.
SHIFTS = ROUNDED * 2 ** np.arange(0, 80, 0.25)


class Squares(NamedTuple):
    """No weight is 0. In the matrix's units each row has a size near 1, so the weights compare."""

    weights: Array
    rows: Matrix

    def only(self, kept: Array) -> "Squares":
        return Squares(self.weights[kept], matrices.take(self.rows, np.flatnonzero(kept)))


def scaled(P: Matrix, left: Array, right: Array) -> Matrix:
    """diag(left)·P·diag(right)."""
    if not sp.issparse(P):
        return P * left[:, None] * right
    P = P.copy()  # scipy sorts indices in place, so they cannot be shared
    P.data *= left.repeat(csr.counts(P)) * right[P.indices]
    return P


def row_sizes(P: Matrix) -> Array:
    """The largest modulus in each row."""
    return dense(abs(P).max(axis=1))


def balanced(P: Matrix) -> Array:
    """Units in which each row's largest entry is 1, by Ruiz's iteration."""
    units = np.ones(P.shape[0])
    for _ in range(ROUNDS):
        largest = row_sizes(P / units) / units
        if np.all((largest == 0) | ((largest > 0.5) & (largest < 2))):
            break
        units *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return units


def factorised(P: Matrix, units: Array) -> Squares:
    """In the given units, whose choice decides what is rounding."""
    inverse = 1 / units
    parts = [Squares(np.zeros(0), np.zeros((0, len(units))))]
    for blocks in _blocks(P):
        if blocks.shape[1] > WIDE:
            parts += [_large(P, block, inverse) for block in blocks]
        else:
            parts.append(_by_eigenvalues(P, blocks, inverse))
    weights, rows = zip(*(parts[1:] or parts), strict=True)
    found = Squares(np.concatenate(weights), matrices.stack(rows, list(map(len, weights))))
    if not _fits(P, found, inverse):
        raise ModelError("the matrix of a quadratic form could not be factorised accurately")
    return found


def _fits(P: Matrix, found: Squares, inverse: Array) -> bool:
    """Whether the matrix and its factors do the same to a vector without any pattern."""
    probe = np.cos(np.arange(len(inverse)) ** 2) * inverse
    error = inverse * (P @ probe - (found.weights * (found.rows @ probe)) @ found.rows)
    return bool(np.abs(error).max() <= FITS * (inverse * (abs(P) @ inverse)).max())


def _blocks(P: Matrix) -> Iterator[Array]:
    """For each size of connected block, an array with a row of indices for each such block."""
    if P.shape[0] ** 2 > SMALL:
        labels = connected_components(sp.csr_array(P != 0), directed=False)[1]
    else:  # scipy's checks would take longer than all the rest
        reached = (dense(P) != 0) + np.eye(P.shape[0])
        while np.count_nonzero(further := np.sign(reached @ reached)) > np.count_nonzero(reached):
            reached = further
        labels = further.argmax(axis=1)
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return (order[sizes == size].reshape(-1, size) for size in sorted(set(sizes.tolist())))


def _noise(size: int) -> float:
    """What rounding leaves of an eigenvalue of 0, beside the largest."""
    return max(ROUNDED, size * EPSILON / 2)


def _by_eigenvalues(P: Matrix, blocks: Array, inverse: Array) -> Squares:
    (count, size), own = blocks.shape, inverse[blocks]
    entries = P[blocks.repeat(size), blocks.repeat(size, axis=0).ravel()].reshape(count, size, size)
    weights, vectors = np.linalg.eigh(entries * own[:, :, None] * own[:, None])
    sizes = np.abs(weights)
    largest = sizes.max(axis=1)
    block, k = np.nonzero(sizes > _noise(size) * largest[:, None])
    vectors, shares = vectors[block, :, k], np.sqrt(sizes[block, k] / largest[block])
    vectors[np.abs(vectors) * shares[:, None] <= _noise(size)] = 0.0
    tops = size * np.arange(len(block) + 1)
    rows = csr.made((vectors / own[block]).ravel(), blocks[block].ravel(), tops, len(inverse))
    return Squares(weights[block, k], tidy(rows))


def _large(P: Matrix, block: Array, inverse: Array) -> Squares:
    """With sparse rows, if the block is sparse."""
    own = matrices.thinned(P[block][:, block])
    if sp.issparse(own) and FULL * own.nnz < len(block) ** 2:
        sign = -1.0 if own.diagonal().max() < 0 else 1.0
        if found := _by_differences(sign * own) or _by_elimination(sign * own):
            rows = csr.made(
                found.rows.data, block[found.rows.indices], found.rows.indptr, len(inverse)
            )
            sizes = row_sizes(scaled(rows, np.ones(rows.shape[0]), inverse))
            return Squares(sign * found.weights * sizes**2, tidy(matrices.scale(rows, 1 / sizes)))
    return _by_eigenvalues(P, block[None], inverse)


def _by_differences(P: Matrix) -> Squares | None:
    """Σ |pᵢⱼ|·(xᵢ ± xⱼ)² + Σ sᵢ·xᵢ², if P is diagonally dominant, as a graph's Laplacian is."""
    diagonal, edges = P.diagonal(), sp.triu(P, 1, format="coo")
    slack = 2 * diagonal - abs(P).sum(axis=1)
    slack[np.abs(slack) <= csr.counts(P) * EPSILON * diagonal] = 0.0
    if slack.min() < 0:
        return None
    eye = sp.eye_array(len(slack), format="csr")
    pairs = eye[edges.row] + matrices.scale(eye[edges.col], np.sign(edges.data))
    rows = sp.vstack([pairs, eye[slack > 0]], format="csr")
    return Squares(np.append(np.abs(edges.data), slack[slack > 0]), rows)


def _by_elimination(P: Matrix) -> Squares | None:
    """L·D·Lᵀ in balanced units. None where that is unfit, and eigenvalues are affordable."""
    units = balanced(P)
    P = scaled(P, 1 / units, 1 / units)
    found = _semidefinite(P) or (_shifted(P) if len(units) > LARGE else None)
    if not found:
        return None
    weights, rows = found
    entries = np.abs(matrices.scale(rows, np.sqrt(np.abs(weights))).data)
    rows = csr.keeping(rows, entries > _noise(len(units)))
    return Squares(weights, scaled(rows, np.ones(len(weights)), units))


def _semidefinite(P: Matrix) -> Squares | None:
    """Without the pivots that should be 0. Those are the ones that grow with a shift of P."""
    size = P.shape[0]
    once, twice = (_definite(P, np.full(size, k * ROUNDED)) for k in (1, 2))
    if not (once and twice):
        return None
    null = twice.weights > 1.5 * once.weights
    found = _definite(P, null / EPSILON**2)  # so large a pivot leaves the later rows as they are
    found = found and Squares(found.weights[~null], found.rows[~null])
    return found if found and _fits(P, found, np.ones(size)) else None


def _shifted(P: Matrix) -> Squares | None:
    """(P + δ·I) − δ·I, for the least δ that makes the first definite."""
    size = P.shape[0]
    first = bisect_left(SHIFTS, True, key=lambda s: bool(_definite(P, np.full(size, s))))
    found = _definite(P, shifts := np.full(size, SHIFTS[first]))
    if not found or shifts[0] <= _noise(size):
        return found
    rows = sp.vstack([found.rows, sp.eye_array(size)], format="csr")
    return Squares(np.append(found.weights, -shifts), rows)


def _definite(P: Matrix, diagonal: Array) -> Squares | None:
    """Of P + diag(diagonal), if that is definite. Row k has the pivot of column k."""
    upper = sp.triu(P + sp.diags_array(diagonal), format="csc")
    try:
        L, pivots, order = qdldl.Solver(upper, upper=True).factors()
    except RuntimeError:  # a pivot of 0
        return None
    if not pivots.min() > 0:
        return None
    back = np.argsort(order)
    rows = sp.csr_array(L.T + sp.eye_array(len(order)))[back][:, back]
    return Squares(pivots[back], rows.sorted_indices())
